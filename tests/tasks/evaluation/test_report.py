"""Scores, figures and words, on cases small enough to work by hand."""

import pytest

from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.site import Site
from leakflow.tasks.evaluation.batch import BatchResult
from leakflow.tasks.evaluation.conditions import default_conditions
from leakflow.tasks.evaluation.scoring import position_error_m
from leakflow.tasks.evaluation.tables import evaluation_tables
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.model.site_network import build_network
from leakflow.tasks.wording.evaluation import overall, summarise_evaluation
from support.sites import branched_table, line_table


@pytest.mark.parametrize(
    ("true", "found", "error_m"),
    [
        (Place(0, 0.2), Place(0, 0.6), 1000),
        (Place(0, 0.6), Place(0, 0.2), -1000),
        (Place(3, 0.5), Place(3, 0.75), -300),  # B2 is drawn towards the inlet
        (Place(1, 0.5), Place(3, 0.25), 750 + 3000 + 900),
        (Place(4, 0.1), Place(0, 0.8), -(250 + 3000 + 500)),
    ],
)
def test_a_miss_is_measured_along_the_pipes(true, found, error_m):
    network = build_network(Site.model_validate(branched_table()))
    assert position_error_m(network, 0, true, found) == pytest.approx(error_m)


def trial(number, share, **verdict):
    asked = {"site": "test", "trial": number, "run": 0, "noise_scale": 1.0, "leak_share": share}
    return asked | {"false_alarms": 0, "watched_h": 10.0} | verdict


def estimate(number, method, error_m=None, size=None, **more):
    row = {"site": "test", "trial": number, "method": method, "compute_s": 1.0}
    if error_m is not None:
        row |= {"pipe": "P1", "right_pipe": True, "position_error_m": error_m}
    return row | {"size_error_share": size} | more


@pytest.fixture(scope="module")
def tables():
    trials = (
        trial(0, 0.0, false_alarms=1),
        trial(1, 0.01, detected=False),
        trial(2, 0.01, detected=True, delay_s=6000.0),
        trial(3, 0.05, detected=True, delay_s=300.0, false_alarms=2),
        trial(4, 0.05, detected=True, delay_s=900.0),
        trial(5, 0.05, false_alarms=None, watched_h=None, note="no pressure"),
    )
    estimates = (
        estimate(2, "fit", -100.0, 0.01, covered=False),
        estimate(3, "fit", 20.0, 0.02, covered=True),
        estimate(4, "fit", 140.0, 0.03, covered=True),
        *(estimate(n, "coarse", 200.0 * n, 0.1 * n, compute_s=0.1) for n in (2, 3, 4)),
        estimate(2, "picky", note="Too small."),
        *(estimate(n, "picky", 1.0 * n, 0.001 * n) for n in (3, 4)),
        *(estimate(n, "unsuited", note="It needs a line.") for n in (2, 3, 4)),
    )
    conditions = default_conditions(Site.model_validate(line_table()))
    return evaluation_tables(conditions, TrialGrid(), [BatchResult(trials, estimates)])


def test_a_methods_figures(tables):
    fit = overall(tables["evaluation_methods"]).filter(method="fit").row(0, named=True)
    expected = {
        "leaks": 4,  # the trial that could not be run is neither found nor missed
        "detection_rate": 0.75,
        "delay_s": 900,
        "false_alarms": 1,
        "leak_free_h": 10,
        "extra_alarms": 2,
        "abstention_rate": 0,
        "position_bias_m": 20,
        "position_sd_m": 120,
        "median_miss_m": 100,
        "size_bias_share": 0.02,
        "size_sd_share": 0.01,
        "coverage": 2 / 3,
    }
    assert {key: fit[key] for key in expected} == pytest.approx(expected)


def test_figures_by_size_and_noise(tables):
    cell = tables["evaluation_methods"].filter(method="picky", leak_share=0.01, noise_scale=1.0)
    figures = cell.select("detection_rate", "abstention_rate", "position_bias_m", "note")
    assert figures.rows() == [(0.5, 1.0, None, "Too small.")]


def test_the_front_depends_on_the_criteria(tables):
    front = tables["evaluation_ranking"].filter(on_front=True)
    assert {*front.filter(criteria="precision")["method"]} == {"fit", "picky"}
    assert {*front.filter(criteria="precision_and_time")["method"]} == {"fit", "picky", "coarse"}
    assert "unsuited" not in tables["evaluation_ranking"]["method"]


def test_the_summary_does_not_trust_a_method_that_passes_over_hard_cases(tables):
    text = " ".join(summarise_evaluation(tables, Site.model_validate(line_table())))
    assert "kg/s" not in text  # the site's meters read a volume
    for words in (
        "come from simulation",
        "leaks from 5% (",
        "1/2 at 1%, 2/2 at 5%",
        "unsuited: placed no leak. It needs a line.",
        "Trust fit",
        "1 of the trials could not be run (no pressure)",
    ):
        assert words in text
