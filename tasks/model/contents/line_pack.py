"""The effects of line pack, heat, slopes and a real gas on a gas network's readings.

The measured pressures drive a transient model (`hydraulics.real_gas`) of

    A d(rho)/dt + dq/dx = 0,                       rho = p / (Z R T),
    dq/dt / A + dp/dx = -f q |q| / (2 D A^2 rho) - rho g dz/dx.

The model gives the mass that the pipes take up. It also gives the difference between each gauge
and the steady model's pressure at the same flows. The temperature T comes from `heat`.
"""

import numpy as np
import scipy  # which loads the slow `scipy.signal` only when it is used
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from leakflow.schemas.units import DAY_S, STANDARD_ATMOSPHERE_PA
from leakflow.tasks.hydraulics.fluids import Gas
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.hydraulics.real_gas import USUAL_RELATIVE_DENSITY, GasLaw, flow_gas
from leakflow.tasks.hydraulics.transport import TEMPERATURE, UNKNOWN_TEMPERATURE
from leakflow.tasks.model.boundary.flow import CERTAIN_SD
from leakflow.tasks.model.contents.heat import (
    HEAT_PRIORS,
    UNSEEN_INLET_PRIORS,
    Priors,
    follow_heat,
    inlet_temperatures_k,
    probed,
)
from leakflow.tasks.model.contents.passage import ContentsModel, ContentsState, Effects, Passage
from leakflow.tasks.model.conventions import SETTLED_AFTER
from leakflow.tasks.model.packing import SLOW_BLOCKS
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries
from leakflow.tasks.model.trajectory import bend, trajectory

GAS_J_KG_K = 2600.0  # a typical specific heat of natural gas at a pipeline's pressure

# These values are engineering judgement.
_USUALLY_READ = 0.8  # a gauge drives the model if it reads this often, beside the best gauge
# The model's error after a gap of one memory, and after a fresh start, as shares of the flow.
_GAP_ERROR, _RESTART_ERROR = 0.5, 0.02
_UNREST_BLOCKS = 7  # the packing is averaged over these, so that noise does not count as a swing
_ERROR_MEMORIES = 2.0  # the model's error outlasts a swing by this many memories
# A gas cools as it expands, so a thermometer at an outlet follows the pressure there by a kelvin or
# so. The model leaves that out, which makes this the error of such a thermometer.
THERMOMETER_SD_K = 1.5
# A shorter baseline cannot tell a daily cycle from a single swing, so the cycle is held at zero.
_REPEATS_AFTER_S = 1.5 * DAY_S
# A pulse in the modelled packing is false if it exceeds both a multiple of the median pulse (5.4
# standard deviations of normal noise) and a multiple of the pulse that the meters show. The model's
# error is then a multiple of the pulse.
_FALSE_MEDIANS, _FALSE_METERED, _FALSE_ERROR = 8, 4, 3
_MOST_HEATING = 0.5  # a bound on `GasLaw.heating`, at 2.5 prior standard deviations
_LOWEST_PA = 0.5 * STANDARD_ATMOSPHERE_PA  # absolute; it keeps the modelled density positive


def gas_priors(model: PipelineModel, baseline_s: float) -> Priors:
    """Return the prior standard deviation of each group. They are engineering judgement.

    docs/gas.md explains the groups.
    """
    own = {"sound_speed": 0.06, "heating": 0.2, "heating_time": 1.2, "transit": 0.1}
    realness = 0.15 if _gas(model).relative_density else 1.0
    priors = {**HEAT_PRIORS, **UNSEEN_INLET_PRIORS, **own, "realness": realness}
    if baseline_s < _REPEATS_AFTER_S:
        priors["inlet_day_k"] = np.full(2, CERTAIN_SD)
    return priors


def _gas(model: PipelineModel) -> Gas:
    assert isinstance(model.fluid, Gas)
    return model.fluid


def natural_gas(model: PipelineModel, usual_pa: float, usual_k: float, realness: float) -> GasLaw:
    """Return the site file's gas. Its relative density, if given, overrules its sound speed."""
    gas = _gas(model)
    law = GasLaw.natural(gas.relative_density or USUAL_RELATIVE_DENSITY, gas.dynamic_viscosity_pa_s)
    speed_m_s = (
        law.sound_speed_m_s(usual_pa, usual_k) if gas.relative_density else gas.sound_speed_m_s
    )
    return law._replace(realness=realness).with_sound_speed(speed_m_s, usual_pa, usual_k)


def gas_law(model: PipelineModel, contents: ContentsModel) -> GasLaw:
    """Return the calibrated gas."""
    realness = bool(_gas(model).relative_density) + contents["realness"]
    law = natural_gas(model, contents.usual_pa, contents.usual_k, realness)
    return law._replace(
        gas_constant_j_kg_k=law.gas_constant_j_kg_k * np.exp(2 * contents["sound_speed"]),
        heating=min(contents["heating"], _MOST_HEATING),
        heating_lasts_s=3600.0 * np.exp(contents["heating_time"]),
    )


def sound_speed_m_s(model: PipelineModel, contents: ContentsModel) -> float:
    """Return the calibrated isothermal speed of sound, at the usual pressure and temperature."""
    return gas_law(model, contents).sound_speed_m_s(contents.usual_pa, contents.usual_k)


def driving_gauges(series: BlockSeries, model: PipelineModel) -> tuple[Ints, Bools]:
    """Return the gauges that drive the model, one to a node, and the blocks in which all read."""
    is_read = np.isfinite(series.value[:, model.gauges])
    order = np.argsort(-is_read.sum(axis=0), kind="stable")
    best = order[np.sort(np.unique(model.sensors.node[model.gauges][order], return_index=True)[1])]
    is_usual = is_read[:, best].sum(axis=0) >= _USUALLY_READ * is_read.sum(axis=0).max()
    chosen = best[: max(2, is_usual.sum())]
    return model.gauges[chosen], np.asarray(is_read[:, chosen].all(axis=1))


def follow_gas(passage: Passage) -> Effects:
    """Follow the line pack through blocks in which the driving gauges all read."""
    series, model = passage.series, passage.model
    contents, values = passage.contents, passage.values
    law, cells, fluid = gas_law(model, contents), passage.true_cells, model.fluid
    usual_kg_m3 = law.density_kg_m3(contents.usual_pa, contents.usual_k)
    own, metered_m3_s = slice(model.network.node_count), model.draws_m3_s(values)
    leaks_kg_s = (
        model.density_kg_m3 * passage.leak_m3_s @ model.drawn_cells.node_shares(passage.places)
    )
    draws_kg_s = leaks_kg_s.copy()
    draws_kg_s[:, own] += model.density_kg_m3 * metered_m3_s
    rough_m3_s = passage.steady(metered_m3_s)[0] * model.density_kg_m3 / usual_kg_m3
    unused = np.ones((len(series), model.network.node_count))  # a gas has no batches to follow
    heat = follow_heat(passage, rough_m3_s, unused, GAS_J_KG_K * usual_kg_m3, THERMOMETER_SD_K)
    volume_m3 = cells.at_nodes(cells.volume_m3)
    kelvin = cells.node_means(heat.cells[:, :, TEMPERATURE])

    # Run the transient model, with the pressures at the driving gauges held to their readings.
    gauges, _ = driving_gauges(series, model)
    held, size = model.sensors.node[gauges], cells.node_count
    held_pa = fluid.gauge_pa(values[:, gauges]) + STANDARD_ATMOSPHERE_PA
    unmetered_kg_s = -draws_kg_s.sum(axis=1)
    before = passage.before
    gap_s = series.start_s - np.append(before.time_s if before else -np.inf, series.end_s[:-1])
    # After a gap in which the line has forgotten its state, the model starts afresh.
    restarts, state = gap_s > SETTLED_AFTER * contents.memory_s, before.gas if before else None
    stored_kg_s, pressure_pa, mass_kg = np.empty((3, len(series), size))
    flow_kg_s, given = np.empty((len(series), cells.pipe_count)), np.c_[draws_kg_s, kelvin, held_pa]
    for rows in filter(len, np.split(np.arange(len(series)), np.flatnonzero(restarts))):
        time_s, course, first = trajectory(series.start_s[rows], series.end_s[rows], given[rows])
        run = flow_gas(
            cells,
            law,
            time_s,
            held,
            course[:, 2 * size :].clip(_LOWEST_PA),
            course[:, :size],
            course[:, size : 2 * size],
            None if restarts[rows[0]] else state,
            first_packing_kg_s=float(np.median(unmetered_kg_s[rows[:3]])),
        )
        state, gained_kg = run.state, run.mass_kg[first + 2] - run.mass_kg[first]
        stored_kg_s[rows] = gained_kg / series.duration_s[rows, None]
        pressure_pa[rows], mass_kg[rows], flow_kg_s[rows] = (
            0.25 * (v[first] + 2 * v[first + 1] + v[first + 2])
            for v in (run.pressure_pa, run.mass_kg, run.flow_kg_s)
        )

    # The steady model takes the packing at the gauges' nodes, in fixed shares.
    packing_kg_s, nodes = stored_kg_s.sum(axis=1), model.sensors.node[model.gauges]
    drawn_kg_s = flow_kg_s @ cells.incidence() - stored_kg_s - leaks_kg_s
    taken_kg_s = drawn_kg_s + np.outer(packing_kg_s, np.bincount(nodes, model.packing_share, size))
    modelled_pa = fluid.pseudo_pressure_pa(pressure_pa[:, nodes] - STANDARD_ATMOSPHERE_PA)
    steady_m = passage.steady(taken_kg_s[:, own] / model.density_kg_m3)[1]
    offsets_pa = model.pa_per_m * steady_m[:, nodes] - modelled_pa
    correction, error = np.zeros((2, *values.shape))
    correction[:, model.gauges] = offsets_pa - offsets_pa.mean(axis=1, keepdims=True)

    # The model's errors: from restarts, gaps and false pulses, which decay; from temperatures that
    # were guessed; and from the part of the packing that the model misses.
    flow = passage.profile.throughput_kg_s
    upset = np.where(
        restarts,
        _RESTART_ERROR + np.abs(unmetered_kg_s) / flow,
        _GAP_ERROR * np.minimum(gap_s / contents.memory_s, 1.0),
    )
    upset = np.maximum(upset, _false_pulses(packing_kg_s / flow, unmetered_kg_s / flow))
    error_share, left = np.empty(len(series)), before.error_share if before else 0.0
    for row, decay in enumerate(np.exp(-series.duration_s / contents.memory_s).tolist()):
        error_share[row] = left = max(left * decay, upset[row])
    guessed = heat.cells[:, :, UNKNOWN_TEMPERATURE] @ cells.volume_m3 / volume_m3.sum()
    guessed *= _guessed_density_share(passage, law)
    swing_kg_s = guessed * mass_kg.sum(axis=1) * 2 * np.pi / DAY_S
    unrest_kg_s = _unrest_kg_s(stored_kg_s, series, contents)
    missed_kg_s = contents.packing_error * unrest_kg_s
    error[:, model.meters] = np.hypot(swing_kg_s, missed_kg_s)[:, None] / np.sqrt(len(model.meters))
    loss_share = np.hypot(guessed, 0.5 * missed_kg_s / flow)
    error[:, model.gauges] = passage.profile.head_loss_pa * loss_share[:, None]
    ideal_kg = fluid.density_at(pressure_pa - STANDARD_ATMOSPHERE_PA) @ volume_m3
    return Effects(
        correction=correction,
        model_error=error,
        stored_kg_s=packing_kg_s,
        unrest_kg_s=unrest_kg_s,
        error_share=error_share,
        density_share=np.ones(len(series)),
        surprise_k=heat.surprise_k,
        friction_ratio=float(mass_kg.sum() / ideal_kg.sum()) / contents.friction_scale,
        last=ContentsState(float(series.end_s[-1]), heat.parcels, state, float(left)),
        jitter_kg_s=_thermometer_noise_kg_s(passage, law, (-draws_kg_s[:, own]).clip(0)),
        drawn_kg_s=drawn_kg_s[:, own],
        gauges_pa=modelled_pa,
    )


def _guessed_density_share(passage: Passage, law: GasLaw) -> float:
    """Return the relative error in the density of gas that entered while no thermometer read.

    Its temperature is guessed from the nearest readings. For a daily cycle, the standard
    difference between two unrelated moments is half of the range, which the baseline shows.
    """
    profile, contents, model = passage.profile, passage.contents, passage.model
    nodes, thermometers = probed(passage, "temperature")
    inlets = model.sensors.node[model.meters[model.boundary.inward > 0]]
    range_k = (profile.high - profile.low)[thermometers[np.isin(nodes, inlets)]].max(initial=0.0)
    return 0.5 * float(range_k) * _expansion_per_k(law, contents)


def _expansion_per_k(law: GasLaw, contents: ContentsModel) -> float:
    """Return the share by which one kelvin lowers the density, at the usual pressure."""
    usual, warmer = (law.density_kg_m3(contents.usual_pa, contents.usual_k + k) for k in (0, 1))
    return 1 - warmer / usual


def _thermometer_noise_kg_s(passage: Passage, law: GasLaw, inflow_kg_s: Floats) -> Floats:
    """Return the standard error of the packing that the inlet thermometers' noise causes.

    If a flow q [block, node] enters warmer by dT, the pipes take up q * expansion * dT less. The
    noise is the scatter of the readings about their running mean. It is measured near each block,
    because a coarse thermometer is noisier at some temperatures than at others.
    """
    inlet_k = inlet_temperatures_k(passage)
    noise_k = inlet_k - uniform_filter1d(inlet_k, SLOW_BLOCKS, axis=0, mode="mirror")
    noise_kg_s = _expansion_per_k(law, passage.contents) * (inflow_kg_s * noise_k).sum(axis=1)
    variance = uniform_filter1d(noise_kg_s**2, 2 * SLOW_BLOCKS - 1, mode="mirror")
    return np.asarray(np.sqrt(variance.clip(0)))


def _unrest_kg_s(stored_kg_s: Floats, series: BlockSeries, contents: ContentsModel) -> Floats:
    """Return the summed size of the nodes' packing, or its recent size if that was larger."""
    size_kg_s = np.abs(uniform_filter1d(stored_kg_s, _UNREST_BLOCKS, 0, mode="nearest")).sum(axis=1)
    kept = np.exp(-float(series.duration_s[0]) / (_ERROR_MEMORIES * contents.memory_s))
    lately, _ = scipy.signal.lfilter(
        [1 - kept], [1, -kept], size_kg_s**2, zi=kept * size_kg_s[:1] ** 2
    )
    return np.asarray(np.sqrt(np.maximum(size_kg_s**2, lately)))


def _false_pulses(modelled: Floats, metered: Floats) -> Floats:
    """Return the error of pulses in the modelled packing that no meter shows.

    A gauge that jumps causes such a pulse. All values are shares of the flow.
    """
    pulse, shown = np.abs(bend(modelled)), maximum_filter1d(np.abs(bend(metered)), 3)
    least = _FALSE_MEDIANS * float(np.median(pulse))
    return np.where(pulse > np.maximum(least, _FALSE_METERED * shown), _FALSE_ERROR * pulse, 0.0)
