"""The stages as Prefect tasks. Each calls its pure function on what is out of date."""

import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import date
from typing import Any

import polars as pl
from msgspec import structs

from leakflow.flows.runtime import progress
from leakflow.flows.runtime.outcome import SiteOutcome
from leakflow.flows.runtime.reading import store_blocks
from leakflow.flows.runtime.reporting import write_report
from leakflow.flows.runtime.run import PartlyFailed, stage
from leakflow.flows.runtime.workers import (
    WORKERS,
    aside,
    detecting,
    elsewhere,
    is_detecting,
)
from leakflow.schemas.errors import ArchiveError, BaselineError
from leakflow.schemas.resolution import Resolution
from leakflow.schemas.stages import Association, Baseline, Classifier, Detection, Location
from leakflow.storage import manifest
from leakflow.storage.checkpoints import (
    StoredBlocks,
    StoredDetection,
    StoredFrames,
    recall,
    remember,
)
from leakflow.storage.plan import SitePlan, inputs_of
from leakflow.storage.register import stored_register
from leakflow.storage.store import Store
from leakflow.storage.successors import likely_successors
from leakflow.tasks import chain
from leakflow.tasks.publishing.history import EVIDENCE_DAYS, drawn_days
from leakflow.tasks.publishing.stage import with_failed_days
from leakflow.tasks.wording.notes import word_notes
from leakflow.tasks.wording.results import summarise, summarise_dropped

_days_in_memory = threading.Semaphore(WORKERS)  # of all sites together


@stage
def ingest(
    plan: SitePlan,
    last_day: date = date.max,
    earlier: StoredBlocks | None = None,
    _baseline: StoredFrames[Baseline] | None = None,
) -> StoredBlocks:
    """Read the days that are new or changed. One that cannot be read keeps any blocks it had.

    A later part of a run (see `Run.parts`) adds to the `earlier` blocks. It is given the baseline
    only to wait for it: a baseline that fails is published, which removes unlisted files.
    """
    progress.expect("Reading days", 0 if earlier else len(plan.days_to_ingest))
    fresh, needed = earlier.fresh if earlier else {}, {*plan.baseline_days}
    days = [d for d in plan.days_to_ingest if (d <= last_day or d in needed) and d not in fresh]
    as_usual, beside_detection = elsewhere(store_blocks), aside(store_blocks)

    def read(day: date) -> manifest.CondensedDay:
        return _ingest_day(plan, beside_detection if is_detecting() else as_usual, day)

    with ThreadPoolExecutor(WORKERS) as pool:
        done = dict(zip(days, pool.map(read, days), strict=True))
    blocks = StoredBlocks(plan, fresh | done, last_day)
    if errors := [error for error in blocks.errors if not earlier or error not in earlier.errors]:
        raise PartlyFailed(errors, blocks)
    return blocks


def _ingest_day(
    plan: SitePlan, read: Callable[..., tuple[str, dict[str, int]]], day: date
) -> manifest.CondensedDay:
    done = manifest.CondensedDay(inputs_of(plan.files[day]), plan.day_settings.digest(day))
    # A worker needs only the day's sensors and files.
    archive = replace(plan.archive, site=plan.day_settings.site(day), files=(), skipped=())
    try:
        with _days_in_memory:
            name, dropped = read(archive, plan.files[day], day, plan.block_s, plan.store)
    except ArchiveError as error:
        return structs.replace(plan.before.condensed.get(day, done), error=str(error))
    finally:
        progress.advance("Reading days")
    return structs.replace(done, blocks=name, dropped=dropped)


@stage
def estimate_baseline(blocks: StoredBlocks) -> StoredFrames[Baseline]:
    """Calibrate the site. If that fails, so do the days that were to be published."""
    plan, inputs = blocks.plan, blocks.baseline_inputs
    try:
        return recall(plan, Baseline, inputs) or remember(
            plan,
            elsewhere(chain.estimate_baseline)(plan.site, blocks.of(plan.baseline_days)),
            inputs,
        )
    except BaselineError as error:
        unread = next(filter(None, map(blocks.unread.get, plan.baseline_days)), None)
        reason = f"{plan.site_file}: " + (f"baseline: needs {unread}" if unread else str(error))
    if plan.days:
        days = with_failed_days(plan.store.read_table("days"), plan.site.name, plan.days, reason)
        manifest.publish(plan.store, blocks.manifest({"days": days}))
    raise BaselineError(reason)


@stage
def simulate_training_set(blocks: StoredBlocks, baseline: StoredFrames[Baseline]) -> pl.DataFrame:
    """Simulate labelled leaks, unless the stored classifier has them."""
    plan = blocks.plan
    if current := recall(plan, Classifier, *baseline.stored.inputs):
        return current.frames.training_set
    return elsewhere(chain.simulate_training_set)(
        plan.site, blocks.of(plan.baseline_days), baseline.frames
    )


@stage
def train_knn(
    plan: SitePlan, baseline: StoredFrames[Baseline], training_set: pl.DataFrame
) -> StoredFrames[Classifier]:
    """Train the classifier, unless the stored one is current."""
    if current := recall(plan, Classifier, *baseline.stored.inputs):
        return current
    classifier = aside(chain.train_knn)(plan.site, baseline.frames, training_set)
    return remember(plan, classifier, *baseline.stored.inputs)


@stage
def detect(
    blocks: StoredBlocks, baseline: StoredFrames[Baseline], earlier: StoredDetection | None = None
) -> StoredDetection:
    """Go over the days from the first that changed, or on from an `earlier` part of this run."""

    def over(
        frame: pl.DataFrame, found: Sequence[Resolution], days: Sequence[date], state: pl.DataFrame
    ) -> Detection:
        site = blocks.plan.site
        detection = elsewhere(chain.detect)(
            site, frame, baseline.frames, found, days=days, resume=state
        )
        progress.advance("Diagnosing days", len(days))
        return detection

    detection = earlier or StoredDetection(blocks)
    progress.expect("Diagnosing days", 0 if earlier else detection.days_left)
    with detecting():
        detection.advance(blocks, over)
    return detection


@stage
def locate(
    baseline: StoredFrames[Baseline],
    classifier: StoredFrames[Classifier],
    detection: StoredDetection,
) -> tuple[StoredFrames[Location], Location]:
    """Return the leaks that detection has closed, which are placed only once, and all leaks."""
    plan, inputs = detection.blocks.plan, (*baseline.stored.inputs, *detection.closings)

    def located(snapshots: Any) -> Location:
        found = replace(detection.last, snapshots=snapshots)
        return elsewhere(chain.locate)(plan.site, baseline.frames, classifier.frames, found)

    closed = recall(plan, Location, *inputs)
    named = ["leak_id", "detected_at"]
    if closed and len(closed.frames.leaks.join(detection.last.alarms, named, "anti")):
        closed = None  # a leak's id has changed
    parts = [closed.frames if closed else located(detection.last.snapshots.clear())]
    left = inputs[len((closed or baseline).stored.inputs) :]
    parts += (located(plan.store.get_frame(name)) for name in left)
    if left or not closed:
        closed = remember(plan, Location.joined(*parts), *inputs)
    return closed, Location.joined(closed.frames, located(detection.last.latest_snapshots))


@stage
def associate(
    detection: StoredDetection, location: tuple[StoredFrames[Location], Location]
) -> Association:
    """Group the observations into leaks, which keep the ids that earlier runs gave them."""
    plan = detection.blocks.plan
    return chain.associate(plan.site, location[1], detection.resolutions, stored_register(plan))


@stage
def publish(
    baseline: StoredFrames[Baseline],
    classifier: StoredFrames[Classifier],
    detection: StoredDetection,
    location: tuple[StoredFrames[Location], Location],
    association: Association,
) -> SiteOutcome:
    """Replace all the site's tables at once."""
    blocks, plan, coverage = detection.blocks, detection.blocks.plan, detection.coverage()
    drawn = drawn_days(coverage, detection.last.alarms)
    evidence = detection.evidence(sorted({*drawn, *coverage["day"][-EVIDENCE_DAYS:]}))
    whole = replace(
        detection.last, coverage=coverage, evidence=evidence, balances=detection.balances()
    )
    frames = baseline.frames, classifier.frames, whole, location[1]
    tables = chain.publish(plan.site, blocks.of(drawn), *frames, association=association)
    tables["dropped"] = blocks.dropped()
    listed = blocks.manifest(tables, baseline, classifier, location[0])
    register = plan.store.put_frame(association.register)
    listed = replace(listed, register=register, balances=plan.store.put_frame(whole.balances))
    manifest.publish(plan.store, replace(listed, assessed=detection.by_day))
    summary = summarise(tables, plan.site) + summarise_dropped(tables["dropped"], [*blocks.fresh])
    lately = sum((Counter(blocks.by_day[day].dropped) for day in blocks.fresh), Counter[str]())
    warnings = [f"Warning: {text}" for text in plan.archive.warnings(lately, blocks.fresh)]
    # An archive that stores only changes holds a silent sensor's last value, which looks frozen.
    is_silent = pl.col("end").is_null() & pl.col("kind").is_in(["missing", "frozen"])
    hints = likely_successors(
        plan, tables["fault_spells"].filter(is_silent)["suspects"].list.first()
    )
    warnings += [f"Warning: {word_notes([hint], plan.site)}" for hint in hints]
    warnings += plan.archive.unused()
    if not plan.archive.site.baseline:
        warnings.append(
            "Warning: the site file has no [baseline], so the first day stands in; "
            "an older leak shows only if it exceeds the meters' accuracy."
        )
    outcome = SiteOutcome(plan.site.name, detection.days_changed, tuple(summary), blocks.errors)
    return outcome.with_warnings(warnings)


@stage
def report(
    store: Store, errors: Mapping[str, Sequence[str]], outcomes: Sequence[SiteOutcome] = ()
) -> None:
    """Redraw the pages of the sites whose tables or warnings changed, and the fleet's."""
    # An error that did not stop its site is shown as a warning.
    warnings = {one.site: one.errors + one.warnings for one in outcomes if one.summary}
    write_report(store, errors, warnings=warnings)
