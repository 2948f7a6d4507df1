"""Trials through the real diagnosis, and the conditions that they run under."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.evaluation.batch import run_batch
from leakflow.tasks.evaluation.conditions import calibrated_conditions, default_conditions
from leakflow.tasks.evaluation.grid import batch_count, batch_trials
from leakflow.tasks.evaluation.tables import evaluation_tables
from leakflow.tasks.inference.problem import calibrations_of
from leakflow.tasks.simulation.archive import simulate
from support.sites import branched_table, gas_table, line_table, readings

GRID = TrialGrid(sizes=(1e-5, 0.05), positions=2, noise=(1.0,), runs=2)


def ticking():
    return itertools.count(0.0).__next__


@pytest.fixture(scope="module")
def conditions():
    return default_conditions(Site.model_validate(branched_table()))


@pytest.fixture(scope="module")
def results(conditions):
    return [run_batch(conditions, GRID, batch, ticking()) for batch in range(2)]


def test_large_leaks_are_found_and_placed_and_tiny_ones_missed(conditions, results):
    tables = evaluation_tables(conditions, GRID, results)
    methods = tables["evaluation_methods"].filter(noise_scale=1.0)
    assert methods.filter(leak_share=1e-5)["detected"].max() == 0
    large = {row["method"]: row for row in methods.filter(leak_share=0.05).to_dicts()}
    assert (large["fit"]["detected"], large["fit"]["false_alarms"]) == (4, 0)
    assert large["fit"]["delay_s"] < 1800
    assert large["fit"]["median_miss_m"] < 0.03 * 10_700
    assert abs(large["fit"]["size_bias_share"]) < 0.03
    assert large["knn"]["right_pipe_rate"] >= 0.75
    assert large["lienard"]["abstention_rate"] == 1
    assert large["steady"]["compute_s"] == 1  # one tick of the timer


def test_a_trial_gives_what_its_archive_gives_by_itself(conditions, results):
    trial = batch_trials(conditions, GRID, 0)[-1]
    frame = pl.concat(day.readings for day in simulate(conditions.site, trial.scenario))
    [alone] = chain.diagnose(conditions.site, frame)["leaks"].to_dicts()
    [fit] = [e for e in results[0].estimates if (e["trial"], e["method"]) == (trial.number, "fit")]
    assert (fit["pipe"], fit["position_m"]) == (
        alone["pipe"],
        pytest.approx(alone["position_m"], abs=1),
    )


def test_order_and_pickling_change_nothing(conditions, results):
    sent = pickle.dumps((conditions, GRID))
    again = pickle.dumps(run_batch(*pickle.loads(sent), 0, ticking()))
    assert max(len(sent), len(again)) < 20_000
    shuffled = evaluation_tables(conditions, GRID, [results[1], pickle.loads(again)])
    for name, table in evaluation_tables(conditions, GRID, results).items():
        assert table.equals(shuffled[name]), name


def test_the_grid_covers_the_pipes_by_length_and_grows_without_changing(conditions):
    def scenarios(grid):
        batches = range(batch_count(grid))
        return [t.scenario for b in batches for t in batch_trials(conditions, grid, b)]

    many = scenarios(TrialGrid(sizes=(0.01,), positions=10, noise=(2.0, 1.0), runs=50))
    assert all(
        s in many for s in scenarios(TrialGrid(sizes=(0.01,), positions=10, noise=(1.0,), runs=2))
    )
    assert not any(s.mismatches(conditions.site) for s in many)
    assert {s.errors.meter_noise for s in many} == {0.003, 0.006}
    pipes = [leak.pipe for s in many for leak in s.leaks]
    for name, pipe in conditions.site.pipes.items():
        assert pipes.count(name) / 1000 == pytest.approx(pipe.length_m / 10_700, abs=0.02)
    assert scenarios(TrialGrid(seed=1))[0].seed != scenarios(TrialGrid())[0].seed


def conditions_of(table, **scenario):
    site = Site.model_validate(table)
    frame = readings(table, duration_h=24, operations={"steps_per_day": 0}, **scenario)
    [calibration] = calibrations_of(chain.estimate_baseline(site, chain.ingest(site, frame)))
    return calibrated_conditions(site, [calibration])


@pytest.mark.parametrize(("interval_s", "simulated_s"), [(60, 60), (2, 10)])
def test_a_baseline_sets_the_conditions(interval_s, simulated_s):
    errors = {"meter_noise": 0.01, "pressure_noise": 0.004}
    found = conditions_of(
        line_table(),
        interval_s=interval_s,
        heads_m={"IN": 90},
        flows_kg_s={"OUT": 60},
        errors=errors,
    )
    assert found.scenario.interval_s == pytest.approx(simulated_s, rel=0.01)
    assert found.inflow_kg_s == pytest.approx(60, rel=0.03)
    assert found.scenario.heads_m == {"IN": pytest.approx(90, rel=0.01)}
    thinned = np.sqrt(interval_s / simulated_s)
    for name, share in errors.items():
        assert getattr(found.scenario.errors, name) == pytest.approx(share * thinned, rel=0.25)


def test_a_gas_line_is_evaluated_as_its_baseline_ran():
    errors = {"meter_noise": 0.004, "pressure_noise": 0.0008}
    found = conditions_of(
        gas_table(), pressures_bara={"IN": 60}, flows_kg_s={"OUT": 25}, errors=errors
    )
    assert found.scenario.pressures_bara == {"IN": pytest.approx(60, rel=0.01)}
    assert found.inflow_kg_s == pytest.approx(25, rel=0.05)
    for name, share in errors.items():
        assert getattr(found.scenario.errors, name) == pytest.approx(share, rel=0.25)
    grid = TrialGrid(sizes=(0.1,), positions=2, noise=(1.0,), runs=1)
    estimates = run_batch(found, grid, 0, ticking()).estimates
    assert "steady" not in {e["method"] for e in estimates}
    misses_m = [e["position_error_m"] for e in estimates if e["method"] == "fit"]
    assert misses_m == pytest.approx([0, 0], abs=0.1 * 80_000)


def test_trials_that_cannot_be_simulated_are_neither_found_nor_missed(conditions):
    starved = conditions.scenario.model_copy(update={"heads_m": {"IN": 31.0}})
    impossible = replace(conditions, scenario=starved)
    tables = evaluation_tables(impossible, GRID, [run_batch(impossible, GRID, 0, ticking())])
    trials = tables["evaluation_trials"]
    assert len(trials.filter(pl.col("detected").is_null(), pl.col("note").is_not_null())) == 5
    assert tables["evaluation_methods"]["leaks"].max() == 0
