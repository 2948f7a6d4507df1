"""Trials and replays of a district, with loggers and from its inlet meter alone."""

import time
from datetime import UTC, datetime
from importlib import resources

import polars as pl
import pytest

from leakflow.schemas.calendar import local_days
from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.scenario import Errors, Scenario
from leakflow.schemas.site import Site
from leakflow.storage.toml_files import load_toml
from leakflow.tasks import chain
from leakflow.tasks.evaluation.batch import run_batch
from leakflow.tasks.evaluation.district_conditions import (
    calibrated_district_conditions,
    default_district_conditions,
)
from leakflow.tasks.evaluation.district_response import with_district_leak
from leakflow.tasks.evaluation.grid import suited_grid
from leakflow.tasks.evaluation.replay import as_recorded, replay_run
from leakflow.tasks.evaluation.replay_tables import replay_tables
from leakflow.tasks.evaluation.response import AddedLeak
from leakflow.tasks.evaluation.tables import evaluation_tables
from leakflow.tasks.simulation.archive import simulate
from leakflow.tasks.simulation.truth import simulated_site

STREETS = load_toml(resources.files("leakflow.conf") / "examples" / "elm-district.toml", Site)
INLET = Site.model_validate(
    {"name": "d", "timezone": "UTC", "sensors": {"Q": {"measures": "inflow", "unit": "L/s"}}}
)
START = datetime(2026, 1, 5, tzinfo=UTC)
GRID = TrialGrid(sizes=(1e-4, 0.25), positions=1, noise=(1.0,), runs=1)
both = pytest.mark.parametrize("site", [STREETS, INLET], ids=["streets", "inlet"])


def recorded(site, days, **keys):
    """Return the site with its baseline, and the blocks of a simulated archive."""
    keys = {"start": START, "duration_h": 24 * days} | keys
    scenario = Scenario.model_validate(keys).suited_to(site)
    site = simulated_site(site, scenario, "archive")
    return site, chain.ingest(site, pl.concat(day.readings for day in simulate(site, scenario)))


@both
def test_trials_find_a_large_leak_and_miss_a_tiny_one(site):
    conditions = default_district_conditions(site)
    tables = evaluation_tables(conditions, GRID, [run_batch(conditions, GRID, 0, time.thread_time)])
    trials = tables["evaluation_trials"]
    assert trials["detected"].to_list() == [None, False, True]
    assert trials["false_alarms"].to_list() == [0, 0, 0]
    [fit] = tables["evaluation_estimates"].filter(method="fit").to_dicts()
    assert fit["covered"] is (True if site.pipes else None)
    assert suited_grid(TrialGrid(), site).sizes == (0.025, 0.05, 0.1, 0.2)


def test_trials_take_the_demand_from_the_archive():
    keys = {"operations": {"demand_scatter": 0.12}, "customers": {"mean_kg_s": 31}}
    site, blocks = recorded(INLET, 28, interval_s=3600, **keys)
    conditions = calibrated_district_conditions(site, blocks, chain.estimate_baseline(site, blocks))
    assert conditions.inflow_kg_s == pytest.approx(31, rel=0.08)
    assert conditions.scenario.operations.demand_scatter == pytest.approx(0.12, rel=0.3)
    assert conditions.scenario.interval_s == 3600


def test_an_added_leak_moves_the_readings_as_a_simulated_one_does():
    exact = {key: 0.0 for key in Errors.model_fields if not key.endswith("_h")}
    place = {"pipe": "Maple-8", "position_m": 60.0, "rate_kg_s": 2.0}
    site, sound = recorded(STREETS, 4, errors=exact)
    _, leaking = recorded(STREETS, 4, errors=exact, leaks=[place | {"start_h": 72}])
    leak = AddedLeak(**place, onset_s=START.timestamp() + 72 * 3600)
    added, rate_kg_s = with_district_leak(sound, site, chain.estimate_baseline(site, sound), leak)
    moves = sound.select(
        "sensor", true=leaking["mean"] - sound["mean"], added=added["mean"] - sound["mean"]
    )
    for sensor, true, ours in moves.group_by("sensor").sum().rows():
        assert ours == pytest.approx(true, rel=0.02 if sensor == "Q_Inlet" else 0.3)
    assert added.filter(pl.col("time") < datetime(2026, 1, 8, tzinfo=UTC)).equals(
        sound[: 72 * 4 * 9]
    )
    assert rate_kg_s == pytest.approx(2, rel=0.03)


@both
def test_a_replay_finds_a_large_leak_and_misses_a_tiny_one(site):
    site, blocks = recorded(site, 36)
    day = local_days(blocks["time"], site.zone)

    def blocks_of(days):
        return blocks.filter(day.is_in(list(days)))

    baseline = chain.estimate_baseline(site, blocks)
    recording = as_recorded(site, blocks_of, day.unique().sort().to_list(), baseline)
    tables = replay_tables(recording, GRID, replay_run(recording, blocks_of, GRID, 0))
    [setup], (tiny, large) = tables["replay_setup"].to_dicts(), tables["replay_trials"].to_dicts()
    assert (setup["false_alarms"], setup["leak_h"]) == (0, 168)
    assert setup["watched_h"] == pytest.approx(15 * 24, rel=0.02)
    assert (tiny["detected"], large["detected"]) == (False, True)
    assert abs(large["size_error_share"]) < 0.25
    assert large["covered"] is (True if site.pipes else None)
    assert (large["pipe"] is None, large["position_m"] is None) == (not site.pipes,) * 2
