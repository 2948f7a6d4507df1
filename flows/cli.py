"""The `leakflow` command. Each command imports what it needs, so that help and `show` are quick."""

import os
import sys
from collections.abc import Callable, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import App, CycloptsError, Parameter

from leakflow import __version__
from leakflow.schemas.errors import InputError, LeakflowError

if TYPE_CHECKING:
    from leakflow.flows.stages import SiteOutcome

app = App(
    name="leakflow",
    help="Find and place leaks on pipelines from their sensor archives.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)

_RESULTS = "leakflow-results"
Out = Annotated[str, Parameter(help="The result store.")]
Sites = Annotated[list[Path], Parameter(name="SITE", help="Site files.")]


@app.command
def demo(*, out: Out = "leakflow-demo") -> int:
    """Simulate an example site with a leak, and diagnose it."""
    from leakflow.flows.demo import make_demo_site

    site_file, scenario = make_demo_site(Path(out) / "_demo-site")
    status = backfill([site_file], out=out)
    for leak in scenario.leaks:
        print(f"The simulated leak is on pipe {leak.pipe}, at {leak.position_m:,.0f} m.")
    print(f"Its site file is {site_file}.")
    return status


@app.command
def nightly(sites: Sites, /, *, day: date | None = None, out: Out = _RESULTS) -> int:
    """Diagnose each day up to --day that is unpublished or whose inputs changed.

    Parameters
    ----------
    day
        The last day, as YYYY-MM-DD. By default yesterday, by the site's clocks.
    """
    _check(sites, out)
    from leakflow.flows import monitoring

    return _run(lambda: monitoring.nightly(sites, out, day), out)


@app.command
def backfill(
    sites: Sites,
    /,
    *,
    first: Annotated[date | None, Parameter(name="--from")] = None,
    last: Annotated[date | None, Parameter(name="--to")] = None,
    force: bool = False,
    out: Out = _RESULTS,
) -> int:
    """Diagnose a range of days; by default the whole archive.

    Parameters
    ----------
    first
        The first day, as YYYY-MM-DD.
    last
        The last day.
    force
        Redo the days even if nothing changed.
    """
    if first and last and first > last:
        raise InputError(f"--from {first} comes after --to {last}; swap them")
    _check(sites, out)
    from leakflow.flows import monitoring

    return _run(lambda: monitoring.backfill(sites, out, first, last, force), out)


@app.command
def show(
    table: Literal["leaks", "estimates", "sensor_faults", "days"],
    /,
    *,
    style: Annotated[Literal["table", "json", "csv"], Parameter(name="--format")] = "table",
    out: Out = _RESULTS,
) -> int:
    """Print a published table as it stands now."""
    from leakflow.flows.show import as_csv, as_json, as_table
    from leakflow.storage.store import Store

    render = {"table": as_table, "json": as_json, "csv": as_csv}[style]
    print(render(Store.at(out).read_table(table)))
    return 0


def _check(sites: Sequence[Path], out: str) -> None:
    from leakflow.flows.job import check_sites
    from leakflow.storage.store import Store

    check_sites(sites, Store.at(out))


def _run(flow: Callable[[], Sequence["SiteOutcome"]], out: str) -> int:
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
        print(f"{printable(outcome.site)}: {done if outcome.summary else 'FAILED, not assessed'}")
        for line in outcome.summary:
            print(f"  {printable(line)}")
        for error in outcome.errors:
            print(f"error: {printable(outcome.site)}: {error}", file=sys.stderr)
    print(f"The results are in {out}; `leakflow show leaks --out {out}` lists them.")
    return int(any(outcome.errors for outcome in outcomes))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command: 0 if the work was done, 1 if a site failed, 2 for bad usage or input."""
    # The matrices are small: threads of the linear algebra library only slow them down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not os.environ.get("LEAKFLOW_DEBUG"):
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    try:
        return int(app(arguments, exit_on_error=False) or 0)
    except CycloptsError:
        return 2
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (LeakflowError, OSError) as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("Interrupted. What was published stands; run again to finish.", file=sys.stderr)
        return 130
