"""What the stages keep in a site's store, so that a run redoes only what changed.

Stored files are named by their content, and count for nothing until a manifest lists them.
These are not dataclasses, which Prefect would search for futures whenever a task is given one.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from datetime import date, datetime
from itertools import pairwise
from operator import attrgetter
from typing import Any, Generic, TypeVar

import dataframely as dy
import polars as pl
from msgspec import convert, structs

from leakflow import __version__
from leakflow.schemas.calendar import local_days
from leakflow.schemas.frames import Dropped, Evidence, columns_of, conformed, frame_of
from leakflow.schemas.packing import PACKING_VERSION
from leakflow.schemas.resolution import VERDICT_REACH_S
from leakflow.schemas.site_changes import dated_settings, lasting_settings
from leakflow.schemas.stages import Blocks, Coverage, Detection, MeasuredBalances
from leakflow.storage.digests import fingerprint
from leakflow.storage.manifest import (
    AssessedDay,
    CondensedDay,
    Manifest,
    StoredStage,
    archive_settings,
)
from leakflow.storage.plan import SitePlan
from leakflow.storage.resolutions import load_resolutions

# Raise this when stored frames no longer mean what the code expects. They are then made again,
# from the stored blocks.
_ANALYSIS_REVISION = 13
_LATEST_CHECKPOINTS = 3

Frames = TypeVar("Frames")


class StoredFrames(Generic[Frames]):
    """A stage's frames, and their files."""

    def __init__(self, frames: Frames, stored: StoredStage, is_new: bool) -> None:
        self.frames, self.stored, self.is_new = frames, stored, is_new


def recall(plan: SitePlan, kind: type[Frames], *inputs: str) -> StoredFrames[Frames] | None:
    """Return the frames that an earlier run made from these inputs, or from the first of them."""
    stored = plan.before.stages.get(kind.__name__)
    if not stored or plan.request.force or stored.inputs != inputs[: len(stored.inputs)]:
        return None
    if not all(map(plan.store.has, stored.files.values())):
        return None
    frames = {name: plan.store.get_frame(file) for name, file in stored.files.items()}
    return StoredFrames(kind(**frames), stored, is_new=False)


def remember(plan: SitePlan, frames: Frames, *inputs: str) -> StoredFrames[Frames]:
    """Store the frames that were made from these inputs."""
    files = {name: plan.store.put_frame(frame) for name, frame in vars(frames).items()}
    return StoredFrames(frames, StoredStage(inputs, files), is_new=True)


class StoredBlocks:
    """Every day's blocks, once those in `fresh` have been ingested.

    The days after `last_day` are still to be read, by a later part of the run.
    """

    def __init__(
        self, plan: SitePlan, fresh: Mapping[date, CondensedDay], last_day: date = date.max
    ) -> None:
        self.plan, self.fresh, self.last_day = plan, dict(sorted(fresh.items())), last_day
        self.by_day = dict(sorted({**plan.before.condensed, **fresh}.items()))
        self.unread = {day: done.error for day, done in self.by_day.items() if done.error}
        # A file that has left the archive takes its error with it.
        for day in [day for day in self.unread if day not in plan.files]:
            self.by_day[day] = structs.replace(self.by_day[day], error=None)
            del self.unread[day]
        # The stored files of the days whose blocks suit the site's settings.
        self.names = {
            day: done.blocks
            for day, done in self.by_day.items()
            if done.blocks and plan.day_settings.suits(day, done.settings)
        }
        errors = [file.error for file in plan.archive.files if file.error and not file.days]
        self.errors = (*dict.fromkeys(errors + [day.error for day in fresh.values() if day.error]),)
        learnt_s = plan.site.baseline[-1].end.timestamp()
        settings = lasting_settings(plan.site)
        settings += [setting for setting in dated_settings(plan.site) if setting[0] < learnt_s]
        names = [*map(self.names.get, plan.baseline_days)]
        is_declared = bool(plan.archive.site.baseline)
        self.baseline_inputs = fingerprint(
            _ANALYSIS_REVISION, PACKING_VERSION, settings, plan.block_s, names, is_declared
        )

    def of(self, days: Iterable[date]) -> pl.DataFrame:
        """Return these days' `Blocks`."""
        return conformed(
            Blocks, *map(self.plan.store.get_frame, filter(None, map(self.names.get, days)))
        )

    def dropped(self) -> pl.DataFrame:
        """Return the table of what was left out."""
        by_day = {day: done.dropped for day, done in self.by_day.items() if done.dropped}
        rows = [
            {"site": self.plan.site.name, "day": day, "reason": reason, "count": count}
            for day, counts in ({None: self.plan.archive.undated()} | by_day).items()
            for reason, count in sorted(counts.items())
        ]
        return frame_of(Dropped, rows)

    def manifest(self, tables: Mapping[str, pl.DataFrame], *made: StoredFrames[Any]) -> Manifest:
        """Store the tables, and return the manifest with them, these blocks and stages' frames."""
        plan = self.plan
        known = {id(frame): c.stored.files[n] for c in made for n, frame in vars(c.frames).items()}
        names = {
            n: known.get(id(table)) or plan.store.put_frame(table) for n, table in tables.items()
        }
        return replace(
            plan.before,
            code_version=__version__,
            site_file=plan.site_file.name,
            settings=plan.archive.site.model_dump(mode="json"),
            archive_settings=archive_settings(plan.site),
            inputs=plan.archive.files,
            baselines=tuple(period.model_dump(mode="json") for period in plan.site.baseline),
            baseline_inputs=plan.baseline_inputs,
            block_s=plan.block_s,
            condensed=self.by_day,
            stages=plan.before.stages
            | {type(stage.frames).__name__: stage.stored for stage in made},
            tables=plan.before.tables | names,
        )


class StoredDetection:
    """Detection of every day, resumed from the last checkpoint before the first that changed."""

    def __init__(self, blocks: StoredBlocks) -> None:
        plan, store = blocks.plan, blocks.plan.store
        self.blocks, self.resolutions = blocks, load_resolutions(store)
        self.lineages = self._lineages()
        unchanged: list[AssessedDay] = []
        assessed, forced = plan.before.assessed, plan.request.redone(plan.days)
        # All days' balances are one small file, because every run publishes all of them.
        self._balances: list[pl.DataFrame] = []
        if plan.before.balances and store.has(plan.before.balances):
            self._balances.append(store.get_frame(plan.before.balances))
        for day, lineage in self.lineages.items() if self._balances else ():
            if (done := assessed.get(day)) is None or done.lineage != lineage or day in forced:
                break
            if done.closings and not store.has(done.closings):
                break
            unchanged.append(done)
        self.days_changed = len(self.lineages) - len(unchanged)
        while unchanged and not store.has(unchanged[-1].state or ""):
            unchanged.pop()
        self._state = store.get_frame(unchanged[-1].state or "") if unchanged else None
        self.days_left = len(self.lineages) - len(unchanged)
        self.by_day = dict(zip(self.lineages, unchanged, strict=False))
        last_kept = next(reversed(self.by_day), date.min)
        self._balances = [part.filter(part["day"] <= last_kept) for part in self._balances]
        self._kept = {*plan.days[-_LATEST_CHECKPOINTS:], *(d for d in plan.days if d.day == 1)}
        for day, done in self.by_day.items():
            if done.state and day not in self._kept:
                self.by_day[day] = structs.replace(done, state=None)
        self._storing: Future[None] | None = None

    def advance(self, blocks: StoredBlocks, detect: Callable[..., Detection]) -> None:
        """Go on to the blocks' last day, from checkpoint to checkpoint.

        `detect` is called with a batch's blocks, the resolutions, its days, and the snapshots.
        """
        if blocks is not self.blocks:
            self.blocks = blocks
            self.lineages = self._lineages()
        days = [*self.lineages]
        readable = range(len(days) - self.days_left, bisect_right(days, blocks.last_day))
        ends = [number + 1 for number in readable if days[number] in self._kept]
        batches = [days[a:b] for a, b in pairwise([readable.start, *(ends or [readable.start])])]
        # While one batch is judged, the one before is stored and the one after is read.
        aside = ThreadPoolExecutor(1)
        try:
            coming = aside.submit(blocks.of, batches[0])
            for batch, following in zip(batches, [*batches[1:], []], strict=True):
                frame, coming = coming.result(), aside.submit(blocks.of, following)
                self.last = detect(frame, self.resolutions, batch, self._state)
                self._wait_for_storing()
                self._state, self._storing = (
                    self.last.snapshots,
                    aside.submit(self._keep, self.last),
                )
                self.days_left -= len(batch)
        except BaseException:
            aside.shutdown()
            raise
        aside.shutdown(wait=False)
        if blocks.last_day == date.max:  # otherwise the next part begins meanwhile
            self._wait_for_storing()

    def _wait_for_storing(self) -> None:
        storing, self._storing = self._storing, None
        if storing:
            storing.result()

    def _lineages(self) -> dict[date, str]:
        """Return what each day rests on, besides the days before it."""
        plan, names, learnt = self.blocks.plan, self.blocks.names, self.blocks.baseline_inputs[:16]
        lineages = {day: learnt + names.get(day, "")[:16] for day in plan.days}
        for from_s, setting in dated_settings(plan.site):
            first = datetime.fromtimestamp(max(from_s, 86_400.0), plan.site.zone).date()
            for day in plan.days[bisect_left(plan.days, first) :][:1]:
                lineages[day] += fingerprint(from_s, setting)
        for found in self.resolutions:
            verdict = fingerprint(found.detected_s, found.verdict, found.pipe, found.position_m)
            if plan.site.is_district and found.verdict == "repaired":
                verdict += fingerprint(found.resolved_s)  # it decides on a later baseline
            since = datetime.fromtimestamp(found.detected_s - VERDICT_REACH_S, plan.site.zone)
            for day in plan.days[bisect_left(plan.days, since.date()) :][:1]:
                lineages[day] += verdict
        return lineages

    def _keep(self, found: Detection) -> None:
        plan, put = self.blocks.plan, self.blocks.plan.store.put_frame
        evidence = dict(
            iter(found.evidence.group_by(local_days(found.evidence["time"], plan.site.zone)))
        )
        self._balances.append(found.balances)
        for row in found.coverage.iter_rows(named=True):
            row["evidence"] = put(evidence.get((row["day"],), found.evidence.clear()))
            row["lineage"] = self.lineages[row["day"]]
            self.by_day[row["day"]] = convert(row, AssessedDay)
        for day in found.coverage["day"].tail(1):
            closed = found.snapshots.filter("is_closing")
            closings, state = put(closed) if len(closed) else None, put(found.latest_snapshots)
            self.by_day[day] = structs.replace(self.by_day[day], state=state, closings=closings)

    @property
    def closings(self) -> list[str]:
        """The files of the snapshots in which leaks were closed, in order."""
        return [done.closings for done in self.by_day.values() if done.closings]

    def coverage(self) -> dy.DataFrame[Coverage]:
        """Return every day's `Coverage`."""
        days, done = [*self.by_day], self.by_day.values()
        stored = columns_of(Coverage).keys() - {"day", "error"}
        columns = {name: [*map(attrgetter(name), done)] for name in stored}
        columns |= {"day": days, "error": [*map(self.blocks.unread.get, days)]}
        return conformed(Coverage, pl.DataFrame(columns, columns_of(Coverage)))

    def balances(self) -> dy.DataFrame[MeasuredBalances]:
        """Return every day's `MeasuredBalances`."""
        return conformed(MeasuredBalances, *self._balances)

    def evidence(self, days: Sequence[date]) -> dy.DataFrame[Evidence]:
        """Return these days' `Evidence`."""
        if not (names := [self.by_day[day].evidence for day in days]):
            return conformed(Evidence)
        return conformed(Evidence, self.blocks.plan.store.get_frame(*names))
