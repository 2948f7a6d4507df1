import numpy as np
import polars as pl
import pytest

from leakflow.schemas.errors import TraceError
from leakflow.schemas.notes import note
from leakflow.schemas.site import Site
from leakflow.schemas.valve_test import ValveTest
from leakflow.tasks.transient.diagnose import diagnose_test
from leakflow.tasks.transient.screening import screen_test
from leakflow.tasks.transient.tables import valve_test_tables
from leakflow.tasks.wording.notes import word_notes
from leakflow.tasks.wording.results import summarise_valve_test
from support.valve_rig import SITE, TEST, VALVE, trace

T, PT = pl.col("t"), pl.col("PT")


def screen(readings, reference=None, site=SITE, **valve):
    test = ValveTest.model_validate(TEST | {"valve": VALVE | valve})
    return screen_test(test, Site.model_validate(site), readings, reference)


def worded(screened):
    return word_notes(screened.notes, Site.model_validate(SITE))


def tables(screened):
    diagnosis = diagnose_test(screened.model, screened.trace_m, screened.reference_m)
    test, site = ValveTest.model_validate(TEST), Site.model_validate(SITE)
    return valve_test_tables(test, site, screened, diagnosis)


def test_a_tidy_trace_only_gains_its_elevation():
    screened = screen(trace())
    assert screened.trace_m[:, 0] == pytest.approx(trace()["PT"].to_numpy() + 5)
    assert (screened.model.closes_at_s, screened.notes) == (0.05, ())


def test_units_are_converted_and_a_frozen_sensor_is_left_out():
    gauge = SITE["sensors"]["PT"]
    site = SITE | {"sensors": {"PT": gauge | {"unit": "bara"}, "Stuck": gauge, "Unused": gauge}}
    screened = screen(trace().with_columns(PT * 0.0980665 + 1.01325, Stuck=45.0), site=site)
    assert screened.trace_m == pytest.approx(screen(trace()).trace_m)
    assert screened.notes == (note("surge_sensors_left_out", sensors=("Stuck",)),)
    assert "Stuck were left out" in worded(screened)


@pytest.mark.parametrize("seed", range(3))
def test_order_repeats_nulls_and_the_clocks_origin_do_not_matter(seed):
    holed = trace().with_columns(pl.when(pl.int_range(pl.len()) != 130 + seed).then(PT))
    messy = pl.concat([holed, holed[::3], holed.clear(2)]).sample(
        fraction=1, shuffle=True, seed=seed
    )
    screened = screen(messy.with_columns(T + 7200), closes_at_s=7200.05)
    assert screened.trace_m == pytest.approx(screen(trace()).trace_m, abs=0.05)
    assert screened.start_s == 7200


def test_a_long_lead_in_is_cut_and_a_misstated_closure_is_found():
    lead = pl.DataFrame({"t": np.arange(-5000, 0) / 1000, "PT": trace()["PT"][0]})
    screened = screen(pl.concat([lead, trace()]).with_columns(T + 5))
    assert screened.start_s == pytest.approx(4.95, abs=0.002)
    assert screened.start_s + screened.model.closes_at_s == pytest.approx(5.05, abs=2e-4)
    assert worded(screened) == "The closure shows at 5.050 s, not at valve.closes_at_s."


def test_a_fine_trace_is_averaged():
    fine = trace(step_s=2e-5, duration_s=0.3, noise_m=0.1)
    screened = screen(fine)
    assert screened.model.step_s == pytest.approx(1e-4)
    assert screened.trace_m[:90].std() == pytest.approx(0.1 / 5**0.5, rel=0.25)


def jittered(readings):
    picks = 10 * np.arange(1, len(readings) // 10 - 1)
    return readings[picks + np.random.default_rng(1).integers(-2, 3, len(picks))]


@pytest.mark.parametrize("leak_at_m", [None, 62.0])
@pytest.mark.parametrize("kind", ["slow", "jitter", "other clock"])
def test_resampling_neither_makes_nor_moves_a_leak(kind, leak_at_m):
    fine, reference = trace(leak_at_m, step_s=1e-4), None
    if kind == "other clock":
        reference = trace(step_s=1e-4, seed=1)[4::10].with_columns(T + 33.3)
    readings = {"slow": fine[::40], "jitter": jittered(fine), "other clock": fine[::10]}[kind]
    found = tables(screen(readings, reference))["leaks"]["position_m"].to_list()
    assert found == pytest.approx([leak_at_m] if leak_at_m else [], abs=2)


def test_a_short_trace_is_not_called_clear():
    # It ends 0.12 s after the closure, so no echo from beyond 60 m is on it.
    test = tables(screen(trace(leak_at_m=20, duration_s=0.17)))["valve_tests"].row(0, named=True)
    assert (test["status"], test["leaks"]) == ("not_assessed", 0)
    assert 0.45 < test["assessed_share"] < 0.6
    assert "too short" in test["note"]
    assert "% of P1" in test["note"]


def test_the_summary_tells_a_caveat_once_and_the_leaks_row_has_it_too():
    readings = trace(leak_at_m=62).filter(~T.is_between(0.4005, 0.45))
    found = tables(screen(readings))
    leak, test = summarise_valve_test(found, Site.model_validate(SITE))
    assert leak.startswith("LEAK")
    assert ["has a gap" in text for text in (leak, test, *found["leaks"]["note"])] == [0, 1, 1]


def test_only_the_part_before_vapour_pressure_or_a_gap_is_used():
    # A surge of 78 m returns as a trough after 2 L / a = 0.2 s.
    boiling = screen(trace(flow_m3_s=0.006).with_columns(PT.clip(-10)), flow_before_m3_s=0.006)
    assert 250 <= boiling.model.step_count <= 260
    assert "reaches vapour pressure" in worded(boiling)
    broken = screen(trace().filter(~T.is_between(0.4005, 0.45)))
    assert broken.model.step_count == 401
    assert "has a gap 0.35 s after" in worded(broken)


def test_a_head_that_the_site_file_cannot_explain_is_noted():
    text = worded(screen(trace().with_columns(PT + 30)))
    assert text.startswith("Before the closure the head is 30 m from the model's")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: frame.head(0), "too short"),
        (lambda frame: frame.head(65), "too short"),
        (lambda frame: frame.with_columns(T.floor()), "too short"),
        (lambda frame: frame[::10], "sampled too slowly"),
        (lambda frame: frame.head(45), "no closure"),
        (lambda frame: frame[100:], "no closure"),
        (lambda frame: frame.with_columns(PT=45.0), "no closure"),
    ],
)
def test_an_unusable_trace_says_why(spoil, message):
    with pytest.raises(TraceError, match=f"trace.*{message}.*no part can be used"):
        screen(spoil(trace()))
