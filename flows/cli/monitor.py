"""`demo`, `nightly`, `backfill`, `train` and `transient`."""

import os
from contextlib import ExitStack
from datetime import date
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from leakflow.flows.cli.common import RESULTS, Dask, Out, Sites, checked_input, run_flow
from leakflow.schemas.errors import InputError, LeakflowError, check_period


def demo(
    *, example: Literal["main", "gas", "district"] = "main", out: Out = "leakflow-demo"
) -> int:
    """Simulate an example site with a leak, and diagnose it.

    Parameters
    ----------
    example
        A water main, a gas line, or a district of streets with pressure loggers.
    """
    from leakflow.flows.runtime.server_process import early_start

    with early_start():
        from leakflow.flows.cli.simulation import make_demo_site

        site_file, scenario = make_demo_site(out, example)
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
    from leakflow.flows.runtime.destinations import DEFAULT_VARIABLE
    from leakflow.storage.store import Store

    store, status = Store.at(out), 0
    with ExitStack() as stack:
        # A scheduled run has nobody to read an error. So after a failed check the flow runs all the
        # same: it meets the problem again, sends an alert, and diagnoses the other sites. Only a
        # first try by hand, with one wrong site file and nowhere to send alerts, stops here.
        try:
            stack.enter_context(checked_input(sites, out))
        except (LeakflowError, OSError) as error:
            is_first_try = isinstance(error, InputError) and not store.check()
            if is_first_try and len(sites) == 1 and not os.environ.get(DEFAULT_VARIABLE):
                raise
            status = 2 if isinstance(error, InputError) else 1
        from leakflow.flows import monitoring
        from leakflow.flows.runtime.alerts import AlertScope, tell_that_nothing_ran
        from leakflow.flows.runtime.server import PrefectUnusable

        try:
            return max(status, run_flow(lambda: monitoring.nightly(sites, out, day), out))
        except PrefectUnusable as error:
            scope = AlertScope(is_nightly=True, day=day, has_server=False)
            tell_that_nothing_ran(sites, str(error), scope)
            raise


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
    check_period(first, last)
    with checked_input(sites, out, dask=dask):
        from leakflow.flows import monitoring

        return run_flow(lambda: monitoring.backfill(sites, out, first, last, force, dask), out)


def train(sites: Sites, /, *, force: bool = False, dask: Dask = None, out: Out = RESULTS) -> int:
    """Simulate labelled leaks on each calibrated site, and train the k-NN classifier on them.

    Parameters
    ----------
    force
        Train again even if nothing changed.
    """
    with checked_input(sites, out, dask=dask):
        from leakflow.flows.training import training

        return run_flow(lambda: training(sites, out, force, dask), out, "classifiers")


Tests = Annotated[list[Path], Parameter(name="TEST", help="Valve-test files.")]


def transient(tests: Tests, /, *, out: Out = RESULTS) -> int:
    """Find leaks from the echoes of a valve closure."""
    from leakflow.storage.store import Store
    from leakflow.storage.valve_tests import load_tests

    Store.at(out).check()
    load_tests(tests)  # refuses wrong files before the slow import of Prefect
    from leakflow.flows.transient import transient as flow

    return run_flow(lambda: flow(tests, out), out)
