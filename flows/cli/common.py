"""What the commands share."""

import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

if TYPE_CHECKING:
    from leakflow.flows.runtime.outcome import SiteOutcome

RESULTS = "leakflow-results"
Out = Annotated[str, Parameter(help="The result store: a folder, or s3://BUCKET/PREFIX.")]
Sites = Annotated[list[Path], Parameter(name="SITE", help="Site files.")]
Dask = Annotated[
    str | None, Parameter(help="The address of a Dask scheduler, whose workers then do the work.")
]


@contextmanager
def checked_input(
    sites: Sequence[Path], out: str, needs_archive: bool = True, dask: str | None = None
) -> Iterator[None]:
    """Check the site files before the slow import of Prefect, while its server is starting."""
    from leakflow.flows.runtime.cluster import check_address
    from leakflow.flows.runtime.server_process import early_start

    check_address(dask)
    with early_start():
        from leakflow.storage.plan import checked
        from leakflow.storage.store import Store

        with checked(sites, Store.at(out), needs_archive):
            yield


def shell_word(path: Path | str) -> str:
    """Return a path as it must be typed in a command, in quotes if it needs them."""
    # Windows' shells do not know single quotes, and a backslash there is no escape.
    return subprocess.list2cmdline([path]) if sys.platform == "win32" else shlex.quote(str(path))


def run_flow(flow: Callable[[], Sequence["SiteOutcome"]], out: str, table: str = "leaks") -> int:
    """Run a flow with a server and progress bars, print its summary, and return the exit code."""
    from leakflow.flows.runtime import progress
    from leakflow.flows.runtime.outcome import RunFailed, print_outcomes
    from leakflow.flows.runtime.reporting import FLEET_PAGE
    from leakflow.flows.runtime.server import prefect_server

    print("Starting Prefect...", file=sys.stderr)
    with prefect_server(), progress.shown():
        try:
            outcomes = flow()
        except RunFailed as failure:
            outcomes = failure.outcomes
    print_outcomes(outcomes)
    print(f"The results are in {out}; `leakflow show {table} --out {shell_word(out)}` lists them.")
    print(f"The report is {out.rstrip('/')}/{FLEET_PAGE}")
    return int(any(outcome.errors for outcome in outcomes))
