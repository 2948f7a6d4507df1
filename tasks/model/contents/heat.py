"""The temperature and the product along the pipes, from the probes at the inlets.

The fluid moves as a plug with the metered flow, and cools towards the ground by Newton's law:

    dT/dt = -4 U (T - ground) / (rho c D),

where U is the coefficient of heat transfer, rho c the heat capacity of a cubic metre, and D the
bore. Thermometers downstream correct the ground's temperature as time passes. Each parcel also
carries the degree to which its temperature and density are a guess.
"""

from dataclasses import dataclass

import numpy as np

from leakflow.schemas.units import DAY_S
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.hydraulics.transport import (
    STANDARD_DENSITY,
    TEMPERATURE,
    UNKNOWN_DENSITY,
    UNKNOWN_TEMPERATURE,
    carry,
    cooling_rates,
    filled_with,
)
from leakflow.tasks.model.contents.passage import ContentsModel, Passage
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.parameters import parameters_of, prior_parameters
from leakflow.tasks.model.pipeline import PipelineModel

Priors = dict[str, Floats | float]  # standard deviations, by group

# The priors and the values below are engineering judgement.
HEAT_PRIORS: Priors = {
    "cooling": 1.2,  # ln of a factor on U: lagging lowers U, and wet ground raises it
    "ground_k": 8.0,  # about the ground's change with the seasons
    "transit": 0.04,  # ln of a factor on the pipes' volume: an error of 2% in the bore
}
# For an inlet without a thermometer: its mean over the ground's, and a daily sine and cosine.
UNSEEN_INLET_PRIORS: Priors = {"inlet_k": 8.0, "inlet_day_k": np.full(2, 3.0)}
_GROUND_K = 285.0  # the ground in a temperate climate, if no thermometer downstream shows it
_GROUND_W_M2_K = 2.5  # U of a buried steel pipe
# The time after a probe's last reading at which what enters is wholly a guess. Temperature follows
# the day, but a new batch can begin at any moment.
_STALE_AFTER_S = {UNKNOWN_TEMPERATURE: 6 * 3600.0, UNKNOWN_DENSITY: 1800.0}
PROBE_SD_K = 0.2  # about the accuracy of a platinum thermometer
# Gaps, and the flush before a fresh start, are crossed in steps of one block. Longer steps would
# leave another profile of temperature, whose settling looks like packing. This bounds the cost.
_GAP_STEPS = 2000
_MOST_GUESSED = 0.1  # a thermometer is not compared with fluid that is more of a guess than this
_FIRST_TRANSITS = 2.0  # a fresh start first flushes the pipes this many times


@dataclass(frozen=True)
class Heat:
    """The block means of what the pipes carry. `Carried` describes the arrays."""

    cells: Floats
    nodes: Floats
    cooling_per_s: Floats  # by cell
    above_ground_k: Floats  # [block, cell]
    surprise_k: Floats  # [block, node]: the thermometer less the model, or NaN
    parcels: Floats

    @property
    def cooling_k_s(self) -> Floats:
        return self.above_ground_k * self.cooling_per_s


def heat_transfer_w_m2_k(contents: ContentsModel) -> float:
    """Return the calibrated coefficient from the fluid to the ground."""
    return _GROUND_W_M2_K * float(np.exp(contents["cooling"]))


def probed(passage: Passage, quantity: str) -> tuple[Ints, Ints]:
    """Return the nodes with a probe of the quantity that read in the baseline, and those probes."""
    sensors = passage.model.sensors
    probes = [
        probe
        for probe in passage.model.probes.tolist()
        if sensors.quantity[probe] == quantity and passage.profile.count[probe]
    ]
    nodes, first = np.unique(sensors.node[probes], return_index=True)
    return nodes, np.array(probes, np.int64)[first]


def uncalibrated(model: PipelineModel, profile: Profile, priors: Priors) -> ContentsModel:
    """Return contents with these unknowns, at the temperature that is read downstream."""
    thermometers = [t for t in model.sensors.measuring("temperature") if profile.count[t]]
    downstream = [t for t in thermometers if model.sensors.node[t] != model.inlet]
    return ContentsModel(
        parameters=parameters_of({group: (sd, 0.0) for group, sd in priors.items()}),
        line=prior_parameters(model, profile),
        friction_scale=1.0,
        memory_s=0.0,
        usual_pa=0.0,
        usual_k=float(profile.centre[downstream].mean()) if downstream else _GROUND_K,
    )


def inlet_temperatures_k(passage: Passage) -> Floats:
    """Return the temperature [block, node] of the fluid that would enter at each node.

    Without a thermometer it is the calibrated mean, with a daily cycle.
    """
    contents, nodes = passage.contents, passage.model.network.node_count
    kelvin = np.full((len(passage.series), nodes), contents.usual_k + contents["ground_k"])
    if "inlet_k" in contents.parameters.group:
        angle = 2 * np.pi * passage.series.middle_s / DAY_S
        daily = np.column_stack([np.sin(angle), np.cos(angle)]) @ contents.parameters["inlet_day_k"]
        kelvin += contents["inlet_k"] + daily[:, None]
    at, thermometers = probed(passage, "temperature")
    kelvin[:, at] = passage.values[:, thermometers]
    return kelvin


def follow_heat(
    passage: Passage,
    flow_m3_s: Floats,
    standard_density_kg_m3: Floats,
    heat_capacity_j_m3_k: float,
    thermometer_sd_k: float = PROBE_SD_K,
) -> Heat:
    """Carry the fluid that enters through the cells, at their flows and across any gaps."""
    series, model, contents = passage.series, passage.model, passage.contents
    pipes, cut = model.network, model.drawn_cells
    flow_m3_s = cut.pipe_means(flow_m3_s) * np.exp(-contents["transit"])
    inflow_m3_s = -flow_m3_s @ pipes.incidence()
    inflow_m3_s[:, ~np.isin(np.arange(pipes.node_count), model.sensors.node[model.meters])] = 0.0
    cooling_per_s = cooling_rates(pipes, heat_transfer_w_m2_k(contents), heat_capacity_j_m3_k)

    if passage.before:
        since_s, parcels = passage.before.time_s, passage.before.parcels
    else:
        slowest_m3_s = model.slowest_kg_s / model.density_kg_m3
        transit_s = pipes.volume_m3 / np.maximum(np.abs(flow_m3_s[0]), slowest_m3_s)
        since_s = series.start_s[0] - _FIRST_TRANSITS * transit_s.sum()
        ground_k = contents.usual_k + contents["ground_k"]
        parcels = filled_with(pipes, ground_k, float(standard_density_kg_m3[0, model.inlet]))
    edges_s, rows = _steps(series.start_s, series.end_s, since_s)
    middle_s = 0.5 * (edges_s[1:] + edges_s[:-1])
    at = np.interp(middle_s, series.middle_s, np.arange(len(series)))
    lower, share = at.astype(int), (at % 1)[:, None]

    def by_step(values: Floats) -> Floats:
        upper = np.minimum(lower + 1, len(series) - 1)
        return np.asarray((1 - share) * values[lower] + share * values[upper])

    entering = np.zeros((len(middle_s), pipes.node_count, 4))
    entering[:, :, TEMPERATURE] = by_step(inlet_temperatures_k(passage))
    entering[:, :, STANDARD_DENSITY] = by_step(standard_density_kg_m3)
    for quantity, unknown in (("temperature", UNKNOWN_TEMPERATURE), ("density", UNKNOWN_DENSITY)):
        for node, probe in zip(*probed(passage, quantity), strict=True):
            read_s = series.middle_s[np.isfinite(series.value[:, probe])]
            entering[:, node, unknown] = _apart_s(middle_s, read_s) / _STALE_AFTER_S[unknown]
    entering[:, :, UNKNOWN_TEMPERATURE:] = entering[:, :, UNKNOWN_TEMPERATURE:].clip(max=1.0)
    sensed_k = np.full((len(middle_s), pipes.node_count), np.nan)
    nodes, thermometers = probed(passage, "temperature")
    is_arriving = inflow_m3_s[:, nodes] <= 0
    is_arriving &= ~model.is_resting(passage.values)[:, None]
    sensed_k[np.ix_(rows, nodes)] = np.where(is_arriving, series.value[:, thermometers], np.nan)

    steps = np.diff(edges_s), by_step(flow_m3_s), by_step(inflow_m3_s)
    # The best gain with which to follow a wandering ground is inversely proportional to the
    # thermometer's error. A less reliable thermometer therefore steers in fewer of the blocks.
    steering_k, number = sensed_k.copy(), np.round(series.start_s / series.duration_s)
    steering_k[rows[number % round(thermometer_sd_k / PROBE_SD_K) > 0]] = np.nan
    carried = carry(pipes, cut, parcels, *steps, entering, cooling_per_s, steering_k)
    earlier = carried.cells[np.maximum(rows - 1, 0)]
    cells, nodes_passed = 0.5 * (earlier + carried.cells[rows]), carried.nodes[rows]
    above_k = cells[:, :, TEMPERATURE] - carried.ground_k[rows, None]
    surprise_k = sensed_k[rows] - nodes_passed[:, :, TEMPERATURE]
    surprise_k[nodes_passed[:, :, UNKNOWN_TEMPERATURE] > _MOST_GUESSED] = np.nan
    return Heat(cells, nodes_passed, cooling_per_s[cut.parent], above_k, surprise_k, carried.state)


def _steps(start_s: Floats, end_s: Floats, since_s: float) -> tuple[Floats, Ints]:
    """Return the edges of steps that cover the blocks and the gaps, and each block's step."""
    previous_s = np.append(min(since_s, start_s[0]), end_s[:-1])
    gaps = np.flatnonzero(start_s - previous_s > 1e-3)
    block_s = end_s[0] - start_s[0]
    counts = np.minimum(np.ceil((start_s - previous_s)[gaps] / block_s), _GAP_STEPS).astype(int)
    bridges = [
        np.linspace(previous_s[gap], start_s[gap], count, endpoint=False)
        for gap, count in zip(gaps, counts, strict=True)
    ]
    edges_s = np.sort(np.concatenate([start_s, *bridges, end_s[-1:]]))
    return edges_s, np.searchsorted(edges_s, start_s)


def _apart_s(time_s: Floats, read_s: Floats) -> Floats:
    """Return how far each time is from the nearest reading."""
    bounds_s = np.concatenate([[-np.inf], read_s, [np.inf]])
    after = np.searchsorted(bounds_s, time_s)
    return np.asarray(np.minimum(bounds_s[after] - time_s, time_s - bounds_s[after - 1]))
