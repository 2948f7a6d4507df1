"""Which observations are one leak. They are written out by hand, so no detector is involved."""

from itertools import permutations

import numpy as np
import pytest

from leakflow.schemas.frames import EstimateDetails, Estimates, HeadProfile, Leaks, frame_of
from leakflow.schemas.resolution import Resolution
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Location, Observations, PlaceLikelihoods
from leakflow.tasks.chain import associate
from support.district_rig import inlet_table
from support.sites import at, line_table

SITE = Site.model_validate(line_table())
NOW_H = 2000


def seen(source, onset_h, end_h, rate_kg_s, at_m=None, sd_m=100, detected_h=None, **more):
    """Return an observation. `at_m` counts along the whole main."""
    until_h = end_h or NOW_H
    return {
        "source": source,
        "method": {"balance": "fit" if at_m else "balance", "bounded": "balance"}.get(
            source, source
        ),
        "raises_alarm": True,
        "pipes": ["P1", "P2"],
        "onset": at(onset_h),
        "onset_sd_s": 0.1 if source == "wave" else 450.0,
        "detected_at": at(detected_h or onset_h + 0.25),
        "seen_until": at(until_h),
        "is_running": end_h is None,
        "rate_kg_s": rate_kg_s,
        "rate_is_lower_bound": False,
        "lost_kg": rate_kg_s * 3600 * (until_h - onset_h),
        "notes": "[]",
        "why_unplaced": "[]",
        "place": at_m and (at_m, sd_m),
    } | more


def wave(onset_h, rate_kg_s, at_m):
    return seen(
        "wave", onset_h, onset_h + 0.01, rate_kg_s, at_m, 20, onset_h + 0.01, raises_alarm=False
    )


def associated(*observations, resolutions=(), register=None, site=SITE):
    rows = [row | {"leak_id": f"seen-{n}"} for n, row in enumerate(observations)]
    places = [
        {
            "leak_id": row["leak_id"],
            "pipe": pipe,
            "centre_m": at_m - from_m,
            "sd_m": sd_m,
            "misfit": 0,
        }
        for row in rows
        for at_m, sd_m in filter(None, [row["place"]])
        for pipe, from_m in (("P1", 0), ("P2", 6000))
    ]
    empty = (schema.create_empty() for schema in (Leaks, Estimates, EstimateDetails, HeadProfile))
    location = Location(*empty, frame_of(PlaceLikelihoods, places), frame_of(Observations, rows))
    return associate(site, location, resolutions, register)


def leaks(*observations, **options):
    return associated(*observations, **options).leaks.to_dicts()


AT_LEAST = {"rate_is_lower_bound": True}


@pytest.mark.parametrize(
    "observations",
    [
        [seen("bounded", 33, 35, 70), seen("balance", 30, None, 40, 900, detected_h=35)],
        [seen("bounded", 30, 39, 0.5, **AT_LEAST), seen("balance", 39, None, 12, 900)],
        [seen("shut-in", 31, None, 0.5), seen("balance", 35, None, 0.7, 900)],
        [seen("balance", 30, None, 3, 900), seen("shut-in", 50, 52, 0.3)],
        [seen("shut-in", 30, 30.5, 2), seen("bounded", 30.1, 39, 1, **AT_LEAST)],
        [seen("wave", 30, None, 2, 900), seen("shut-in", 50, None, 1.5)],
        [seen("shut-in", 30, 30.05, 0.4), seen("shut-in", 30.3, 30.35, 2.5)],
        [seen("balance", 24 * n + 25, 24 * n + 28, 1.5 + 0.1 * n, 3500 + 50 * n) for n in range(4)],
    ],
    ids=[
        "a plain loss that the balance then fits",
        "a burst at rest, measured after the restart",
        "a fall at rest, then the balance",
        "a known leak drains the shut-in line",
        "a fall and a collapse together",
        "a wave, then a fall at rest",
        "a tap opened wider the second time",
        "a tap used every night",
    ],
)
def test_one_leak(observations):
    [found] = leaks(*observations)
    assert found["onset"] == min(one["onset"] for one in observations)
    assert found["detected_at"] == min(one["detected_at"] for one in observations)


@pytest.mark.parametrize(
    "observations",
    [
        [seen("balance", 30, None, 2, 900), seen("balance", 31, None, 2, 900)],
        [seen("balance", 30, None, 1, 900), seen("bounded", 90, None, 3, **AT_LEAST)],
        [seen("shut-in", 31, None, 0.05), seen("balance", 90, None, 9, 900)],
        [seen("balance", 25, 29, 5, 3500), seen("balance", 29.2, 33, 5, 8000)],
        [seen("balance", 25, 29, 1), seen("balance", 49, 53, 9)],
        [seen("balance", 30, 400, 2), seen("balance", 450, None, 2)],
        [seen("balance", 25, 28, 2), seen("balance", 1000, 1003, 2)],
        [seen("balance", 30, None, 2, pipes=["P1"]), seen("shut-in", 30, None, 2, pipes=["P2"])],
    ],
    ids=[
        "the balance tells them apart",
        "a burst while a small leak runs",
        "a burst while a seep runs",
        "taps at two places",
        "unlike rates",
        "a new leak after a repair",
        "weeks apart",
        "on pipes that share nothing",
    ],
)
def test_two_leaks(observations):
    assert len(leaks(*observations)) == 2


def test_mass_that_two_detectors_saw_lost_counts_once():
    [found] = leaks(seen("shut-in", 30, 40, 1), seen("balance", 36, 50, 1, 900))
    assert (found["lost_kg"], found["ended_at"]) == (pytest.approx(20 * 3600), at(50))
    assert "at rest" in found["note"]


def test_a_wave_sharpens_the_place_of_its_own_opening_and_raises_nothing_by_itself():
    [found] = leaks(seen("balance", 30, None, 2, 900), wave(30.02, 2.2, 1000), wave(80, 2, 5000))
    assert (found["method"], found["detected_at"]) == ("fit+wave", at(30.25))
    assert found["position_m"] == pytest.approx((900 / 100**2 + 1000 / 20**2) / (100**-2 + 20**-2))


def test_a_wave_from_elsewhere_is_named_and_not_pooled():
    [found] = leaks(seen("balance", 30, None, 2, 900), wave(30.02, 2.2, 7000))
    assert (found["method"], found["position_m"]) == ("fit", pytest.approx(900))
    assert "pipe P2 near 1,000 m" in found["note"]


def test_the_interval_is_the_areas_part_on_the_leaks_pipe():
    found = associated(seen("balance", 30, None, 2, 6050))
    [leak] = found.leaks.to_dicts()
    area = found.search_areas.select("from_m", "to_m").to_numpy()
    assert area == pytest.approx(np.array([[5854, 6000], [0, 246]]), abs=0.01)
    assert [leak["position_low_m"], leak["position_high_m"]] == area[1].tolist()
    assert found.search_areas["probability"].sum() == pytest.approx(0.95)


def test_the_order_of_the_rows_changes_nothing():
    rows = [
        seen("shut-in", 31, 36, 1),
        seen("balance", 35, None, 1, 900),
        seen("balance", 60, 90, 4, 8000),
    ]
    first, *others = (leaks(*order) for order in permutations(rows))
    assert len(first) == 2
    assert others == [first] * 5


def test_a_leak_keeps_its_id_when_its_detection_moves_and_no_id_is_used_twice():
    first = associated(seen("balance", 46, None, 2, 900), seen("balance", 30, 31, 9, 8000))
    assert first.leaks["leak_id"].to_list() == ["test-20260102-1", "test-20260102-2"]
    moved, new = seen("balance", 50, None, 5, 900), seen("balance", 40, 41, 1, 5000)
    later = associated(moved, new, register=first.register)
    assert later.leaks["leak_id"].to_list() == ["test-20260102-3", "test-20260102-2"]
    again = leaks(seen("balance", 30.1, 31, 9, 8000), register=later.register)
    assert [leak["leak_id"] for leak in again] == ["test-20260102-1"]


def test_a_leak_keeps_its_id_in_a_district_without_pipes():
    site, where = Site.model_validate(inlet_table()), {"pipes": ["inlet"], "method": "balance"}
    first = associated(seen("district", 30, None, 2, detected_h=96, **where), site=site)
    later = seen("district", 30, None, 2, detected_h=120, **where)
    [found] = leaks(later, site=site, register=first.register)
    assert found["leak_id"] == first.leaks["leak_id"].item()


def verdict(kind, resolved_h, **more):
    return Resolution(
        "test-20260102-1", at(25.25).timestamp(), kind, at(resolved_h).timestamp(), **more
    )


@pytest.mark.parametrize(("kind", "count"), [("confirmed", 1), ("repaired", 2), ("false-alarm", 2)])
def test_an_opening_after_the_verdict_is_news_unless_the_leak_was_confirmed(kind, count):
    taps = [seen("balance", 24 * n + 25, 24 * n + 28, 1.5, 3500) for n in range(3)]
    found = leaks(*taps, resolutions=[verdict(kind, 60)])
    assert [leak["resolution"] for leak in found] == [kind, None][:count]
    assert found[0]["ended_at"] == at(76 if count == 1 else 52)


def test_a_false_alarm_does_not_pass_to_a_later_leak_that_overlaps_it():
    register = associated(seen("balance", 25, None, 2, 900)).register
    options = {"resolutions": [verdict("false-alarm", 99)], "register": register}
    withdrawn, found = leaks(seen("balance", 500, None, 2, 900), **options)
    assert (withdrawn["resolution"], withdrawn["is_withdrawn"]) == ("false-alarm", True)
    assert (found["leak_id"], found["resolution"]) == ("test-20260121-1", None)


def test_a_repair_ends_a_leak_that_only_its_wave_shows():
    [found] = leaks(seen("wave", 25, None, 2, 900), resolutions=[verdict("repaired", 35)])
    assert (found["ended_at"], found["lost_kg"]) == (at(35), 2 * 36_000)


def test_a_leak_that_was_found_on_site_has_no_area_left_to_search():
    dug = verdict("confirmed", 35, pipe="P1", position_m=950.0)
    found = associated(seen("balance", 25, None, 2, 900), resolutions=[dug])
    assert found.leaks.select("position_m", "method").rows() == [(950, "operator")]
    assert found.search_areas.is_empty()
