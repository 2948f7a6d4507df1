"""What the commands share."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

if TYPE_CHECKING:
    from leakflow.flows.stages import SiteOutcome

RESULTS = "leakflow-results"
Out = Annotated[str, Parameter(help="The result store.")]
Sites = Annotated[list[Path], Parameter(name="SITE", help="Site files.")]


def check_input(sites: Sequence[Path], out: str, needs_archive: bool = True) -> None:
    """Refuse wrong site files before Prefect is even imported."""
    from leakflow.flows.job import check_sites
    from leakflow.storage.store import Store

    check_sites(sites, Store.at(out), needs_archive)


def run_flow(flow: Callable[[], Sequence["SiteOutcome"]], out: str, table: str = "leaks") -> int:
    """Run a flow with a server and progress bars, print its summary, and return the exit code."""
    from leakflow.flows import progress
    from leakflow.flows.monitoring import RunFailed
    from leakflow.flows.server import prefect_server
    from leakflow.flows.show import printable

    print("Starting Prefect...", file=sys.stderr)
    with prefect_server(), progress.shown():
        try:
            outcomes = flow()
        except RunFailed as failure:
            outcomes = failure.outcomes
    for outcome in outcomes:
        count = outcome.days_diagnosed
        done = f"{count} day{'s' * (count != 1)} diagnosed" if count else "up to date"
        done = "trained" if outcome.trained and not count else done
        done = f"{outcome.trials} simulated trials" if outcome.trials else done
        if outcome.tests:
            done = f"{outcome.tests} valve test{'s' * (outcome.tests != 1)} diagnosed"
        print(f"{printable(outcome.site)}: {done if outcome.summary else 'FAILED, not assessed'}")
        for line in outcome.summary:
            print(f"  {printable(line)}")
        for error in outcome.errors:
            print(f"error: {printable(outcome.site)}: {error}", file=sys.stderr)
    print(f"The results are in {out}; `leakflow show {table} --out {out}` lists them.")
    return int(any(outcome.errors for outcome in outcomes))
