"""The random lives on which reliability is measured, and how they are scored."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.scenario import Errors
from leakflow.tasks.simulation.archive import simulate
from support.life_scores import false_faults, impossible_rows, score_leaks
from support.lives import CHANCES, KINDS, random_life


@pytest.mark.parametrize("kind", KINDS)
def test_every_condition_can_fall_in_one_short_life_and_none_in_its_baseline(kind):
    life = random_life(1, 4, kind=kind, conditions=CHANCES, interval_s=300)
    assert life.scenario.mismatches(life.site) == []
    assert len(life.conditions) == len(CHANCES) - (kind != "tank")
    events = [*life.scenario.leaks, *(f for f in life.scenario.faults if f.kind != "compressed")]
    assert min(life.at(event.start_h) for event in events) > life.site.baseline[0].end
    again = random_life(1, 4, kind=kind, conditions=CHANCES, interval_s=300)
    assert life.readings().equals(again.readings())


@pytest.mark.parametrize("seed", range(8))
def test_mass_is_conserved_at_every_reading_whatever_happens_to_the_pipes(seed):
    life = random_life(seed, 4, conditions=CHANCES, interval_s=300)
    exact = Errors(**{name: 0.0 for name in Errors.model_fields if not name.endswith("_h")})
    scenario = life.scenario.model_copy(update={"errors": exact, "faults": ()})
    nodes = {n: node.model_copy(update={"demand_m3_s": 0.0}) for n, node in life.site.nodes.items()}
    days = [*simulate(life.site.model_copy(update={"nodes": nodes}), scenario)]
    frame = pl.concat(day.readings for day in days)
    lost_kg_s = pl.concat(day.leak_flows for day in days).drop("time").sum_horizontal().to_numpy()
    outflow_m3_h = frame.select("^F_.*$").drop("F_IN").sum_horizontal()
    net_m3_s = (frame["F_IN"] - outflow_m3_h).to_numpy()[1:] / 3600
    if life.kind == "tank":
        net_m3_s -= np.diff(frame["L_OUT"]) * nodes["OUT"].tank_area_m2 / 300
    assert lost_kg_s.max() > 0.1
    assert net_m3_s * life.site.fluid.density_kg_m3 == pytest.approx(lost_kg_s[1:], abs=1e-3)


@pytest.mark.parametrize("days", [4, 15, 366])
def test_overlapping_leaks_overlap_and_are_repaired(days):
    for seed in range(20):
        first, second = random_life(seed, days, conditions=["overlapping_leaks"]).scenario.leaks
        assert first.start_h < second.start_h < min(first.end_h, second.end_h)


LIFE = random_life(0, 100, conditions=["overlapping_leaks", "meter_replaced", "compression"])


def true_row(number, **changes):
    leak = LIFE.scenario.leaks[number]
    return {
        "leak_id": f"leak{number}",
        "onset": LIFE.at(leak.start_h),
        "detected_at": LIFE.at(leak.start_h + 1),
        "ended_at": LIFE.at(leak.end_h),
        "pipe": leak.pipe,
        "position_m": leak.position_m,
        "rate_kg_s": leak.rate_kg_s,
        "lost_kg": 1.0,
    } | changes


def published(*rows, off_m=0):
    leaks, at_m = pl.DataFrame(rows), pl.col("position_m") + off_m
    areas = leaks.select("leak_id", "pipe", from_m=at_m - 50, to_m=at_m + 50)
    return {"leaks": leaks, "search_areas": areas}


def test_the_truth_scores_perfectly_in_any_order():
    tables = published(true_row(1), true_row(0))
    scores, false = score_leaks(LIFE, tables)
    assert [(s["once"], s["end_right"], s["inside"], s["miss"]) for s in scores] == [
        (1, 1, 1, 0)
    ] * 2
    assert false == impossible_rows(LIFE, tables) == []


def test_a_missed_leak_a_missed_end_and_a_wrong_area_are_counted():
    [found, missed], false = score_leaks(LIFE, published(true_row(0, ended_at=None), off_m=60))
    assert (found["once"], found["end_right"], found["inside"]) == (True, False, False)
    assert (missed["once"], false) == (False, [])


def test_a_leak_that_is_published_twice_is_not_found_once():
    scores, false = score_leaks(LIFE, published(true_row(0), true_row(1), true_row(0)))
    assert ([score["once"] for score in scores], len(false)) == ([False, True], 1)


@pytest.mark.parametrize(
    "change",
    [{"rate_kg_s": -1.0}, {"rate_kg_s": 1e4}, {"detected_at": LIFE.at(0)}, {"position_m": 1e6}],
)
def test_an_impossible_row_is_noticed(change):
    assert len(impossible_rows(LIFE, published(true_row(0, **change)))) == 1


def test_a_fault_is_false_unless_a_suspect_was_then_at_fault():
    fault = LIFE.scenario.faults[0]
    start, day = LIFE.at(fault.start_h), timedelta(days=1)
    true = {"start": start, "end": start + day, "kind": "bias", "suspects": [fault.sensor, "P_IN"]}
    false = [true | {"suspects": ["P_IN"]}, true | {"start": start - 2 * day, "end": start - day}]
    assert false_faults(LIFE, {"sensor_faults": pl.DataFrame([true, *false])}) == false
