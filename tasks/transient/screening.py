"""From a valve test's raw traces to the part that can be used, on the model's clock."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from leakflow.schemas.errors import TraceError
from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import Site
from leakflow.schemas.units import STANDARD_ATMOSPHERE_PA
from leakflow.schemas.valve_test import Valve, ValveTest, surge_sensors
from leakflow.tasks.hydraulics.characteristics import longest_step_s
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.sensors import fluid_of
from leakflow.tasks.model.site_network import build_network
from leakflow.tasks.transient.model import ValveTestModel
from leakflow.tasks.transient.paths import echo_times_s, travel_times_s
from leakflow.tasks.transient.readings import STEADY_READINGS, Readings, live_sensors, tidy
from leakflow.tasks.wording.notes import word_notes

# The constants are engineering judgement.
# The time steps in which a wave runs through all the pipes. More would cost time, and would place a
# leak no better than the drawings allow.
_REACHES, _FEWEST_REACHES = 1200, 60
_MOST_STEPS = 4000  # of a trace, which bounds the work
_MOST_ROUND_TRIPS = 10  # later swings tell more of friction than of leaks
_LEAD_STEPS = 100  # that are kept from before the closure
_READINGS_PER_ROUND_TRIP = 30  # a trace with fewer is refused
_ECHO_STEPS = 12  # of an echo that must be on the trace, for it to outlast the smoothing
_BRIDGED_STEPS = 4.5  # the longest gap that is interpolated
_FRONT_SHARE = 0.3  # of the first front's height, at which it is timed
_FRONT_OVER_NOISE = 8  # the closure must raise the head by this many usual steps between readings
_BOILING_ABS_PA = 10e3  # water's vapour pressure at 45 °C; dissolved air comes out here too
_LEAST_SEEN_SHARE = 0.05  # a test is refused if the echoes of less of the length come back in time
# A note warns if the head before the closure is further from the model's than this many metres,
# plus this share of the pressure head.
_HEAD_WITHIN_M, _HEAD_WITHIN_SHARE = 2, 0.15


@dataclass(frozen=True)
class Screened:
    """What the inversion gets. Heads are [step, sensor]."""

    model: ValveTestModel
    sensors: tuple[str, ...]
    trace_m: Floats
    reference_m: Floats | None
    start_s: float  # the first step, by the trace's clock
    notes: tuple[Note, ...]


def is_heard(model: ValveTestModel, pipe: Ints, fraction: Floats) -> Floats:
    """Return 1 for each place whose echo is back before the trace ends, and 0 for the others."""
    end_s = (model.step_count - _ECHO_STEPS) * model.step_s
    back_s = model.closes_at_s + 0.5 * model.closing_time_s + echo_times_s(model, pipe, fraction)
    return np.where(back_s <= end_s, 1.0, 0.0)


def screen_test(
    test: ValveTest, site: Site, trace: pl.DataFrame, reference: pl.DataFrame | None = None
) -> Screened:
    """Return the usable part of a test, or raise TraceError if there is none."""
    frames = {"trace": trace} | ({} if reference is None else {"reference": reference})
    sensors, notes = _choose_sensors(site, frames)
    records = [tidy(name, frame, test.time, sensors, site) for name, frame in frames.items()]
    model = _drawn_model(test.valve, site, sensors)
    pipe = np.repeat(np.arange(model.network.pipe_count), 100)
    fraction = np.tile(np.linspace(0.005, 0.995, 100), model.network.pipe_count)
    round_trip_s = float(echo_times_s(model, pipe, fraction).max())
    model = _with_step(model, max(records, key=lambda r: r.interval_s), round_trip_s)
    step_s, closing_s = model.step_s, model.closing_time_s

    closures_s = _closures_s(model, records, test.valve)
    if abs(closures_s[0] - test.valve.closes_at_s) > closing_s + 5 * step_s:
        notes.append(note("closure_at_other_time", closure_s=closures_s[0]))
    pairs = list(zip(records, closures_s, strict=True))
    lead_s = min(_LEAD_STEPS * step_s, *(at_s - record.time_s[0] for record, at_s in pairs))
    # Starting on a reading spares an evenly sampled trace any interpolation.
    times_s = records[0].time_s
    start_s = float(times_s[np.searchsorted(times_s, closures_s[0] - lead_s - 1e-6 * step_s)])
    lead_s = closures_s[0] - start_s if start_s < closures_s[0] else lead_s
    start_s = closures_s[0] - lead_s

    after_s, cause, record_name = min(
        (*end, record.name) for record, at_s in pairs for end in _ends(record, at_s, model, site)
    )
    wanted_s = closing_s + _MOST_ROUND_TRIPS * round_trip_s
    count = int((lead_s + min(after_s, wanted_s)) / step_s + 1e-3) + 1
    model = replace(model, closes_at_s=lead_s, step_count=min(count, _MOST_STEPS))
    heard = np.average(is_heard(model, pipe, fraction), weights=model.network.length_m[pipe])
    ending = note(cause, record=record_name, after_s=max(after_s, 0.0))
    needed = note(
        "farthest_echo_is_later", needed_s=round_trip_s + closing_s + _ECHO_STEPS * step_s
    )
    if heard < _LEAST_SEEN_SHARE:
        is_boiling = cause == "record_reaches_vapour_pressure"
        raise TraceError(
            f"{word_notes([ending, needed], site)} So no part can be used; repeat the test with "
            + ("a smaller flow" if is_boiling else "a longer, unbroken recording")
        )
    if heard < 1:
        notes += [ending, note("record_used_in_part"), needed]
    elif count <= _MOST_STEPS and after_s < wanted_s and cause != "record_ends":
        notes += [ending, note("record_used_in_part")]

    grid_s = step_s * np.arange(model.step_count) - lead_s
    heads_m = [record.resampled_m(at_s + grid_s) for record, at_s in pairs]
    notes += _doubts(model, site, heads_m[0], records[0].interval_s)
    reference_m = None if reference is None else heads_m[1]
    return Screened(model, tuple(sensors), heads_m[0], reference_m, start_s, tuple(notes))


def _choose_sensors(site: Site, frames: dict[str, pl.DataFrame]) -> tuple[list[str], list[Note]]:
    """Return the sensors that every trace can use, and a note on any other."""
    sensors = listed = [name for name in surge_sensors(site) if name in frames["trace"]]
    for name, frame in frames.items():
        if not (sensors := live_sensors(frame, sensors)):
            raise TraceError(
                f"{name}: too short, or shows no closure: {' and '.join(listed)} gave hardly any "
                "readings or never moved, so no part can be used; check the logger and its export"
            )
    dead = tuple(name for name in listed if name not in sensors)
    return sensors, [note("surge_sensors_left_out", sensors=dead)] if dead else []


def _drawn_model(valve: Valve, site: Site, sensors: Sequence[str]) -> ValveTestModel:
    """Return the test as the files describe it, closing at time 0, as yet without a clock."""
    index = {name: number for number, name in enumerate(site.nodes)}
    fixed = {index[name]: n.head_m for name, n in site.nodes.items() if n.head_m is not None}
    return ValveTestModel(
        network=build_network(site),
        fixed_node=np.array(list(fixed), np.int64),
        fixed_head_m=np.array(list(fixed.values()), float),
        valve_node=index[valve.node],
        sensor_node=np.array([index[site.sensors[name].node] for name in sensors], np.int64),
        flow_before_m3_s=valve.flow_before_m3_s,
        flow_after_m3_s=valve.flow_after_m3_s,
        closes_at_s=0.0,
        closing_time_s=valve.closing_time_s,
        step_s=0.0,
        step_count=0,
    )


def _with_step(model: ValveTestModel, slowest: Readings, round_trip_s: float) -> ValveTestModel:
    """Return the model with a step that is a whole multiple or part of the readings' interval."""
    network, interval_s = model.network, slowest.interval_s
    if interval_s > (longest_s := round_trip_s / _READINGS_PER_ROUND_TRIP):
        raise TraceError(
            f"{slowest.name}: sampled too slowly: a reading every {interval_s:.3g} s, while the "
            f"farthest echo is back in {round_trip_s:.3g} s, so no part can be used; record at "
            f"least every {longest_s:.2g} s, and give the time in seconds"
        )
    crossing_s = float(network.travel_s.sum())
    stable_s = 0.5 * longest_step_s(network)  # calibration may raise the friction
    enough_s = max(crossing_s / _REACHES, 2 * (model.closing_time_s + round_trip_s) / _MOST_STEPS)
    coarsest_s = min(max(crossing_s / _FEWEST_REACHES, interval_s / 2), stable_s)
    if interval_s <= coarsest_s:
        multiple = max(int(min(enough_s / interval_s + 0.25, coarsest_s / interval_s)), 1)
        return replace(model, step_s=interval_s * multiple)
    # Between readings, no front can look sharper than their interval.
    return replace(
        model,
        step_s=interval_s / float(np.ceil(interval_s / coarsest_s)),
        closing_time_s=max(model.closing_time_s, interval_s),
    )


def _closures_s(model: ValveTestModel, records: Sequence[Readings], valve: Valve) -> list[float]:
    """Return when the closure begins by each record's clock, timing its front by the model's."""
    step_s, closing_s = model.step_s, model.closing_time_s
    travel_s = travel_times_s(model, model.valve_node)[model.sensor_node]
    sensor = int(np.argmin(travel_s))
    count = int((travel_s[sensor] + closing_s) / step_s) + 16
    probe = replace(model, closes_at_s=10 * step_s, step_count=count)
    modelled = Readings("model", step_s * (np.arange(count) - 10.0), probe.heads_m())
    front_m = float(modelled.rise_m(sensor).max())
    delay_s = modelled.passes_s(sensor, _FRONT_SHARE * front_m) or 0.0

    found_s = []
    for record in records:
        rise_m = record.rise_m(sensor)
        noise_m = float(np.median(np.abs(np.diff(record.of(sensor)[1]))))
        at_s = record.passes_s(sensor, _FRONT_SHARE * front_m)
        if at_s is None or rise_m.max() < _FRONT_OVER_NOISE * noise_m:
            raise TraceError(
                f"{record.name}: shows no closure: the head rises by {rise_m.max():.2g} m amid "
                f"noise of {noise_m:.2g} m, where {front_m:.3g} m is due, so no part can be used; "
                "check that it starts before the closure, the valve's flows and the sensor's unit"
            )
        before_m = rise_m[record.of(sensor)[0] < at_s]
        if at_s - delay_s < record.time_s[0] - step_s or before_m.min() < -_FRONT_SHARE * front_m:
            raise TraceError(
                f"{record.name}: shows no closure from a steady state, so no part can be used; "
                "let the pressure settle, and start recording before the valve moves"
            )
        found_s.append(at_s - delay_s)

    # A stated time that agrees with the front is more exact than the front's own timing.
    stated_s = valve.closes_at_s
    first_s = stated_s if abs(found_s[0] - stated_s) < 0.5 * closing_s + step_s else found_s[0]
    lags_s = [at_s - found_s[0] for at_s in found_s]
    return [first_s + lag_s * (abs(lag_s) > 0.1 * step_s + 0.01 * closing_s) for lag_s in lags_s]


def _ends(
    record: Readings, closure_s: float, model: ValveTestModel, site: Site
) -> Iterator[tuple[float, str]]:
    """Yield each end of a record's usable part: the time since the closure, and a note's code."""
    weight_pa_m = fluid_of(site).per_unit("head")
    boiling_m = (_BOILING_ABS_PA - STANDARD_ATMOSPHERE_PA) / weight_pa_m
    bridged_s = _BRIDGED_STEPS * max(model.step_s, record.interval_s)
    for sensor, node in enumerate(model.sensor_node):
        time_s, head_m = record.of(sensor)
        time_s = time_s - closure_s
        yield float(time_s[-1]), "record_ends"
        for at_s in time_s[:-1][(np.diff(time_s) > bridged_s) & (time_s[1:] > 0)][:1]:
            yield float(at_s), "record_has_gap"
        if time_s[0] > bridged_s:
            yield 0.0, "record_has_gap"
        boils = head_m - model.network.elevation_m[node] <= boiling_m
        for at_s in time_s[boils & (time_s > 0)][:1]:
            yield float(at_s) - bridged_s, "record_reaches_vapour_pressure"


def _doubts(
    model: ValveTestModel, site: Site, trace_m: Floats, interval_s: float
) -> Iterator[Note]:
    """Yield what the test cannot resolve, or what suggests that the files describe it wrongly."""
    network = model.network
    crossing_s = network.travel_s
    if short := [n for n, s in zip(site.pipes, crossing_s, strict=True) if s < 2 * interval_s]:
        yield note("trace_too_slow_for_pipes", pipes=tuple(short))
    due_m = model.steady().head_m[0, model.sensor_node]
    off_m = np.abs(np.median(trace_m[:STEADY_READINGS], axis=0) - due_m)
    pressure_m = np.abs(due_m - network.elevation_m[model.sensor_node])
    if np.any(off_m > _HEAD_WITHIN_M + _HEAD_WITHIN_SHARE * pressure_m):
        yield note("head_before_closure_differs", difference_m=off_m.max())
    valve = list(site.nodes)[model.valve_node]
    metered = {sensor.node for sensor in site.sensors.values() if sensor.is_end_meter} - {valve}
    if others := sorted(node for node in metered if not site.nodes[node].gives_head):
        yield note("no_flow_assumed", nodes=tuple(others))
