"""`serve`."""

import re
import signal
import sys
from contextlib import suppress
from datetime import UTC, datetime

from leakflow.flows.cli.common import RESULTS, Dask, Out, Sites
from leakflow.schemas.errors import InputError


def serve(
    sites: Sites,
    /,
    *,
    cron: str = "0 4 * * *",
    port: int = 4200,
    name: str | None = None,
    dask: Dask = None,
    out: Out = RESULTS,
) -> int:
    """Keep the nightly run going, and offer backfills and training in Prefect's UI.

    Parameters
    ----------
    cron
        When the nightly run starts, by each site's clocks.
    port
        Of the Prefect server on loopback that is started if none is configured.
    name
        Of the deployments. By default it is made from --out.
    """
    if not 0 < port < 65_536:
        raise InputError(f"--port {port}: give a number from 1 to 65535")
    if name is not None and not re.fullmatch(r"\w[\w.-]{0,79}", name):
        raise InputError("--name: use up to 80 letters, digits, dots and hyphens")
    from leakflow.flows.runtime import cluster, serving
    from leakflow.flows.runtime.server import standing_server
    from leakflow.storage.store import Store

    cluster.check_address(dask)
    serving.last_slot(cron, "UTC", datetime.now(UTC))
    out = cluster.absolute_store(out)
    name = name or serving.default_name(out)
    zones, problems = serving.sites_by_zone([path.absolute() for path in sites], Store.at(out))
    for line in "\n".join(problems).splitlines():
        print(f"warning: {line}", file=sys.stderr)
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    print("Starting Prefect...", file=sys.stderr)
    with suppress(KeyboardInterrupt), standing_server(name, port) as page:
        deployments = serving.register(name, zones, out, cron, dask)
        for deployment in deployments:
            print(f"Serving {deployment.flow_name}/{deployment.name}")
        print(f"The nightly run starts at '{cron}'. Prefect's UI is at {page}", flush=True)
        serving.run_deployments(deployments)
    print("Stopped. The next start catches up.", file=sys.stderr)
    return 0
