"""`transient`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from leakflow.flows.commands.common import RESULTS, Out, run_flow

Tests = Annotated[list[Path], Parameter(name="TEST", help="Valve-test files.")]


def transient(tests: Tests, /, *, out: Out = RESULTS) -> int:
    """Find leaks from the echoes of a valve closure."""
    from leakflow.flows.valve_job import load_tests
    from leakflow.storage.store import Store

    Store.at(out).check()
    load_tests(tests)  # wrong files are refused before Prefect is even imported
    from leakflow.flows.transient import transient as flow

    return run_flow(lambda: flow(tests, out), out)
