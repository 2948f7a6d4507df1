"""Commands on published results."""

from typing import Annotated, Literal

from cyclopts import Parameter

from leakflow.flows.commands.common import RESULTS, Out

Table = Literal[
    "leaks",
    "estimates",
    "estimate_details",
    "sensor_faults",
    "days",
    "evidence",
    "dropped",
    "valve_tests",
    "valve_signals",
    "classifiers",
    "training_set",
    "classifier_accuracy",
    "classifier_confusion",
    "classifier_metrics",
    "confusable_pipes",
    "evaluation_setup",
    "evaluation_trials",
    "evaluation_estimates",
    "evaluation_methods",
    "evaluation_ranking",
]


def show(
    table: Table,
    /,
    *,
    style: Annotated[Literal["table", "json", "csv"], Parameter(name="--format")] = "table",
    out: Out = RESULTS,
) -> int:
    """Print a published table as it stands now."""
    from leakflow.flows.show import as_csv, as_json, as_table
    from leakflow.storage.store import Store

    render = {"table": as_table, "json": as_json, "csv": as_csv}[style]
    print(render(Store.at(out).read_table(table)))
    return 0
