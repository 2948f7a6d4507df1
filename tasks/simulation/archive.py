"""Simulate a site's archive, a day at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

from leakflow.schemas.calendar import day_bounds, days_touched
from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario, with_end_meters
from leakflow.schemas.site import Site, in_utc
from leakflow.schemas.units import HOUR_S, TOTAL_UNITS
from leakflow.tasks.hydraulics.characteristics import Trace
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.pipeline import PipelineModel, build_model
from leakflow.tasks.model.sensors import conversion
from leakflow.tasks.simulation.contents import RealLiquid
from leakflow.tasks.simulation.district import DistrictStates, InletStates
from leakflow.tasks.simulation.district_demand import mean_draws_kg_s
from leakflow.tasks.simulation.gas_flow import GasStates
from leakflow.tasks.simulation.hydraulics import DynamicStates, SteadyStates, steady_states
from leakflow.tasks.simulation.instruments import Instruments
from leakflow.tasks.simulation.loggers import LoggerClocks
from leakflow.tasks.simulation.operation import Operation, metered_pieces, plan_operation
from leakflow.tasks.simulation.scheme import tank_areas_m2
from leakflow.tasks.simulation.shut_in import drift_pa

_ROWS_AT_ONCE = 100_000  # which bounds the memory


@dataclass(frozen=True)
class SimulatedDay:
    """What the historian stored, and each leak's true flow [kg/s]."""

    day: date
    readings: pl.DataFrame
    leak_flows: pl.DataFrame


def simulate(site: Site, scenario: Scenario) -> Iterator[SimulatedDay]:
    """Yield the days in order. The same scenario always gives the same readings."""
    if site.is_dated or any(sensor.checks for sensor in site.sensors.values()):
        raise InputError(
            "the simulator does not follow since, until or checks; "
            "simulate a copy of the site file that has only today's parts and no check meter"
        )
    recorded, site = site.sensors, with_end_meters(site)
    scenario = scenario.suited_to(site)
    operation_rng, instrument_rng = np.random.default_rng(scenario.seed).spawn(2)
    true_values: Callable[[Floats], Floats]
    if scenario.runs_as_district(site):
        states = (
            DistrictStates(site, scenario, operation_rng)
            if site.pipes
            else InletStates(site, scenario)
        )
        sensors, nominal, true_values = list(site.sensors), states.first, states
    else:
        model = build_model(site)
        sensors = [model.sensors.name[sensor] for sensor in model.instruments]
        nominal, true_values = _plan(model, scenario, operation_rng)
    stamped_values = LoggerClocks(scenario, sensors, true_values)
    in_order = {name: site.sensors[name] for name in sensors}
    instruments = Instruments(in_order, scenario, nominal[: len(sensors)], instrument_rng)
    scale, offset = np.transpose([conversion(site.sensors[name].unit, site) for name in sensors])
    start = in_utc(scenario.start, site.zone)
    end, step = start + timedelta(hours=scenario.duration_h), timedelta(seconds=scenario.interval_s)
    clock = (site.archive and site.archive.time) or "time"
    leaks = [f"leak_{number}_kg_s" for number in range(1, len(scenario.leaks) + 1)]
    totals = {name: 0.0 for name, sensor in recorded.items() if sensor.unit in TOTAL_UNITS}
    for day in days_touched(start, end, site.zone):
        first, stop = (
            -((start - min(max(t, start), end)) // step) for t in day_bounds(day, site.zone)
        )
        stored, flows = [], []
        for row in range(first, stop, _ROWS_AT_ONCE):
            time_us = np.arange(row, min(row + _ROWS_AT_ONCE, stop)) * (
                step // timedelta(microseconds=1)
            )
            true = stamped_values(time_us / 1e6)
            readings, kept = instruments.read(time_us / 1e6, true[:, : len(sensors)])
            time = pl.Series(clock, time_us + round(start.timestamp() * 1e6)).cast(
                pl.Datetime("us", "UTC")
            )
            values = dict(zip(sensors, ((readings - offset) / scale).T, strict=True))
            values = {name: column for name, column in values.items() if name in recorded}
            for name in totals.keys() & values.keys():
                column = sensors.index(name)
                true_per_h = (true[:, column] - offset[column]) / scale[column]
                values[name], totals[name] = _counted(values[name], true_per_h, totals[name], step)
            stored.append(pl.DataFrame({clock: time, **values}, nan_to_null=True).filter(kept))
            flows.append(
                pl.DataFrame(
                    {"time": time, **dict(zip(leaks, true[:, len(sensors) :].T, strict=True))}
                )
            )
        if stored:
            yield SimulatedDay(day, pl.concat(stored), pl.concat(flows))


def _counted(
    read_per_h: Floats, true_per_h: Floats, total: float, step: timedelta
) -> tuple[Floats, float]:
    """Return a totaliser's readings, and its count after them. `total` is its count before them.

    Missing rates count as the median rate. If all are missing, the totaliser counts the true flow
    and gives no readings.
    """
    if np.isnan(read_per_h).all():
        return read_per_h, total + true_per_h.sum() * step.total_seconds() / HOUR_S
    per_h = np.nan_to_num(read_per_h, nan=np.nanmedian(read_per_h))
    counts = total + np.cumsum(per_h) * step.total_seconds() / HOUR_S
    return counts, counts[-1]


def nominal_inflow_kg_s(site: Site, scenario: Scenario) -> float:
    """Return what enters the network as the scenario starts; for a district, the mean."""
    if scenario.suited_to(site).runs_as_district(site):
        return float(np.sum(mean_draws_kg_s(site, scenario)))
    model = build_model(with_end_meters(site))
    rng = np.random.default_rng(scenario.seed)
    if not model.fluid.settles_quickly:
        return abs(GasStates(model, scenario.suited_to(site), rng).nominal_kg_s)
    operation = plan_operation(model, scenario, rng)
    outflow_m3_s = steady_states(operation, np.zeros(1)).outflow_m3_s
    return float(np.maximum(-outflow_m3_s, 0).sum() * model.density_kg_m3)


def _plan(
    model: PipelineModel, scenario: Scenario, rng: np.random.Generator
) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Return a main's true values at the start, and a function that gives them at later times."""
    if not model.fluid.settles_quickly:
        gas = GasStates(model, scenario, rng)
        return gas.first, gas
    operation, is_dynamic = plan_operation(model, scenario, rng), scenario.mode == "dynamic"
    if is_dynamic and len(model.sensors.measuring("line_flow")):
        raise InputError('mode: a meter in the line is simulated in "steady" mode only')
    steady = SteadyStates(operation)
    states = DynamicStates(operation) if is_dynamic else steady
    real = RealLiquid(model, scenario, operation) if scenario.contents else None

    def observed(time_s: Floats, trace: Trace) -> Floats:
        drift_m = drift_pa(scenario, time_s)[:, None] / model.pa_per_m
        values = _observe(operation, time_s, trace._replace(head_m=trace.head_m + drift_m))
        values = real(time_s, trace, values) if real else values
        if is_dynamic:
            return values
        known = values.shape[1] - len(scenario.leaks)
        in_line = _in_the_line(model, operation, steady.flow_m3_s)
        return np.hstack([values[:, :known], in_line, values[:, known:]])

    before_s = np.array([-scenario.interval_s if is_dynamic else 0.0])
    return observed(before_s, steady(before_s))[0], lambda t: observed(t, states(t))


def _observe(operation: Operation, time_s: Floats, trace: Trace) -> Floats:
    """Return the true values of the meters at the ends and the gauges, then the leaks' flows."""
    model, (head_m, outflow_m3_s) = operation.model, trace
    meter_node, gauge_node = model.sensors.node[model.real_meters], model.sensors.node[model.gauges]
    outflow_kg_s = outflow_m3_s * model.density_kg_m3
    # What arrives at a tank goes into it. A meter there measures only the tank's own draw.
    if tanks := [*tank_areas_m2(model)]:
        drawn_m3_s = operation.metered_draws_m3_s(time_s)
        outflow_kg_s[:, tanks] = drawn_m3_s[:, tanks] * model.density_kg_m3
    sharing = np.bincount(meter_node)[meter_node]
    return np.hstack(
        [
            -model.sensors.inward[model.real_meters] * outflow_kg_s[:, meter_node] / sharing,
            (head_m - operation.cut.network.elevation_m)[:, gauge_node] * model.pa_per_m,
            outflow_kg_s[:, operation.cut.leak_node],
        ]
    )


def _in_the_line(model: PipelineModel, operation: Operation, flow_m3_s: Floats) -> Floats:
    """Return the true values of the meters in the line, then the devices' speeds."""
    pieces = metered_pieces(model, operation.cut)
    speeds = np.ones((len(flow_m3_s), len(model.sensors.measuring("speed"))))
    return np.hstack([flow_m3_s[:, pieces] * model.density_kg_m3, speeds])
