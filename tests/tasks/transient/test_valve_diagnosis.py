from dataclasses import replace

import numpy as np
import pytest

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.transient.diagnose import diagnose_test
from support.kim_network import (
    FIVE_PLACES,
    SEVEN_PERCENT_M3_S,
    bench_of,
    holes_of,
    kim_model,
    series,
)

RATE_M3_S = 7.5e-5
LINE = bench_of([(0, 1, 200, 0.1)], duration_s=0.6)
BRANCHED = bench_of([(0, 1, 90, 0.1), (1, 2, 50, 0.08), (1, 3, 110, 0.1)], duration_s=0.6)
TWIN_BRANCHES = bench_of(
    [(0, 1, 90, 0.1), (1, 2, 50, 0.08), (1, 3, 50, 0.08), (1, 4, 70, 0.1)], duration_s=0.45
)


def diagnose(drawn, places, rate_m3_s=RATE_M3_S, with_reference=True):
    """Diagnose a test whose waves, friction and closure all differ from the drawing's."""
    departures = np.zeros(len(drawn.prior_sd))
    departures[:5] = 0.001, 0.1, -0.02, 0.1, -0.02
    actual = drawn.tuned(departures)
    trace_m = series(actual, holes_of(actual, places, rate_m3_s), noise_m=0.02, seed=1)
    reference_m = series(actual, noise_m=0.02, seed=2) if with_reference else None
    return diagnose_test(drawn, trace_m, reference_m)


def assert_found(diagnosis, places, rate_m3_s=RATE_M3_S):
    assert not diagnosis.is_poor_fit
    assert [leak.place.pipe for leak in diagnosis.leaks] == sorted(place.pipe for place in places)
    for leak, (pipe, fraction) in zip(diagnosis.leaks, sorted(places), strict=True):
        assert leak.low_m < fraction * diagnosis.model.network.length_m[pipe] < leak.high_m
        assert leak.high_m - leak.low_m < 2
        assert leak.rate_m3_s == pytest.approx(rate_m3_s, rel=0.1)
        assert not leak.rivals


def test_the_papers_five_leaks_are_found_after_a_full_closure():
    diagnosis = diagnose(kim_model(), FIVE_PLACES, SEVEN_PERCENT_M3_S)
    assert_found(diagnosis, FIVE_PLACES, SEVEN_PERCENT_M3_S)


@pytest.mark.parametrize("with_reference", [True, False])
def test_a_sound_network_has_no_leak_and_says_what_would_show(with_reference):
    diagnosis = diagnose(BRANCHED, [], with_reference=with_reference)
    assert (diagnosis.leaks, diagnosis.is_poor_fit) == ((), False)
    assert np.median(diagnosis.detectable_m3_s) < RATE_M3_S / 5
    assert diagnosis.grid_length_m.sum() == pytest.approx(250)
    assert diagnosis.model.network.wave_speed_m_s == pytest.approx(1200 * np.exp(-0.02), rel=2e-3)


@pytest.mark.parametrize("with_reference", [True, False])
def test_leaks_in_several_pipes_are_found(with_reference):
    places = [Place(0, 0.3), Place(1, 0.6), Place(2, 0.45)]
    assert_found(diagnose(BRANCHED, places, with_reference=with_reference), places)


def test_a_leak_in_one_of_two_like_pipes_has_a_rival_in_the_other():
    (leak,) = diagnose(TWIN_BRANCHES, [Place(1, 0.6)]).leaks
    both = sorted([leak.place, *leak.rivals])
    assert [place.pipe for place in both] == [1, 2]
    assert [place.fraction for place in both] == pytest.approx([0.6, 0.6], abs=0.02)


def test_a_second_sensor_tells_like_pipes_apart():
    model = replace(TWIN_BRANCHES, sensor_node=np.array([4, 2]))
    assert_found(diagnose(model, [Place(2, 0.6)]), [Place(2, 0.6)])


def test_a_partial_closure_is_enough():
    model = replace(LINE, flow_after_m3_s=1e-3)
    assert_found(diagnose(model, [Place(0, 0.7)], with_reference=False), [Place(0, 0.7)])


def test_unsteady_friction_is_not_taken_for_a_leak():
    # The linear model with the exact laminar law, under a surge small enough for it to hold.
    model = replace(LINE, flow_before_m3_s=1e-4)
    fine = replace(model, step_s=model.step_s / 2, step_count=2 * model.step_count + 6)
    orifices = holes_of(model, [Place(0, 0.7)], RATE_M3_S)
    diagnosis = diagnose_test(model, 40 + fine.linear_heads_m("laminar", orifices), None)
    assert_found(diagnosis, [Place(0, 0.7)])


def test_a_branch_missing_from_the_drawing_is_a_poor_fit():
    assert diagnose_test(LINE, series(BRANCHED), None).is_poor_fit
