"""The stages as public functions of frames, and `diagnose`, which chains them in memory."""

from collections.abc import Collection, Sequence

import polars as pl

from leakflow.schemas.errors import InputError
from leakflow.schemas.resolution import Resolution
from leakflow.schemas.site import Site
from leakflow.schemas.size_limits import size_problems
from leakflow.schemas.stages import Association, Baseline, Classifier, Detection, Location
from leakflow.tasks.association.stage import associate
from leakflow.tasks.baseline.stage import estimate_baseline as calibrate_site
from leakflow.tasks.detection.stage import detect
from leakflow.tasks.inference.voting import Estimator
from leakflow.tasks.ingest.stage import ingest, tidied
from leakflow.tasks.localization.rows import Lap
from leakflow.tasks.localization.stage import locate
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


def estimate_baseline(site: Site, blocks: pl.DataFrame) -> Baseline:
    """Calibrate friction, sensor errors and noise on each of the site's leak-free periods.

    A site that names none is given its first 24 hours. Raises BaselineError if a period is
    unusable, and InputError if the site is a main that is too large to model.
    """
    if problems := [*size_problems(site)]:
        raise InputError("\n".join(problems))
    return calibrate_site(site, blocks)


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
    estimator: Estimator | None = None,
) -> dict[str, pl.DataFrame]:
    """Return the tables that a nightly run would publish for these readings.

    `readings` are as for `ingest`, and `methods`, `lap` and `estimator` as for `locate`. A
    `baseline` and `classifier` that are at hand are not made again.
    """
    readings = tidied(site, readings)
    site = site.with_baseline(readings[0, 0])
    blocks = ingest(site, readings)
    baseline = baseline or estimate_baseline(site, blocks)
    if classifier is None and (methods is None or "knn" in methods):
        training_set = simulate_training_set(site, blocks, baseline)
        classifier = train_knn(site, baseline, training_set, estimator=estimator)
    detection = detect(site, blocks, baseline, resolutions)
    lap("detect")
    location = locate(
        site, baseline, classifier, detection, methods=methods, lap=lap, estimator=estimator
    )
    association = associate(site, location, resolutions)
    return publish(site, blocks, baseline, classifier, detection, location, association=association)
