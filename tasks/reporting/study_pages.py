"""The pages on what simulation says of a site: its classifier, and its evaluation."""

from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.reporting.sections import PageSection, number_cell, table_of
from leakflow.tasks.reporting.study_figures import (
    confusion_picture,
    detection_picture,
    replay_picture,
)
from leakflow.tasks.wording.evaluation import (
    duration,
    overall,
    summarise_evaluation,
    summarise_replay,
)
from leakflow.tasks.wording.results import local_time
from leakflow.tasks.wording.site_units import flow_in_site_units
from leakflow.tasks.wording.training import summarise_training

_RANKING_CAPTION = (
    "Each criterion is scaled from 0 for the worst method to 1 for the best. GOL is a method's "
    "lowest score, and AOI its mean score. DRA is its distance from a perfect score, so less is "
    "better. A method is on the Pareto front if no other beats it without losing on some criterion."
)


def training_sections(results: SiteResults) -> list[PageSection]:
    """Return the page on the latest classifier."""
    trained = [row for row in results.rows("classifiers") if row["neighbours"]]
    own = {"baseline_start": trained[-1]["baseline_start"]}
    cells = results.rows("classifier_confusion", **own)
    # A stretch of many short pipes is one class, under the name of its middle pipe.
    named = {cell[column] for cell in cells for column in ("pipe", "predicted")}
    classes = [pipe for pipe in results.site.pipes if pipe in named]
    noun = "group" if results.site.is_district else "pipe"
    confusion = confusion_picture(cells, classes, noun)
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
            f"Which {noun} is named",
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
            [table_of([" Leak", " Times the site's noise", f" Right {noun}"], sizes)],
        ),
    ]


def _within(row: Row) -> str:
    return f", {row['section']}" if row.get("section") else ""


def evaluation_sections(results: SiteResults) -> list[PageSection]:
    """Return the page on the site's evaluations: on its own history, and in simulation."""
    replayed = _replay_sections(results) if results.rows("replay_setup") else []
    return replayed + (_simulated_sections(results) if results.rows("evaluation_setup") else [])


def _replay_sections(results: SiteResults) -> list[PageSection]:
    site = results.site
    sizes = [
        (
            f"{100 * row['leak_share']:g}%" if row["leak_share"] else "All",
            f"{row['detected']} of {row['leaks']}",
            row["delay_s"] and duration(row["delay_s"]),
            number_cell(row["size_miss_share"], ".1%"),
            *(
                number_cell(row[key], ",.0f")
                for key in ("median_miss_m", "p90_miss_m", "interval_m")
            ),
            number_cell(row["coverage"], ".0%"),
        )
        for row in results.rows("replay_sizes")
    ]
    headings = ["Leak", " Found", " Delay", " Size miss", " Median miss [m]", " 9 in 10 [m]"]
    alarms = [
        (
            local_time(row["onset"], site),
            local_time(row["ended_at"], site) if row["ended_at"] else "running",
            flow_in_site_units(row["rate_kg_s"], site),
            row["resolution"],
        )
        for row in results.rows("replay_alarms")
    ]
    parts = [
        *summarise_replay(results.tables, site, by_size=False),
        table_of([*headings, " Interval [m]", " Interval holds"], sizes),
        replay_picture(results.tables["replay_trials"], site),
    ]
    recorded = table_of(["Onset", "End", " Rate", "Verdict"], alarms)
    return [PageSection("On its own history", parts)] + (
        [PageSection("Alarms as recorded", [recorded])] if recorded else []
    )


def _simulated_sections(results: SiteResults) -> list[PageSection]:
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
            [*summarise_evaluation(results.tables, results.site), detection_picture(methods)],
        ),
        PageSection(
            "The methods",
            [
                table_of(headings, rows),
                table_of(
                    ["Criteria", "Method", "On the Pareto front", " GOL", " AOI", " DRA"],
                    ranking,
                    _RANKING_CAPTION,
                ),
            ],
        ),
    ]
