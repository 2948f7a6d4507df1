"""The effects of heat and batches on a liquid line's readings.

The balance is kept in volumes at line conditions:

    volume in - volume out - shrinkage by cooling = 0.

Unlike a balance of masses, this does not depend on the minute at which an interface arrives. Each
gauge is corrected by the sum, over the cells between the gauges, of

    true friction - the steady model's friction + g (true density - nominal density) rise.

`LiquidLaw` gives the density and the viscosity of each cell.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import node_offsets
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.hydraulics.real_liquid import LiquidLaw
from leakflow.tasks.hydraulics.transport import (
    STANDARD_DENSITY,
    TEMPERATURE,
    UNKNOWN_DENSITY,
    UNKNOWN_TEMPERATURE,
)
from leakflow.tasks.model.contents.heat import (
    HEAT_PRIORS,
    Heat,
    Priors,
    follow_heat,
    inlet_temperatures_k,
    probed,
)
from leakflow.tasks.model.contents.passage import ContentsModel, ContentsState, Effects, Passage
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.parameters import ROUGHEST_SHARE
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sensors import fluid_of

_WATER_J_KG_K, _OIL_J_KG_K = 4186.0, 2000.0  # specific heats; an oil's is a typical value
# The slope of ln viscosity by density, from gasoline (742 kg/m3, 0.65 mm2/s) to diesel (840, 4.2).
_THICKENING_M3_KG = 0.02

# These values are engineering judgement. A span is the range of the products' densities, as a
# share of their mean.
_GUESSED_WITHIN_K = 6.0  # the standard error of a temperature that no thermometer read
_LEAST_DENSITY_SPAN = 0.02  # even one product varies from batch to batch
_INTERFACE_BLOCKS = 7  # the blocks within which an unseen interface may pass a mass meter
_MISSED_SHARE = 0.025  # the model's error in the head loss, in spans
_UNSEEN_SPANS = 0.4  # between an even mixture of products (0.29) and just the two extremes (0.5)
_PROBED_INTERFACE = 0.2  # the share of an interface's error that remains beside a densitometer
# Bounds that keep a bad block from upsetting the model: on the factor that matches the outflows to
# the inflows, and on a leak's true pressure divided by the steady model's.
_OUTFLOW_SCALES, _PRESSURE_SHARES = (0.7, 1.4), (0.25, 4)


def drawn_liquid(site: Site) -> LiquidLaw:
    """Return the liquid as the site file has it."""
    liquids = getattr(site.fluid, "products", ()) or [fluid_of(site)]
    rows = sorted((one.density_kg_m3, one.kinematic_viscosity_m2_s) for one in liquids)
    return LiquidLaw(*np.transpose(rows))


def heat_capacity_j_m3_k(law: LiquidLaw) -> float:
    """Return the heat that warms a cubic metre by one kelvin."""
    density_kg_m3 = float(law.standard_density_kg_m3.mean())
    return (_WATER_J_KG_K if law.is_water else _OIL_J_KG_K) * density_kg_m3


def liquid_priors(site: Site) -> Priors:
    """Return the prior standard deviation of each group. They are engineering judgement.

    Water's laws are well known, and an oil's only roughly. All groups but "thickening" and
    "ground_k" are logarithms of a factor.
    """
    law = drawn_liquid(site)
    return {
        **HEAT_PRIORS,
        "expansion": 0.05 if law.is_water else 0.2,
        "thinning": 0.1 if law.is_water else 0.4,
        "roughness": 0.7,
        "thickening": _THICKENING_M3_KG,
        "viscosity": np.full(len(law.viscosity_m2_s), 0.2),
    }


def liquid_law(site: Site, contents: ContentsModel) -> LiquidLaw:
    """Return the calibrated liquid."""
    drawn = drawn_liquid(site)
    return replace(
        drawn,
        viscosity_m2_s=drawn.viscosity_m2_s * np.exp(contents.parameters["viscosity"]),
        expansion=np.exp(contents["expansion"]),
        thinning=np.exp(contents["thinning"]),
        thickening_m3_kg=contents["thickening"],
    )


def follow_liquid(passage: Passage) -> Effects:
    """Follow the temperature and the batches through the blocks."""
    model, values, cells = passage.model, passage.values, passage.true_cells
    law = liquid_law(model.site, passage.contents)
    meters, density = model.meters, model.density_kg_m3
    roughness_m = np.exp(passage.contents["roughness"]) * cells.roughness_m
    cells = replace(cells, roughness_m=np.minimum(roughness_m, ROUGHEST_SHARE * cells.diameter_m))
    inlet_k, entering = inlet_temperatures_k(passage), _entering_densities(passage, law)
    flow_m3_s = passage.steady(_carrying_draws_m3_s(passage, law, inlet_k, entering))[0]
    heat = follow_heat(passage, flow_m3_s, entering, heat_capacity_j_m3_k(law))
    kelvin, standard = heat.cells[:, :, TEMPERATURE], heat.cells[:, :, STANDARD_DENSITY]

    # Correct the meters to volumes at line conditions. A probe's reading overrules the model.
    passed = heat.nodes[:, :, TEMPERATURE].copy(), heat.nodes[:, :, STANDARD_DENSITY].copy()
    for quantity, modelled, read in zip(
        ("temperature", "density"), passed, (inlet_k, entering), strict=True
    ):
        nodes, probes = probed(passage, quantity)
        is_read = np.isfinite(passage.series.value[:, probes])
        modelled[:, nodes] = np.where(is_read, read[:, nodes], modelled[:, nodes])
    to_volume = _to_volume(passage, law, *passed)
    correction, error = values * (to_volume - 1), np.zeros_like(values)
    share = passage.profile.level[meters] / passage.profile.level[meters].sum()
    shrinkage_kg_s = density * law.shrinkage_m3_s(cells, kelvin, standard, heat.cooling_k_s)
    correction[:, meters] -= np.outer(shrinkage_kg_s, share * model.boundary.inward)

    # Correct the heads for the true friction and weight.
    line_density = standard / law.swelling(kelvin, standard)
    draws_m3_s = model.draws_m3_s(values + correction)
    flow_m3_s = passage.steady(draws_m3_s)[0]
    steady_pa = model.pa_per_m * passage.cells.head_losses(flow_m3_s)[0]
    weight_pa = GRAVITY_M_S2 * (line_density - density) * cells.rise_m
    friction_pa = law.friction_pa(cells, flow_m3_s, kelvin, standard)
    offsets_pa = _offsets_pa(passage, friction_pa - steady_pa + weight_pa)
    density_share = line_density @ cells.volume_m3 / (density * cells.volume_m3.sum())
    if passage.places:
        # An orifice passes sqrt(pressure / density), so correct each leak for the true values.
        at_leaks = model.drawn_cells.node_shares(passage.places).T
        leaking_kg_m3 = cells.node_means(line_density) @ at_leaks
        faster = np.sqrt(
            density / leaking_kg_m3 * _pressure_shares(passage, draws_m3_s, offsets_pa)
        )
        flow_m3_s = passage.steady(draws_m3_s, faster)[0]
        friction_pa = law.friction_pa(cells, flow_m3_s, kelvin, standard)
        offsets_pa = _offsets_pa(passage, friction_pa - steady_pa + weight_pa)
        inlet = meters[model.boundary.inward.argmax()]
        correction[:, inlet] -= density * (passage.leak_m3_s * (faster - 1)).sum(axis=1)
        weights = np.abs(passage.leak_m3_s) + 1e-12
        density_share = np.average(faster * leaking_kg_m3 / density, axis=1, weights=weights)
    correction[:, model.heads] = -offsets_pa[:, model.sensors.node[model.heads]]

    # Estimate the errors of these corrections.
    known = law.standard_density_kg_m3
    missed_pa = _MISSED_SHARE * np.ptp(known) / known.mean() * passage.profile.head_loss_pa
    unknown_pa = _unknown_pa(passage, law, heat, friction_pa)
    error[:, model.heads] = np.hypot(missed_pa, unknown_pa)[:, None]
    error[:, meters] = np.outer(density * _unknown_shrinkage_m3_s(passage, law, heat), share**0.5)
    error = np.hypot(error, values * _interface_error(passage, heat, to_volume))
    return Effects(
        correction=correction,
        model_error=error,
        stored_kg_s=passage.series.packing_kg_s,
        unrest_kg_s=np.zeros(len(values)),
        error_share=np.zeros(len(values)),
        density_share=density_share,
        surprise_k=heat.surprise_k,
        friction_ratio=float(np.abs(steady_pa).sum() / (np.abs(friction_pa).sum() or np.nan)),
        last=ContentsState(float(passage.series.end_s[-1]), heat.parcels),
    )


def _carrying_draws_m3_s(
    passage: Passage, law: LiquidLaw, inlet_k: Floats, entering: Floats
) -> Floats:
    """Return the volume flows [block, node] that move the contents.

    The density at an outlet is not yet known, so its mass meter gives no volume. The outflows are
    then scaled to match the inflows.
    """
    model = passage.model
    draws = model.draws_m3_s(passage.values * _to_volume(passage, law, inlet_k, entering))
    if all(model.sensors.dimension[meter] == "volume_flow" for meter in model.real_meters):
        return draws
    due = -draws.clip(max=0).sum(axis=1) - passage.leak_m3_s.sum(axis=1)
    scale = due / np.maximum(draws.clip(0).sum(axis=1), 1e-12)
    return np.where(draws > 0, draws * scale.clip(*_OUTFLOW_SCALES)[:, None], draws)


def _offsets_pa(passage: Passage, falls_pa: Floats) -> Floats:
    """Return the true less the steady pressure [block, node], with zero mean at the heads."""
    model, offsets_pa = passage.model, node_offsets(passage.cells, falls_pa)
    at_heads = offsets_pa[:, model.sensors.node[model.heads]]
    return np.asarray(offsets_pa - at_heads.sum(axis=1, keepdims=True) / max(len(model.heads), 1))


def _pressure_shares(passage: Passage, draws_m3_s: Floats, offsets_pa: Floats) -> Floats:
    """Return each leak's true pressure [block, leak], divided by the steady model's."""
    model, head_m = passage.model, passage.steady(draws_m3_s)[1]
    at_leaks = model.drawn_cells.node_shares(passage.places).T
    level_m = model.heads_m(passage.values) - head_m[:, model.sensors.node[model.heads]]
    leak_m = head_m[:, model.network.node_count :] + level_m.mean(axis=1, keepdims=True)
    steady_pa = model.pa_per_m * np.maximum(leak_m - passage.cells.elevation_m @ at_leaks, 1.0)
    return np.asarray((1 + offsets_pa @ at_leaks / steady_pa).clip(*_PRESSURE_SHARES))


def _entering_densities(passage: Passage, law: LiquidLaw) -> Floats:
    """Return the standard density [block, node] of the fluid that would enter at each node."""
    inlet_k = inlet_temperatures_k(passage)
    standard = np.full(inlet_k.shape, passage.model.density_kg_m3)
    nodes, probes = probed(passage, "density")
    for _ in range(3):  # the swelling depends weakly on the standard density that is sought
        swelling = law.swelling(inlet_k[:, nodes], standard[:, nodes])
        standard[:, nodes] = passage.values[:, probes] * swelling
    return standard


def _to_volume(passage: Passage, law: LiquidLaw, kelvin: Floats, standard: Floats) -> Floats:
    """Return [block, sensor]: the factor that converts a meter's flow to line conditions."""
    model, sensors = passage.model, passage.model.sensors
    dimension, swelling = np.array(sensors.dimension), law.swelling(kelvin, standard)
    factor = np.where(dimension == "standard_volume_flow", swelling[:, sensors.node], 1.0)
    by_mass = (swelling * model.density_kg_m3 / standard)[:, sensors.node]
    return np.where(dimension == "mass_flow", by_mass, factor)


def _interface_error(passage: Passage, heat: Heat, to_volume: Floats) -> Floats:
    """Return the error of `to_volume` while an interface may be passing a mass meter."""
    sensors = passage.model.sensors
    span = maximum_filter1d(to_volume, _INTERFACE_BLOCKS, axis=0)
    span -= minimum_filter1d(to_volume, _INTERFACE_BLOCKS, axis=0)
    span[:, np.isin(sensors.node, probed(passage, "density")[0])] *= _PROBED_INTERFACE
    unknown = heat.nodes[:, sensors.node, UNKNOWN_DENSITY] * _density_span(passage.model)
    return np.where(np.array(sensors.dimension) == "mass_flow", span + unknown, 0.0)


def unseen_batches_pa(model: PipelineModel, profile: Profile) -> float:
    """Return how far a gauge may swing with batches, if the inlet has no densitometer."""
    densitometers = model.sensors.measuring("density")
    is_seen = profile.count[densitometers[model.sensors.node[densitometers] == model.inlet]].any()
    if is_seen or len(getattr(model.site.fluid, "products", ())) < 2:
        return 0.0
    weight_pa = model.pa_per_m * model.network.relief_m
    return _UNSEEN_SPANS * _density_span(model) * (profile.head_loss_pa + weight_pa)


def _density_span(model: PipelineModel) -> float:
    known = drawn_liquid(model.site).standard_density_kg_m3
    return max(float(np.ptp(known) / known.mean()), _LEAST_DENSITY_SPAN)


def _unknown_pa(passage: Passage, law: LiquidLaw, heat: Heat, friction_pa: Floats) -> Floats:
    """Return the error of the pressure drop that is due to cells whose contents are a guess."""
    # Friction is proportional to the density, and to about the fifth root of the viscosity.
    # One kelvin changes an oil's friction by about 0.7%, and its density by about 0.1%.
    span, thicker = _density_span(passage.model), np.ptp(np.log(law.viscosity_m2_s))
    weight_pa = passage.model.pa_per_m * np.abs(passage.cells.rise_m)
    by_product = np.abs(friction_pa) * (span + 0.2 * thicker) + span * weight_pa
    by_heat = _GUESSED_WITHIN_K * (0.007 * np.abs(friction_pa) + 0.001 * weight_pa)
    unknown = heat.cells[:, :, UNKNOWN_DENSITY], heat.cells[:, :, UNKNOWN_TEMPERATURE]
    return np.asarray((0.5 * unknown[0] * by_product + unknown[1] * by_heat).sum(axis=1))


def _unknown_shrinkage_m3_s(passage: Passage, law: LiquidLaw, heat: Heat) -> Floats:
    """Return the error of the shrinkage that is due to cells whose contents are a guess."""
    unknown_k_s = _GUESSED_WITHIN_K * heat.cells[:, :, UNKNOWN_TEMPERATURE] * heat.cooling_per_s
    # An oil's coefficient of expansion is proportional to the inverse square of its density.
    by_product = 2 * _density_span(passage.model) * heat.cells[:, :, UNKNOWN_DENSITY]
    unknown_k_s += by_product * np.abs(heat.cooling_k_s)
    kelvin, standard = heat.cells[:, :, TEMPERATURE], heat.cells[:, :, STANDARD_DENSITY]
    return np.abs(law.shrinkage_m3_s(passage.cells, kelvin, standard, unknown_k_s))
