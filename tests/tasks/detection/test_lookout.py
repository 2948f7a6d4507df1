"""Quiet days cost no fit, and nothing is lost by that."""

from datetime import timedelta

import pytest
from polars.testing import assert_frame_equal

from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.detection import detector
from leakflow.tasks.inference.checkpoint import unpack_checkpoints
from support.sites import START, branched_table, leak, line_table, readings, tank_table

SEASONS = {"season": 0.015, "weather": 0.002, "fouling_per_year": 0.08}
GAUGE = {"sensor": "P_OUT", "kind": "offset", "size": 0.02, "start_h": 220}


def calibrated(table, **scenario):
    site = Site.model_validate(table)
    blocks = chain.ingest(site, readings(table, duration_h=288, interval_s=60, **scenario))
    return site, blocks, chain.estimate_baseline(site, blocks)


@pytest.mark.parametrize("table", [line_table, branched_table, tank_table])
def test_few_quiet_days_are_fitted(monkeypatch, table):
    fitted, update_log = [], detector.update_log
    monkeypatch.setattr(detector, "update_log", lambda *a: fitted.append(1) or update_log(*a))
    found = chain.detect(*calibrated(table(), friction=SEASONS))
    assert len(fitted) <= 3
    assert found.coverage["assessed_share"].min() > 0.9
    assert found.coverage["friction_change"].null_count() <= 1


@pytest.mark.parametrize(
    "scenario",
    [
        {"leaks": [leak(rate_kg_s=0.4, start_h=215.8)]},
        {"leaks": [leak(rate_kg_s=1.5, start_h=130, growth_h=200)]},
        {"leaks": [leak(start_h=30), leak("P2", 2000, 0.8, 230, end_h=233)]},
        {"faults": [GAUGE]},
    ],
)
def test_changes_are_found_when_they_would_be_with_a_fit_each_day(monkeypatch, scenario):
    given = calibrated(line_table(), friction=SEASONS, **scenario)
    quick = chain.detect(*given)
    monkeypatch.setattr(detector, "is_settled", lambda *_: False)
    thorough = chain.detect(*given)
    times = [[*d.alarms["detected_at"], *d.fault_spells["start"]] for d in (quick, thorough)]
    assert len(times[0]) == len(scenario.get("leaks", [GAUGE]))
    assert all(abs(a - b) <= timedelta(minutes=10) for a, b in zip(*times, strict=True))
    assert (
        quick.coverage["friction_change"] - thorough.coverage["friction_change"]
    ).abs().max() < 2e-3
    # A fit has the baseline's blocks merged by then, which says a little less of the meters.
    smallest = [found.coverage["smallest_detectable_kg_s"].to_list() for found in (quick, thorough)]
    assert smallest[0] == pytest.approx(smallest[1], rel=0.2)


def test_night_after_night_it_gives_what_one_pass_does():
    given, state = calibrated(line_table(), friction=SEASONS), None
    for number in range(12):
        night = chain.detect(*given, days=[START.date() + timedelta(number)], resume=state)
        state = night.snapshots
    assert sum(one.lookout is not None for one in unpack_checkpoints(state)) == 1
    assert_frame_equal(state, chain.detect(*given).snapshots, check_exact=True)
