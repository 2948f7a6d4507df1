"""The training flow."""

from pathlib import Path

from prefect import allow_failure, flow

from leakflow.flows import stages
from leakflow.flows.runtime.outcome import SiteOutcome
from leakflow.flows.runtime.run import Run, announced, stage, threads
from leakflow.flows.runtime.workers import WORKERS
from leakflow.schemas.stages import Baseline, Classifier
from leakflow.storage import manifest
from leakflow.storage.checkpoints import StoredBlocks, StoredFrames
from leakflow.storage.plan import Request
from leakflow.storage.site_files import load_sites
from leakflow.tasks.publishing.stage import learnt_tables
from leakflow.tasks.wording.training import summarise_training


@flow(name="training", task_runner=threads(5 * WORKERS), persist_result=False)
@announced
def training(
    site_files: list[Path], out: str, force: bool = False, dask: str | None = None
) -> list[SiteOutcome]:
    """Calibrate each site and train its classifiers. `force` redoes current ones too."""
    run = Run(load_sites(site_files), out, dask=dask)
    for plan in run.plans(Request(force=force, baselines_only=True)):
        blocks = allow_failure(run.submit(stages.ingest, plan))
        baseline = run.submit(stages.estimate_baseline, blocks)
        training_set = run.submit(stages.simulate_training_set, blocks, baseline)
        classifier = run.submit(stages.train_knn, plan, baseline, training_set)
        run.submit(publish, blocks, baseline, classifier)
    return run.finish(stages.report)


@stage
def publish(
    blocks: StoredBlocks, baseline: StoredFrames[Baseline], classifier: StoredFrames[Classifier]
) -> SiteOutcome:
    """Replace the tables on the baselines and classifiers."""
    site, tables = blocks.plan.site, learnt_tables(baseline.frames, classifier.frames)
    manifest.publish(blocks.plan.store, blocks.manifest(tables, baseline, classifier))
    trained = classifier.is_new and not classifier.frames.training_set.is_empty()
    summary = tuple(summarise_training(tables, site))
    return SiteOutcome(site.name, summary=summary, errors=blocks.errors, trained=trained)
