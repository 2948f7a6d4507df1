"""The stages as public functions of frames, and `diagnose`, which chains them in memory."""

from collections.abc import Collection, Sequence

import polars as pl

from leakflow.schemas.resolution import Resolution
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Association, Baseline, Classifier, Detection, Location
from leakflow.tasks.association.stage import associate
from leakflow.tasks.baseline.stage import estimate_baseline
from leakflow.tasks.detection.stage import detect
from leakflow.tasks.ingest.stage import ingest, tidied
from leakflow.tasks.localization.stage import Lap, locate
from leakflow.tasks.publishing.stage import publish as publish_tables
from leakflow.tasks.reporting.stage import report
from leakflow.tasks.training.stage import simulate_training_set, train_knn

__all__ = [
    "associate",
    "detect",
    "diagnose",
    "estimate_baseline",
    "ingest",
    "locate",
    "publish",
    "report",
    "simulate_training_set",
    "train_knn",
]


def publish(
    site: Site,
    blocks: pl.DataFrame,
    baseline: Baseline,
    classifier: Classifier | None,
    detection: Detection,
    location: Location,
    resolutions: Sequence[Resolution] = (),
    *,
    association: Association | None = None,
) -> dict[str, pl.DataFrame]:
    """Return the site's part of each table, by name. Only the latest days' blocks are needed.

    Without an `association`, it first calls `associate` on the location and the resolutions.
    """
    association = association or associate(site, location, resolutions)
    return publish_tables(site, blocks, baseline, classifier, detection, location, association)


def diagnose(
    site: Site,
    readings: pl.DataFrame,
    resolutions: Sequence[Resolution] = (),
    *,
    methods: Collection[str] | None = None,
    baseline: Baseline | None = None,
    classifier: Classifier | None = None,
    lap: Lap = lambda _: None,
) -> dict[str, pl.DataFrame]:
    """Return the tables that a nightly run would publish for these readings.

    `readings` are as for `ingest`, and `methods` and `lap` as for `locate`. A `baseline` and
    `classifier` that are at hand are not made again.
    """
    readings = tidied(site, readings)
    site = site.with_baseline(readings[0, 0])
    blocks = ingest(site, readings)
    baseline = baseline or estimate_baseline(site, blocks)
    if classifier is None and (methods is None or "knn" in methods):
        classifier = train_knn(site, baseline, simulate_training_set(site, blocks, baseline))
    detection = detect(site, blocks, baseline, resolutions)
    lap("detect")
    location = locate(site, baseline, classifier, detection, methods=methods, lap=lap)
    association = associate(site, location, resolutions)
    return publish(site, blocks, baseline, classifier, detection, location, association=association)
