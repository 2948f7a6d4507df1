"""The deployments of `leakflow serve`, and the loop that runs them."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import prefect
from cronsim import CronSim, CronSimError
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import DeploymentFilter, DeploymentFilterTags
from prefect.deployments.runner import RunnerDeployment
from prefect.schedules import Cron
from prefect.states import Scheduled
from prefect.types.entrypoint import EntrypointType

from leakflow.flows.monitoring import backfill, nightly
from leakflow.flows.runtime.alerts import last_good_sites
from leakflow.flows.training import training
from leakflow.schemas.errors import InputError, LeakflowError
from leakflow.storage.digests import fingerprint
from leakflow.storage.plan import checked
from leakflow.storage.site_files import load_each
from leakflow.storage.store import Store


def default_name(out: str) -> str:
    """Return a name for the deployments that no other store's will have."""
    folder = re.sub(r"[^\w.-]+", "-", out.rstrip("/").rpartition("/")[2])[:40]
    return f"{folder}-{fingerprint(out)[:6]}"


def last_slot(cron: str, zone: str, now: datetime) -> datetime:
    """Return the latest time at which the schedule was due."""
    try:
        if len(cron.split()) == 5:
            return next(CronSim(cron, now.astimezone(ZoneInfo(zone)), reverse=True)).astimezone(UTC)
    except (CronSimError, StopIteration):
        pass
    raise InputError(
        f"--cron '{cron}': not a schedule; give minute, hour, day, month and weekday, "
        "such as '30 4 * * *'"
    )


def sites_by_zone(
    site_files: Sequence[Path], store: Store
) -> tuple[dict[str, list[Path]], list[str]]:
    """Return the files of each time zone, and what is wrong in those that once ran.

    Those are served all the same, so that a restart does not end the other sites' nights.
    A wrong file that has never run is refused.
    """
    store.check()
    sites, problems = load_each(site_files)
    known = last_good_sites(site_files, store)
    if refused := [problem for path, problem in problems.items() if path not in known]:
        raise InputError("\n".join(refused))
    with checked([path for path in sites if path not in known], store):
        zones: dict[str, list[Path]] = {}
    for path in dict.fromkeys(site_files):
        zones.setdefault((sites.get(path) or known[path]).timezone, []).append(path)
    return zones, list(problems.values())


def register(
    name: str, zones: Mapping[str, Sequence[Path]], out: str, cron: str, dask: str | None = None
) -> list[RunnerDeployment]:
    """Put the deployments on the server, with a run for each zone's latest night."""
    tag = f"leakflow:{name}"

    def deployment(flow: Any, title: str, files: Sequence[Path], **more: Any) -> RunnerDeployment:
        parameters = {"site_files": [str(path) for path in files], "out": out}
        made: RunnerDeployment = flow.to_deployment(
            title,
            parameters=parameters | ({"dask": dask} if dask and flow is not nightly else {}),
            tags=[tag],
            entrypoint_type=EntrypointType.MODULE_PATH,
            **more,
        )
        return made

    everything = [path for files in zones.values() for path in files]
    nights = {
        zone: deployment(
            nightly, f"{name}-{zone.replace('/', '-')}", files, schedule=Cron(cron, timezone=zone)
        )
        for zone, files in zones.items()
    }
    others = [deployment(flow, name, everything) for flow in (backfill, training)]
    night_ids = {zone: _apply(made) for zone, made in nights.items()}
    current = {*night_ids.values(), *map(_apply, others)}
    with get_client(sync_client=True) as client:
        ours = DeploymentFilter(tags=DeploymentFilterTags(all_=[tag]))
        for old in client.read_deployments(deployment_filter=ours):
            if old.id not in current:  # of a zone that no site is in any more
                client.delete_deployment(old.id)
        for zone, identifier in night_ids.items():
            # Dated by the schedule: before tonight's slot, yesterday's export may not be there.
            missed: Any = Scheduled(scheduled_time=last_slot(cron, zone, datetime.now(UTC)))
            client.create_flow_run_from_deployment(identifier, state=missed, tags=["catch-up"])
    return [*nights.values(), *others]


def _apply(deployment: RunnerDeployment) -> UUID:
    identifier = deployment.apply()
    assert isinstance(identifier, UUID)
    return identifier


def run_deployments(deployments: Sequence[RunnerDeployment]) -> None:
    """Start each run as it falls due, until SIGINT or SIGTERM."""
    try:
        # Left unpaused, the schedules show a stopped service as late runs.
        prefect.serve(*deployments, pause_on_shutdown=False, print_starting_message=False)
    except Exception as error:
        raise LeakflowError(
            f"lost the Prefect server ({type(error).__name__}); "
            "start `leakflow serve` again, and it catches up"
        ) from error
