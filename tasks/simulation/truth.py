"""What a scenario does to a site, and the site file that describes its archive."""

from datetime import datetime, timedelta

import polars as pl

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Leak, Scenario, ShutIn
from leakflow.schemas.site import Archive, Period, Site, in_utc
from leakflow.tasks.simulation.archive import nominal_inflow_kg_s

_BASELINE_H, DISTRICT_BASELINE_H = 24.0, 21 * 24.0
_LEAST_BASELINE_READINGS = 50
_SPOILS_BASELINE = ("gain", "offset", "reversed")  # the faults that a baseline would learn
# The default leak's share of the inflow: on a main, on a main without meters, and in a district.
_DEFAULT_LEAK_SHARE, _SHARE_AT_REST, _SHARE_IN_DISTRICT = 0.03, 0.0001, 0.1
_ONSET_H = 38.4  # from the start of a main's scenario, or from the end of a district's baseline
_TIME = pl.Datetime("us", "UTC")


def default_scenario(site: Site) -> Scenario:
    """Return three ordinary days, with a leak on the longest pipe from the second.

    Without meters it is a small one, which opens while the line is shut in for the night.
    A district gets four weeks, and a larger leak in the last of them.
    """
    lengths_m = {name: pipe.length_m for name, pipe in site.pipes.items()} or {"": 0.0}
    name = max(lengths_m, key=lengths_m.__getitem__)
    calm = Scenario(start=datetime(2026, 1, 1)).suited_to(site)
    share, start_h = _DEFAULT_LEAK_SHARE, _ONSET_H
    if calm.runs_as_district(site):
        share, start_h = _SHARE_IN_DISTRICT, DISTRICT_BASELINE_H + _ONSET_H
    rate_kg_s = float(f"{share * nominal_inflow_kg_s(site, calm):.2g}")
    if not rate_kg_s > 0:
        raise InputError("heads_m: nothing flows; give a --scenario with heads that differ")
    if site.is_pressure_only:
        nights = (ShutIn(start_h=start_h, end_h=start_h + 10) for start_h in (12, 34, 58))
        calm = calm.model_copy(
            update={"mode": "dynamic", "shut_ins": (*nights,), "interval_s": 10.0}
        )
        rate_kg_s *= _SHARE_AT_REST / _DEFAULT_LEAK_SHARE
    leak = Leak(pipe=name, position_m=0.4 * lengths_m[name], rate_kg_s=rate_kg_s, start_h=start_h)
    return calm.model_copy(update={"leaks": (leak,)})


def simulated_site(site: Site, scenario: Scenario, archive_path: str) -> Site:
    """Return the site with the simulated archive, and a baseline before anything goes wrong."""
    shifts_h = [fault.start_h for fault in scenario.faults if fault.kind in _SPOILS_BASELINE]
    sound_h = min([scenario.duration_h, *(leak.start_h for leak in scenario.leaks), *shifts_h])
    start = in_utc(scenario.start, site.zone)
    sound_until = start + timedelta(hours=sound_h)
    baseline = tuple(p for p in site.baseline if start <= p.start and p.end <= sound_until)
    if not baseline:
        hours = min(sound_h, _BASELINE_H, scenario.duration_h / 2)
        if scenario.runs_as_district(site):  # whole days, where the time allows them
            hours = min(sound_h, DISTRICT_BASELINE_H, 0.75 * scenario.duration_h)
            hours = hours // 24 * 24 or hours
        if hours * 3600 < _LEAST_BASELINE_READINGS * scenario.interval_s:
            raise InputError(
                f"the baseline, the first {hours:g} h, would hold under "
                f"{_LEAST_BASELINE_READINGS} readings; start leaks and faults later, "
                "raise duration_h, or lower interval_s"
            )
        baseline = (Period(start=start, end=start + timedelta(hours=hours)),)
    archive = Archive(path=archive_path, time=(site.archive and site.archive.time) or "time")
    own_column: dict[str, object] = {"column": None, "file": None, "where": {}}
    sensors = {name: sensor.model_copy(update=own_column) for name, sensor in site.sensors.items()}
    return site.model_copy(update={"sensors": sensors, "archive": archive, "baseline": baseline})


def true_leaks(site: Site, scenario: Scenario) -> pl.DataFrame:
    """Return a row for each leak. `leak` is its number in the columns of the true flows."""
    schema = pl.Schema(
        {
            "leak": pl.Int64(),
            "onset": _TIME,
            "ended_at": _TIME,
            "pipe": pl.String(),
            "position_m": pl.Float64(),
            "rate_kg_s": pl.Float64(),
            "growth_h": pl.Float64(),
        }
    )
    rows = [
        (
            n,
            *_span(site, scenario, k.start_h, k.end_h),
            k.pipe or None,
            k.position_m if k.pipe else None,
            k.rate_kg_s,
            k.growth_h,
        )
        for n, k in enumerate(scenario.leaks, 1)
    ]
    return pl.DataFrame(rows, schema, orient="row")


def true_faults(site: Site, scenario: Scenario) -> pl.DataFrame:
    """Return a row for each scripted sensor fault."""
    schema = pl.Schema(
        {
            "start": _TIME,
            "end": _TIME,
            "sensor": pl.String(),
            "kind": pl.String(),
            "size": pl.Float64(),
        }
    )
    rows = [
        (*_span(site, scenario, fault.start_h, fault.end_h), fault.sensor, fault.kind, fault.size)
        for fault in scenario.faults
    ]
    return pl.DataFrame(rows, schema, orient="row")


def _span(
    site: Site, scenario: Scenario, start_h: float, end_h: float | None
) -> tuple[datetime, datetime | None]:
    start = in_utc(scenario.start, site.zone)
    has_ended = end_h is not None and end_h < scenario.duration_h
    end = start + timedelta(hours=end_h or 0) if has_ended else None
    return start + timedelta(hours=start_h), end
