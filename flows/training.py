"""The training flow."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner

from leakflow.flows import stages
from leakflow.flows.job import Job, load_sites
from leakflow.flows.running import WORKERS, Sealed, merged, reported, run_sites, submit_site
from leakflow.flows.stages import SiteOutcome
from leakflow.storage.manifest import CondensedDay


@task(name="train", cache_policy=NO_CACHE, persist_result=False)
def _train(sealed: Sealed, parts: Sequence[dict[date, CondensedDay]], force: bool) -> SiteOutcome:
    return stages.train(sealed.job, merged(parts), force)


@flow(name="training", task_runner=ThreadPoolTaskRunner[Any](WORKERS), persist_result=False)
def training(
    site_files: list[Path], out: str, force: bool = False, dask: str | None = None
) -> list[SiteOutcome]:
    """Calibrate each site and train its classifiers. `force` redoes current ones too."""

    def submit(job: Job) -> list[PrefectFuture[Any]]:
        return submit_site(job, job.baseline_days_to_condense(), _train, force)

    with reported():
        return run_sites(load_sites(site_files), out, submit, dask=dask)
