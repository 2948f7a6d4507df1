"""`demo`, `nightly` and `backfill`."""

from datetime import date
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from leakflow.flows.commands.common import RESULTS, Dask, Out, Sites, check_input, run_flow
from leakflow.schemas.errors import InputError


def demo(*, out: Out = "leakflow-demo") -> int:
    """Simulate an example site with a leak, and diagnose it."""
    from leakflow.flows.demo import make_demo_site

    site_file, scenario = make_demo_site(Path(out) / "_demo-site")
    status = backfill([site_file], out=out)
    for leak in scenario.leaks:
        print(f"The simulated leak is on pipe {leak.pipe}, at {leak.position_m:,.0f} m.")
    print(f"Its site file is {site_file}.")
    return status


def nightly(sites: Sites, /, *, day: date | None = None, out: Out = RESULTS) -> int:
    """Diagnose each day up to --day that is unpublished or whose inputs changed.

    Parameters
    ----------
    day
        The last day, as YYYY-MM-DD. By default yesterday, by the site's clocks.
    """
    check_input(sites, out)
    from leakflow.flows import monitoring

    return run_flow(lambda: monitoring.nightly(sites, out, day), out)


def backfill(
    sites: Sites,
    /,
    *,
    first: Annotated[date | None, Parameter(name="--from")] = None,
    last: Annotated[date | None, Parameter(name="--to")] = None,
    force: bool = False,
    dask: Dask = None,
    out: Out = RESULTS,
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
    check_input(sites, out, dask=dask)
    from leakflow.flows import monitoring

    return run_flow(lambda: monitoring.backfill(sites, out, first, last, force, dask), out)
