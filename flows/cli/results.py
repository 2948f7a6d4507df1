"""Commands on published results."""

from datetime import date
from typing import Annotated, Literal

from cyclopts import Parameter

from leakflow.flows.cli.common import RESULTS, Out
from leakflow.flows.runtime.outcome import printable
from leakflow.schemas.verdict import Verdict

First = Annotated[date | None, Parameter(name="--from", help="The first day, as YYYY-MM-DD.")]
Last = Annotated[date | None, Parameter(name="--to", help="The last day, which is included.")]
Table = Literal[
    "leaks",
    "leak_openings",
    "search_areas",
    "estimates",
    "estimate_details",
    "sensor_faults",
    "fault_spells",
    "friction",
    "days",
    "balances",
    "evidence",
    "history",
    "head_profile",
    "contents",
    "shut_in",
    "baselines",
    "baseline_sensors",
    "dropped",
    "valve_tests",
    "valve_signals",
    "classifiers",
    "training_set",
    "classifier_accuracy",
    "classifier_confusion",
    "classifier_metrics",
    "confusable_pipes",
    "pipe_groups",
    "evaluation_setup",
    "evaluation_trials",
    "evaluation_estimates",
    "evaluation_methods",
    "evaluation_ranking",
    "replay_setup",
    "replay_alarms",
    "replay_trials",
    "replay_sizes",
]


def show(
    table: Table,
    /,
    *,
    style: Annotated[Literal["table", "json", "csv"], Parameter(name="--format")] = "table",
    sites: Annotated[
        tuple[str, ...], Parameter(name="--site", help="A site's name; repeat it for several.")
    ] = (),
    first: First = None,
    last: Last = None,
    out: Out = RESULTS,
) -> int:
    """Print a published table as it stands now, for all sites and days or for some."""
    from leakflow.flows.cli.formats import as_csv, as_json, as_table
    from leakflow.storage.selection import read_selection
    from leakflow.storage.store import Store

    render = {"table": as_table, "json": as_json, "csv": as_csv}[style]
    print(render(read_selection(Store.at(out), table, sites, first, last)))
    return 0


def resolve(
    leak_id: str,
    /,
    *,
    verdict: Annotated[Verdict, Parameter(name="--as")],
    position_m: float | None = None,
    pipe: str | None = None,
    note: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    out: Out = RESULTS,
) -> int:
    """Record what was found on site. It survives every rerun, and the model uses it.

    Parameters
    ----------
    leak_id
        As `leakflow show leaks` lists it.
    verdict
        What was found.
    position_m
        Where it was found, in metres from the pipe's `from` node.
    pipe
        The pipe, if it is not the one estimated.
    note
        Any text.
    """
    from leakflow.flows.cli import resolving
    from leakflow.flows.runtime.reporting import write_report
    from leakflow.storage.store import Store

    resolving.resolve(out, leak_id, verdict, pipe=pipe, position_m=position_m, note=note)
    write_report(Store.at(out))
    print(f"{printable(leak_id)} is marked as {verdict}. The next run uses that.")
    return 0


def report(*, first: First = None, last: Last = None, out: Out = RESULTS) -> int:
    """Rebuild the report from the store; with --from or --to, write a period's account instead."""
    from leakflow.flows.cli.period import write_period_report
    from leakflow.flows.runtime import progress
    from leakflow.flows.runtime.reporting import FLEET_PAGE, write_report
    from leakflow.storage.store import Store

    store = Store.at(out)
    if first or last:
        return write_period_report(store, first, last)
    store.require()
    with progress.shown():
        write_report(store, force=True)
    print(f"The report is {store.root}/{FLEET_PAGE}")
    return 0
