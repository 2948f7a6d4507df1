"""Diagnose a site's own archive as recorded, and again with one leak after another added."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.errors import InputError
from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.frames import conformed, instant, unpacked_rows
from leakflow.schemas.resolution import Resolution
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Baseline, Snapshots
from leakflow.schemas.units import HOUR_S
from leakflow.tasks import chain
from leakflow.tasks.evaluation.district_conditions import DISTRICT_LEAK_H
from leakflow.tasks.evaluation.district_response import with_district_leak
from leakflow.tasks.evaluation.grid import spread_places
from leakflow.tasks.evaluation.response import AddedLeak, Part, with_leak
from leakflow.tasks.evaluation.scoring import holds, position_error_m
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.state import district_calibrations
from leakflow.tasks.inference.problem import Calibration, calibrations_of
from leakflow.tasks.model.pipeline import build_model
from leakflow.tasks.model.sections import section_models

Row = dict[str, Any]
BlocksOf = Callable[[Sequence[date]], pl.DataFrame]

# The constants are engineering judgement.
# An added leak runs for three days of 5-minute blocks. A short archive may allow only the fewest.
_LEAK_BLOCKS, _FEWEST_BLOCKS = 864, 24
# The archive is gone through in legs, each with a checkpoint from which the trials resume. More
# checkpoints take more memory, and longer legs make each trial slower.
_MOST_CHECKPOINTS, _LONGEST_LEG_DAYS = 60, 31


@dataclass(frozen=True)
class Recording:
    """The archive as it was recorded, and when a leak can be added to it."""

    site: Site
    baseline: Baseline
    resolutions: Sequence[Resolution]
    days: pl.Series
    checkpoints: dict[int, pl.DataFrame | None]  # the snapshots before some days, by their number
    leaks: pl.DataFrame  # that the archive shows as recorded
    fault_spells: pl.DataFrame
    watched: pl.DataFrame  # `Evidence` outside the baselines
    coverage: pl.DataFrame
    onsets_s: Floats
    step_s: float  # between the rows of `watched`
    leak_s: float
    inflow_kg_s: float


def as_recorded(
    site: Site,
    blocks_of: BlocksOf,
    days: Sequence[date],
    baseline: Baseline,
    resolutions: Sequence[Resolution] = (),
    first: date | None = None,
) -> Recording:
    """Diagnose the archive as it is. Only the days from `first` on are judged, and get leaks."""
    if baseline.calibrations.is_empty():
        raise InputError("sensors: a replay needs flow meters, and a baseline with flow")
    checkpoints, evidence, coverage, state = dict[int, pl.DataFrame | None](), [], [], None
    closings = []
    leg = min(len(days) // _MOST_CHECKPOINTS + 1, _LONGEST_LEG_DAYS)
    for number in range(0, max(len(days), 1), leg):
        checkpoints[number], part = state, days[number : number + leg]
        found = chain.detect(site, blocks_of(part), baseline, resolutions, days=part, resume=state)
        state = found.latest_snapshots
        closings.append(found.snapshots.filter("is_closing"))
        evidence.append(found.evidence.select("time", "assessed"))
        coverage.append(found.coverage)
    whole = replace(found, snapshots=conformed(Snapshots, *closings, found.latest_snapshots))
    location = chain.locate(site, baseline, None, whole, methods=())
    periods = baseline.baselines.select("baseline_start", "baseline_end").rows()
    start = max(periods[0][1], day_bounds(first, site.zone)[0] if first else periods[0][1])
    in_baseline = pl.any_horizontal(pl.col("time").is_between(a, b, "left") for a, b in periods)
    watched = pl.concat(evidence).filter(pl.col("time") >= start, ~in_baseline)
    alarms, times_s = found.alarms.filter(dismissed=False), watched["time"].dt.epoch("us") / 1e6
    if site.is_district:
        calibrations = district_calibrations(baseline)
        step_s, inflow_kg_s = calibrations[0].step_s, float(calibrations[-1].supply_kg_s.max())
        most_blocks = round(DISTRICT_LEAK_H * HOUR_S / step_s)
        # Some leak nearly always runs in a district, so only their beginnings and ends are avoided.
        taken = alarms.select("onset", "detected_at").rows()
        taken += [(end, end) for end in alarms["ended_at"].drop_nulls()]
    else:
        step_s, most_blocks = baseline.baselines["block_s"][0], _LEAK_BLOCKS
        inflow_kg_s = max(
            c.profile.throughput_kg_s for c in unpacked_rows(Calibration, baseline.calibrations)
        )
        taken = alarms.select("onset", "ended_at").rows()
    onsets_s, leak_s = _free_times(times_s.to_numpy(), periods + taken, step_s, most_blocks)
    return Recording(
        site,
        baseline,
        resolutions,
        pl.Series(days),
        checkpoints,
        chain.associate(site, location, resolutions).leaks,
        found.fault_spells,
        watched,
        pl.concat(coverage),
        onsets_s,
        step_s,
        leak_s,
        inflow_kg_s,
    )


def _free_times(
    times_s: Floats,
    taken: Sequence[tuple[datetime, datetime | None]],
    block_s: float,
    most_blocks: int,
) -> tuple[Floats, float]:
    """Return the onsets from which a leak meets no baseline or recorded leak, and its duration."""

    def free_for(leak_s: float) -> Floats:
        is_free = times_s + leak_s <= times_s.max(initial=0.0) + block_s
        for start, end in taken:
            is_free &= (times_s + leak_s < start.timestamp()) | (
                times_s >= (end.timestamp() if end else np.inf)
            )
        return np.asarray(times_s[is_free])

    count = min(most_blocks, len(free_for(block_s)) // 2)
    while count >= _FEWEST_BLOCKS:
        if len(onsets_s := free_for(count * block_s)):
            return onsets_s, count * block_s
        count //= 2
    raise InputError(
        f"baseline: under {2 * _FEWEST_BLOCKS} blocks of leak-free readings follow it; "
        "replay a longer archive, or shorten the baseline"
    )


def replay_run(recording: Recording, blocks_of: BlocksOf, grid: TrialGrid, run: int) -> list[Row]:
    """Return rows of `ReplayTrials`. Each run draws its onsets from its own part of the archive."""
    rng, rows = np.random.default_rng([grid.seed, run]), list[Row]()
    places = spread_places(recording.site, grid.positions, rng)
    for share, (pipe, position_m) in product(grid.sizes, places):
        drawn = int((run + rng.random()) / grid.runs * len(recording.onsets_s))
        onset_s = float(recording.onsets_s[drawn])
        leak = AddedLeak(pipe, position_m, share * recording.inflow_kg_s, onset_s)
        row = vars(leak) | {"site": recording.site.name, "leak_share": share}
        row |= {} if recording.site.pipes else {"pipe": None, "position_m": None}
        row |= {"trial": run * len(places) * len(grid.sizes) + len(rows), "onset": instant(onset_s)}
        try:
            rows.append(row | _trial(recording, blocks_of, leak))
        except InputError as error:
            rows.append(row | {"note": str(error)})
    return rows


def _aged(calibration: Calibration, friction_change: float) -> Calibration:
    """Return a calibration with a later day's friction, which sets how far a leak moves heads."""
    parameters = calibration.parameters
    value = parameters.value.copy()
    value[parameters.columns("friction")] += np.log1p(friction_change)
    return replace(calibration, parameters=parameters.at(value))


def _parts_on(recording: Recording, day: date, onset_s: float) -> list[Part]:
    """Return each section's model, and the calibration that holds at an onset on this day."""
    shown = recording.coverage.filter(pl.col("day") <= day)["friction_change"]
    changes, parts = shown.drop_nulls().to_list() or [0.0], []
    for number, model in enumerate(section_models(recording.site)):
        if own := [c for c in calibrations_of(recording.baseline, number) if c.start_s <= onset_s]:
            parts.append((model, _aged(own[-1], changes[-1])))
    return parts


def _trial(recording: Recording, blocks_of: BlocksOf, leak: AddedLeak) -> Row:
    """Add one leak, diagnose from the last checkpoint before it, and return what was found."""
    site, baseline, onset = recording.site, recording.baseline, instant(leak.onset_s)
    end = instant(leak.onset_s + recording.leak_s)
    assert onset
    assert end
    opens, closes = (
        recording.days.search_sorted(moment.astimezone(site.zone).date(), "right")
        for moment in (onset, end)
    )
    resumed = max(number for number in recording.checkpoints if number < opens)
    # From the day before, so that the model knows what the pipes hold when the leak opens.
    blocks = blocks_of(recording.days[min(resumed, max(opens - 2, 0)) : closes].to_list())
    blocks = blocks.filter(pl.col("time") < end)
    if site.is_district:
        blocks, true_kg_s = with_district_leak(blocks, site, baseline, leak)
    else:
        parts = _parts_on(recording, recording.days[opens - 1], leak.onset_s)
        blocks, true_kg_s = with_leak(blocks, parts, leak)
    days, state = recording.days[resumed:closes].to_list(), recording.checkpoints[resumed]
    detection = chain.detect(site, blocks, baseline, recording.resolutions, days=days, resume=state)
    location = chain.locate(site, baseline, None, detection, methods=())
    association = chain.associate(site, location, recording.resolutions)
    later = association.leaks.filter(pl.col("detected_at") > onset).sort("detected_at")
    if later.is_empty():
        return {"detected": False, "extra_alarms": 0}
    found = later.row(0, named=True)
    row: Row = {"detected": True, "extra_alarms": len(later) - 1}
    row["delay_s"] = (found["detected_at"] - onset).total_seconds()
    row["size_error_share"] = found["rate_kg_s"] / true_kg_s - 1
    if found["pipe"] is not None:
        model = build_model(site)
        true, said = (model.place_at(k["pipe"], k["position_m"]) for k in (vars(leak), found))
        row["position_error_m"] = position_error_m(model.network, model.inlet, true, said)
        area = association.search_areas.filter(leak_id=found["leak_id"])
        row["interval_m"] = (area["to_m"] - area["from_m"]).sum()
        row["covered"] = holds(area, leak.pipe, leak.position_m)
    return row
