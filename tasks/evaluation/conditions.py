"""How a site is run and recorded in its trials: as its baseline shows, or by default."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import ContentsScenario, Errors, Scenario
from leakflow.schemas.site import Period, Site, in_utc
from leakflow.schemas.site_changes import without_changes
from leakflow.schemas.units import HOUR_S, STANDARD_ATMOSPHERE_PA, ZERO_CELSIUS_K
from leakflow.tasks.evaluation.duty import with_duty
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.contents.heat import heat_transfer_w_m2_k
from leakflow.tasks.model.pipeline import PipelineModel, build_model
from leakflow.tasks.model.sections import section_models
from leakflow.tasks.model.site_network import distinct_devices

# Spans count in blocks, so that a trial costs the same on a test rig as on a trunk main.
# They are engineering judgement.
_ONSET_BLOCKS = (24, 60)  # the earliest and the latest onset, after the baseline
_LEAK_BLOCKS = 144  # twice the time in which a detectable leak is found
_BASELINE_BLOCKS = (60, 288)  # the shortest and the longest simulated baseline
_OUTAGE_BLOCKS = 6
_USUAL_BLOCK_S = 300.0  # for a site without readings
_MOST_READINGS_IN_BLOCK = 30  # faster readings are simulated as fewer, with less noise
_START = datetime(2026, 1, 1)
DEFAULTS_NOTE = (
    "The site has no archive, so flows, pressures and noise are the simulator's defaults: "
    "your instruments may do better or worse."
)


@dataclass(frozen=True)
class Conditions:
    """The site with the trials' baseline, and the leak-free scenario that each trial varies."""

    site: Site
    scenario: Scenario
    onset_h: tuple[float, float]  # the earliest and latest, after the baseline
    leak_h: float  # how long each leak runs before its trial ends
    inflow_kg_s: float
    is_calibrated: bool
    note: str

    @property
    def baseline_h(self) -> float:
        """The length of the simulated baseline, with which each trial starts."""
        period = self.site.baseline[0]
        return (period.end - period.start) / timedelta(hours=1)


def default_conditions(site: Site) -> Conditions:
    """Return the simulator's defaults, for a site without readings."""
    block_s = site.detection.block_s or _USUAL_BLOCK_S
    scenario = Scenario(interval_s=max(block_s / 10, 0.001))
    return _conditions(
        without_changes(site), scenario, block_s, _BASELINE_BLOCKS[1], None, DEFAULTS_NOTE
    )


def calibrated_conditions(site: Site, calibrations: Sequence[Calibration]) -> Conditions:
    """Return the flows, pressure, reading interval and noise of one baseline, given by section."""
    sections, site = section_models(site), without_changes(site)
    whole = build_model(site)
    model, calibration = sections[0], calibrations[0]
    profile, block_s = calibration.profile, calibration.block_s
    by_name = {
        name: value
        for part, own in zip(sections, calibrations, strict=True)
        for name, value in zip(
            part.sensors.name, own.parameters.correct(own.profile.centre), strict=True
        )
    }
    usual = np.array([by_name.get(name, 0.0) for name in whole.sensors.name])
    count = max(float(profile.count[model.meters].max()), 1.0)
    simulated_count = min(count, _MOST_READINGS_IN_BLOCK)
    scenario = Scenario(
        interval_s=block_s / simulated_count,
        errors=_errors(model, calibration, simulated_count),
        contents=_contents(model, calibration),
        **_operating_point(whole, usual),
    )
    began = datetime.fromtimestamp(calibration.start_s, site.zone)
    note = f"Flows, pressure, reading interval and noise follow the baseline of {began:%Y-%m-%d}."
    blocks = int(np.clip(calibration.block_count, *_BASELINE_BLOCKS))
    recorded_kg_s = max(own.profile.throughput_kg_s for own in calibrations)
    try:
        return _conditions(site, scenario, block_s, blocks, recorded_kg_s, note)
    except InputError:
        note += " Its pressure is too low for the pipes as drawn, so the simulator's is used."
        raised = scenario.model_copy(update={"heads_m": {}, "pressures_bara": {}, "losses_m": {}})
        return _conditions(site, raised, block_s, blocks, recorded_kg_s, note)


def _conditions(
    site: Site,
    scenario: Scenario,
    block_s: float,
    blocks: int,
    recorded_kg_s: float | None,
    note: str,
) -> Conditions:
    start = in_utc(_START, site.zone)
    baseline = Period(start=start, end=start + timedelta(seconds=blocks * block_s))
    detection = site.detection.model_copy(update={"block_s": block_s})
    site = site.model_copy(update={"baseline": (baseline,), "detection": detection})
    errors = scenario.errors.model_copy(update={"outage_h": _OUTAGE_BLOCKS * block_s / HOUR_S})
    scenario = scenario.model_copy(update={"start": start, "errors": errors})
    as_drawn = errors.model_copy(update={"friction": 0.0, "pipe_friction": 0.0})
    drawn = scenario.model_copy(update={"errors": as_drawn})
    drawn, inflow_kg_s = with_duty(build_model(site), drawn, recorded_kg_s)
    scenario = drawn.model_copy(update={"errors": errors})
    first_h, last_h, leak_h = (n * block_s / HOUR_S for n in (*_ONSET_BLOCKS, _LEAK_BLOCKS))
    return Conditions(
        site, scenario, (first_h, last_h), leak_h, inflow_kg_s, recorded_kg_s is not None, note
    )


def _operating_point(model: PipelineModel, usual: Floats) -> dict[str, Any]:
    """Hold the heads that the site file gives, or else the inlet's; the other ends draw flows."""
    nodes = list(model.site.nodes)
    held = {name for name, node in model.site.nodes.items() if node.gives_head}
    heads_m, pressures_bara = {}, {}
    if not held:
        inlet = model.inlet
        held = {nodes[inlet]}
        if not model.fluid.has_head:
            inlet_pa = model.fluid.gauge_pa(usual[model.gauges]).max() + STANDARD_ATMOSPHERE_PA
            pressures_bara[nodes[inlet]] = float(inlet_pa) / 1e5
        elif (is_there := model.sensors.node[model.heads] == inlet).any():
            heads_m[nodes[inlet]] = float(model.heads_m(usual[None])[0, is_there].mean())
    real = model.real_meters
    metered = model.sensors.node[real]
    flows_kg_s = np.abs(np.bincount(metered, model.sensors.inward[real] * usual[real]))
    losses_m = model.device_losses_m(usual[None])[0].tolist()
    return {
        "losses_m": dict(zip(distinct_devices(model.site), losses_m, strict=True)),
        "heads_m": heads_m,
        "pressures_bara": pressures_bara,
        "flows_kg_s": {
            nodes[node]: max(float(flows_kg_s[node]), 1e-6)
            for node in metered
            if nodes[node] not in held
        },
    }


def _contents(model: PipelineModel, calibration: Calibration) -> ContentsScenario | None:
    """Return the heat that the thermometers at the inlet showed, and the calibrated ground."""
    thermometers, profile = model.sensors.measuring("temperature"), calibration.profile
    at_inlet = [
        t for t in thermometers if model.sensors.node[t] == model.inlet and profile.count[t]
    ]
    if not (at_inlet and (learnt := calibration.contents)):
        return None
    return ContentsScenario().model_copy(
        update={
            "inlet_c": float(profile.centre[at_inlet[0]]) - ZERO_CELSIUS_K,
            "inlet_swing_k": float(profile.high[at_inlet[0]] - profile.low[at_inlet[0]]) / 2,
            "ground_c": learnt.usual_k + learnt["ground_k"] - ZERO_CELSIUS_K,
            "heat_transfer_w_m2_k": heat_transfer_w_m2_k(learnt),
        }
    )


def _errors(model: PipelineModel, calibration: Calibration, simulated_count: float) -> Errors:
    """Return shares that give each kind of sensor the summed variance that the site's have."""
    profile, noise = calibration.profile, calibration.noise
    # Line pack mixes a gas's pressure noise into its flows', so go by the readings' own scatter.
    own_sd = noise.white_sd if model.fluid.settles_quickly else profile.spread
    # Where the readings are thinned, a block's mean is kept as noisy as it is on the site.
    white_sd = own_sd * np.sqrt(simulated_count / np.maximum(profile.count, 1))
    nominal = profile.centre.copy()
    # An error in a pressure moves its pseudo-pressure in proportion to the density.
    fluid, gauge_pa = model.fluid, model.fluid.gauge_pa(nominal[model.gauges])
    nominal[model.gauges] = gauge_pa * fluid.density_at(gauge_pa) / fluid.density_kg_m3
    shares = {"drift_time_h": noise.drift_time_s / HOUR_S}
    for kind, sensors in (("meter", model.real_meters), ("pressure", model.gauges)):
        if level := np.linalg.norm(nominal[sensors]):
            shares[f"{kind}_noise"] = float(np.linalg.norm(white_sd[sensors]) / level)
            shares[f"{kind}_drift"] = float(np.linalg.norm(noise.drift_sd[sensors]) / level)
            shares[f"{kind}_gain"] = float(model.sensors.accuracy[sensors].mean())
    return Errors().model_copy(update=shares)
