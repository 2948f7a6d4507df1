"""`serve` and `test-alert`."""

import re
import signal
import sys
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from leakflow.flows.cli.common import RESULTS, Dask, Out, Sites
from leakflow.flows.runtime.outcome import printable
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
        The port of the Prefect server that is started on loopback if none is configured.
    name
        The name of the deployments. By default it is made from --out.
    """
    if not 0 < port < 65_536:
        raise InputError(f"--port {port}: give a number from 1 to 65535")
    if name is not None and not re.fullmatch(r"\w[\w.-]{0,79}", name):
        raise InputError("--name: use up to 80 letters, digits, dots and hyphens")
    from leakflow.flows.runtime import cluster, serving
    from leakflow.flows.runtime.server import standing_server
    from leakflow.storage.store import Store

    cluster.check_address(dask)
    serving.last_slot(cron, "UTC", datetime.now(UTC))  # refuses a wrong --cron
    out = cluster.absolute_store(out)
    name = name or serving.default_name(out)
    zones, problems = serving.sites_by_zone([path.absolute() for path in sites], Store.at(out))
    for line in "\n".join(problems).splitlines():
        print(f"warning: {printable(line)}", file=sys.stderr)
    # Windows stops a service with SIGBREAK.
    for stop in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGINT)):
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


def test_alert(
    *sites: Annotated[Path, Parameter(name="SITE", help="Site files, for their own destinations.")],
) -> int:
    """Send a test message to every destination of alerts, and say which took it."""
    from leakflow.flows.runtime.destinations import DEFAULT_VARIABLE, destinations_of
    from leakflow.storage.site_files import load_sites

    status, loaded = 0, load_sites(sites, needs_archive=False)
    for site in loaded.values() if loaded else [None]:
        name = site.name if site else "leakflow"
        destinations, problems = destinations_of(site)
        if not destinations and not problems:
            problems = [f"alerts go nowhere; set {DEFAULT_VARIABLE} to one or more Apprise URLs"]
        for destination in destinations:
            if destination.send(name, "test", "This is a test of leakflow's alerts, not a leak."):
                print(f"{printable(name)}: sent to {destination.label}")
            else:
                problems.append(f"{destination.label} did not take it; check the URL and network")
        for problem in problems:
            print(f"error: {printable(name)}: {problem}", file=sys.stderr)
            status = 1
    return status
