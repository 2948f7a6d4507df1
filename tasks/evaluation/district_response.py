"""Add to a district's recorded blocks what a leak would have done to them.

The change is the difference between two solutions of the simulator's pipes, with and without the
leak, at each step's measured demand. Each pipe's friction has an error of its own, so the leak's
pattern differs from the one that detection expects, as a real leak's does.
"""

import numpy as np
import polars as pl

from leakflow.schemas.scenario import CustomersScenario, Errors, Leak, Scenario
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Baseline
from leakflow.tasks.evaluation.response import AddedLeak, shifted
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.state import district_calibrations
from leakflow.tasks.model.district.layout import build_district
from leakflow.tasks.model.missing_values import known_mean
from leakflow.tasks.simulation.district_demand import mean_draws_kg_s
from leakflow.tasks.simulation.district_pipes import DistrictPipes

_LEAST_DEMAND_SHARE = 0.01  # of the mean; noise can make a measured demand negative


def with_district_leak(
    blocks: pl.DataFrame, site: Site, baseline: Baseline, leak: AddedLeak
) -> tuple[pl.DataFrame, float]:
    """Return the blocks with the leak, and its mean flow in their latter half after the onset."""
    district, step_s = build_district(site), district_calibrations(baseline)[0].step_s
    times_s = blocks["time"].unique().sort().to_physical().to_numpy() / 1e6
    readings = district.readings(blocks, leak.onset_s, times_s[-1] + 2 * step_s, step_s)
    used = {
        name: sensor
        for name, sensor in district.site.sensors.items()
        if not sensor.checks and sensor.quantity in ("flow", "pressure", "level")
    }
    layout = district.site.model_copy(update={"sensors": used})
    net_kg_s = district.net_inflow_kg_s(readings).sum(axis=1)
    ratios = baseline.baselines["friction_ratio"].drop_nulls().to_list() or [1.0]
    moved, lost_kg_s = _response(layout, net_kg_s, ratios[-1], leak)
    step = ((times_s - leak.onset_s) // step_s).astype(int)
    by_name, shifts = dict(zip(layout.sensors, moved.T, strict=True)), {}
    for row, name in enumerate(district.sensors.name):
        if (main := district.site.sensors[name].checks or name) in used:
            shift = np.where(step >= 0, by_name[main][step.clip(0)], 0.0)
            for service in district.timeline.services_of(row, district.sensors):
                shifts[service.name] = shift / district.sensors.per_unit[row] / service.scale
    return shifted(blocks, times_s, shifts), float(lost_kg_s[len(lost_kg_s) // 2 :].mean())


def _response(
    site: Site, net_kg_s: Floats, friction_ratio: float, leak: AddedLeak
) -> tuple[Floats, Floats]:
    """Return how the sensors' values [step, sensor] move, and the leak's flow at each step."""
    is_inlet = np.array([sensor.measures == "inflow" for sensor in site.sensors.values()])
    inlet_share, ones = is_inlet / is_inlet.sum(), np.ones(len(net_kg_s))
    if not site.pipes:
        return leak.rate_kg_s * np.outer(ones, inlet_share), leak.rate_kg_s * ones
    mean_kg_s = float(known_mean(net_kg_s))
    scenario = Scenario(
        leaks=(
            Leak(pipe=leak.pipe, position_m=leak.position_m, rate_kg_s=leak.rate_kg_s, start_h=0),
        ),
        customers=CustomersScenario(mean_kg_s=mean_kg_s if mean_kg_s > 0 else None),
        errors=Errors(friction=0.0),
    ).suited_to(site)
    unmetered_kg_s, metered_kg_s = mean_draws_kg_s(site, scenario)
    rng = np.random.default_rng(round(leak.onset_s))
    pipes = DistrictPipes(site, scenario, unmetered_kg_s + metered_kg_s, rng)
    demand = np.nan_to_num(net_kg_s / unmetered_kg_s.sum(), nan=1.0).clip(_LEAST_DEMAND_SHARE)
    draws_kg_s = np.outer(demand, pipes.mean_kg_s)
    sound = pipes.solve(draws_kg_s, friction=friction_ratio * ones)
    # The pumps that fill tanks make up for the leak at once, so that the recorded levels stand.
    with_hole_kg_s = draws_kg_s.copy()
    with_hole_kg_s[:, pipes.cut.leak_node] = leak.rate_kg_s
    fed_kg_s = pipes.served_kg_s(with_hole_kg_s)
    leaking = pipes.solve(draws_kg_s, fed_kg_s, None, ones[:, None], friction_ratio * ones)
    moved = pipes.sensor_values(leaking, draws_kg_s) - pipes.sensor_values(sound, draws_kg_s)
    from_tanks_kg_s = (leaking.from_tanks_kg_s - sound.from_tanks_kg_s).sum(axis=1)
    return moved + np.outer(from_tanks_kg_s, inlet_share), leaking.leak_kg_s[:, 0]
