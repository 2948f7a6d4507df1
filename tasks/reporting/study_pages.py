"""The pages on what simulation says of a site: its classifier, and its evaluation."""

from leakflow.tasks.reporting.method_figures import (
    confusion_picture,
    detection_picture,
)
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.reporting.sections import PageSection, number_cell, table_of
from leakflow.tasks.wording.evaluation import overall, summarise_evaluation
from leakflow.tasks.wording.training import summarise_training


def training_sections(results: SiteResults) -> list[PageSection]:
    """Return the page on the latest classifier."""
    trained = [row for row in results.rows("classifiers") if row["neighbours"]]
    own = {"baseline_start": trained[-1]["baseline_start"]}
    confusion = confusion_picture(
        results.rows("classifier_confusion", **own), list(results.site.pipes)
    )
    sizes = [
        (
            f"{row['leak_share']:.1%}{_within(row)}",
            f"{row['noise_scale']:g}",
            f"{row['accuracy']:.1%}",
        )
        for row in results.rows("classifier_accuracy", **own)
    ]
    metrics = [
        (
            row["metric"] + _within(row),
            str(row["neighbours"]),
            f"{row['cross_validated']:.1%}",
            f"{row['held_out']:.1%}",
        )
        for row in results.rows("classifier_metrics", **own)
    ]
    return [
        PageSection(
            "Which pipe is named",
            [
                *summarise_training(results.tables, results.site),
                confusion,
            ],
        ),
        PageSection(
            "Distance metrics",
            [table_of(["Metric", " Neighbours", " Cross-validated", " Held out"], metrics)],
        ),
        PageSection(
            "By size and noise",
            [table_of([" Leak", " Times the site's noise", " Right pipe"], sizes)],
        ),
    ]


def _within(row: Row) -> str:
    return f", {row['section']}" if row.get("section") else ""


def evaluation_sections(results: SiteResults) -> list[PageSection]:
    """Return the page on the site's evaluation."""
    methods = results.tables["evaluation_methods"]
    rows = [
        (
            row["method"],
            number_cell(row["abstention_rate"], ".0%"),
            number_cell(row["right_pipe_rate"], ".0%"),
            number_cell(row["median_miss_m"], ",.1f"),
            number_cell(row["size_bias_share"], "+.1%"),
            number_cell(row["size_sd_share"], ".1%"),
            number_cell(row["coverage"], ".0%"),
        )
        for row in overall(methods).to_dicts()
    ]
    headings = [
        "Method",
        " Abstains",
        " Right pipe",
        " Median miss [m]",
        " Size bias",
        " Size scatter",
        " Interval holds",
    ]
    ranking = [
        (
            row["criteria"],
            row["method"],
            "yes" if row["on_front"] else "no",
            *(number_cell(row[key], ".2f") for key in ("gol", "aoi", "dra")),
        )
        for row in results.rows("evaluation_ranking")
    ]
    return [
        PageSection(
            "What it can detect",
            [*summarise_evaluation(results.tables), detection_picture(methods)],
        ),
        PageSection(
            "The methods",
            [
                table_of(headings, rows),
                table_of(
                    ["Criteria", "Method", "On the Pareto front", " GOL", " AOI", " DRA"], ranking
                ),
            ],
        ),
    ]
