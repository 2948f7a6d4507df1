"""Losses that take the instruments, or the line, outside the model."""

import polars as pl
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.wording.results import describe_leak
from support.diagnosis import diagnose, diagnose_readings, hours
from support.sites import at, leak, line_table, readings, simulated

CALM = {"errors": {"outages_per_day": 0.0}, "operations": {"steps_per_day": 0}, "duration_h": 48}


def test_a_burst_that_pegs_the_inlet_meter_is_a_leak_of_at_least_what_shows():
    pegs = {"sensor": "F_IN", "kind": "range", "size": 1.12, "start_h": 0}
    scenario = CALM | {"leaks": [leak(rate_kg_s=60)], "faults": [pegs]}
    true_kg_s = simulated(line_table(), **scenario)[-1].leak_flows["leak_1_kg_s"][-1]
    tables = diagnose(line_table(), **scenario)
    [found] = tables["leaks"]
    assert hours(found["onset"]) == pytest.approx(36.3, abs=0.2)
    assert found["rate_is_lower_bound"]
    assert 0.3 * true_kg_s < found["rate_kg_s"] < true_kg_s
    assert "LEAK of at least" in describe_leak(found, Site.model_validate(line_table()))
    assert [(f["kind"], f["suspects"]) for f in tables["sensor_faults"]] == [("at_range", ["F_IN"])]


def test_a_meter_that_freezes_before_the_flow_falls_is_no_burst():
    falls = [{"node": "OUT", "at_h": 29, "to": 1.2}, {"node": "OUT", "at_h": 34, "to": 0.7}]
    frozen = {"sensor": "F_IN", "kind": "frozen", "start_h": 30}
    assert diagnose(line_table(), **CALM, moves=falls, faults=[frozen])["leaks"] == []


def test_a_burst_at_rest_is_dated_by_the_pressure_and_placed_after_the_restart():
    tables = diagnose(
        line_table(),
        **CALM,
        mode="dynamic",
        moves=[{"node": "OUT", "at_h": 28, "to": 0}, {"node": "OUT", "at_h": 39, "to": 1}],
        isolations=[{"node": "IN", "start_h": 28.2, "end_h": 38.9}],
        leaks=[leak(rate_kg_s=12, start_h=30.2)],
    )
    [found] = tables["leaks"]
    assert hours(found["onset"]) == pytest.approx(30.2, abs=0.2)
    assert (found["pipe"], found["ended_at"], found["rate_is_lower_bound"]) == ("P1", None, False)
    assert found["position_m"] == pytest.approx(3500, abs=200)
    assert "at rest" in found["note"]
    assert {row["leak_id"] for row in tables["estimates"]} == {found["leak_id"]}


def test_a_severed_line_gets_a_warning_and_an_interval_that_holds():
    """Upstream, the whole inlet pressure is lost to friction; downstream, all is drained."""
    table = line_table()
    table["nodes"] = {node: {"elevation_m": 10} for node in table["nodes"]}
    fed = {"heads_m": {"IN": 110}} | CALM
    upstream = table | {
        "nodes": {node: {"elevation_m": 10} for node in ("IN", "OUT")},
        "pipes": {"P1": table["pipes"]["P1"] | {"to": "OUT", "length_m": 3500}},
    }
    exact = {"errors": {"outages_per_day": 0, "friction": 0, "pipe_friction": 0}}
    cut = readings(upstream, **fed | exact | {"heads_m": {"IN": 110, "OUT": 10}})
    cut = cut.with_columns(F_OUT=0.0, P_OUT=(pl.col("P_IN") - pl.col("P_IN").mean()).reverse())
    whole = readings(table, **fed | exact)
    frame = pl.concat([whole.filter(pl.col("time") < at(36)), cut.filter(pl.col("time") >= at(36))])
    tables = diagnose_readings(table, frame)
    [found] = tables["leaks"].to_dicts()
    assert found["position_low_m"] < 3500 < found["position_high_m"]
    assert found["rate_kg_s"] == pytest.approx(cut["F_IN"].median() / 3.6, rel=0.07)
    assert "may not be full" in found["note"]
    assert tables["sensor_faults"].is_empty()


def test_a_tap_opened_each_night_is_one_leak_placed_from_all_its_openings():
    taps = [leak(rate_kg_s=1.5, start_h=25 + 24 * n, end_h=27.5 + 24 * n) for n in range(4)]
    once, often = (
        diagnose(line_table(), **CALM | {"duration_h": 24 + 24 * count}, leaks=taps[:count])
        for count in (1, 4)
    )
    [first], [found] = once["leaks"], often["leaks"]
    assert found["leak_id"] == first["leak_id"]
    assert [round(hours(row["onset"])) for row in often["leak_openings"]] == [25, 49, 73, 97]
    assert found["lost_kg"] == pytest.approx(4 * 2.5 * 3600 * 1.5, rel=0.1)
    assert found["position_low_m"] < 3500 < found["position_high_m"]
    width_m, first_m = (k["position_high_m"] - k["position_low_m"] for k in (found, first))
    assert width_m < 0.8 * first_m


def test_brief_leaks_at_two_places_stay_two():
    leaks = [leak(rate_kg_s=5, start_h=25, end_h=29), leak("P2", 2000, 5, 35, end_h=39)]
    assert [k["pipe"] for k in diagnose(line_table(), **CALM, leaks=leaks)["leaks"]] == ["P1", "P2"]
