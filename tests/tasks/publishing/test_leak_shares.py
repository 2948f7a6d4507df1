"""How a leak's lost mass is shared among the days, against closed forms."""

from datetime import date
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.frames import LeakOpenings, ResolvedLeaks, conformed, frame_of
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Detection, LossChanges, MeasuredBalances
from leakflow.tasks.model.day_balance import day_balance
from leakflow.tasks.publishing.balances import balances_table
from support.sites import at, line_table, metered_table

DAY_S = 86_400
# An inlet meter alone.
DISTRICT = Site.model_validate(line_table()).model_copy(update={"pipes": {}, "nodes": {}})


def booked(site=DISTRICT, losses=((None, 0),), changes=(), openings=(), **leak):
    """Return each row's leaks in days of 1 kg/s, for four days and one leak that runs on."""
    rows = []
    for number in range(4):
        start_s = np.array([at(24 * number).timestamp()])
        for section, lost_kg_s in losses:
            flows = {"supplied_kg_s": np.array([10.0 + lost_kg_s]), "customers_kg_s": np.r_[10.0]}
            day = date(2026, 1, 1 + number), site.zone, start_s, start_s + DAY_S
            rows.append(day_balance(*day, accuracy=0.01, section=section, **flows))
    detection = Detection(
        *[None] * 9, frame_of(MeasuredBalances, rows), frame_of(LossChanges, changes)
    )
    association = SimpleNamespace(
        leaks=conformed(ResolvedLeaks, pl.DataFrame([{"leak_id": "a", "onset": at(24), **leak}])),
        leak_openings=frame_of(
            LeakOpenings, ({"site": "test", "leak_id": "a", **o} for o in openings)
        ),
        register=pl.DataFrame({"leak_id": ["a"], "seen_until": [at(96)]}),
    )
    return pytest.approx(
        (balances_table(site, detection, association)["leaks_kg"] / DAY_S).to_list()
    )


def test_a_leak_without_a_fitted_course_is_steady_or_grows_to_its_latest_rate():
    assert booked(rate_kg_s=2, lost_kg=6 * DAY_S) == [0, 2, 2, 2]
    assert booked(rate_kg_s=6, lost_kg=9 * DAY_S) == [0, 1, 3, 5]


def test_a_leak_that_steps_up_is_booked_by_its_steps():
    loss = {"onset": at(24), "growth_s": 0.0}
    changes = [loss | {"time": at(24), "size_kg_s": 1.0}, loss | {"time": at(84), "size_kg_s": 4.0}]
    assert booked(changes=changes, rate_kg_s=5, lost_kg=5 * DAY_S) == [0, 1, 1, 3]


def test_nothing_is_booked_between_openings():
    openings = [
        {"onset": at(12), "ended_at": at(36), "rate_kg_s": 2.0, "lost_kg": 2.0 * DAY_S},
        {"onset": at(90), "rate_kg_s": 2.0, "lost_kg": 0.5 * DAY_S},
    ]
    assert booked(openings=openings, rate_kg_s=2, lost_kg=2.5 * DAY_S) == [1, 1, 0, 0.5]


@pytest.mark.parametrize(("pipe", "shares"), [("P1", [2, 0]), (None, [0, 2])])
def test_a_leak_without_a_section_goes_by_its_pipe_or_else_by_the_loss(pipe, shares):
    site, losses = Site.model_validate(metered_table()), [("IN to J", 0), ("J to OUT", 2)]
    assert booked(site, losses, pipe=pipe, rate_kg_s=2, lost_kg=6 * DAY_S) == [0, 0, *shares * 3]


def test_a_detection_that_was_built_without_balances_gives_an_empty_table():
    assert balances_table(DISTRICT, Detection(*[None] * 9), None).is_empty()
