"""Which findings are news."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.publishing import alerts as rules
from leakflow.tasks.publishing.alerts import FAULT, LEAK, Alert, Ledger, review
from support.sites import at, line_table

SITE = Site.model_validate(line_table())
NOW = at(2400)


def spell(kind, subjects, start_h, end_h, **more):
    return Alert(kind, tuple(subjects), "", at(start_h).timestamp(), at(end_h).timestamp(), **more)


def told(*alerts):
    return Ledger(tuple(replace(alert, delivered=("a",)) for alert in alerts))


def test_refined_times_and_suspects_are_not_new():
    random = np.random.default_rng(1)
    ledger = Ledger()
    for night in range(2, 30):
        leak_h, fault_h = random.uniform(20, 47, 2)
        found = [
            spell(LEAK, ["id"], leak_h, 24 * night, is_running=True),
            spell(FAULT, ["F_IN", "F_OUT"][: 1 + night % 2], fault_h, 24 * night, is_running=True),
        ]
        reviewed = review(ledger, found, 0, NOW)
        assert len(reviewed.new) == (2 if night == 2 else 0)
        ledger = reviewed.ledger


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (spell(LEAK, "a", 10, 48, is_running=True), spell(LEAK, "b", 30, 72, is_running=True)),
        (spell(FAULT, "P", 10, 12), spell(FAULT, "P", 12.5, 14)),
        (spell(FAULT, "P", 10, 48), spell(FAULT, "F", 10, 48)),
    ],
)
def test_a_second_one_beside_the_first_is_new(old, new):
    reviewed = review(told(old), [new, old], 0, NOW)
    assert [reviewed.ledger.alerts[index].start_s for index in reviewed.new] == [new.start_s]
    assert reviewed.due == reviewed.new == (1,)


def test_a_withdrawn_leak_is_not_sent_and_hides_no_later_one():
    ledger = Ledger((spell(LEAK, "a", 10, 48, is_running=True, is_owed=True),))
    reviewed = review(ledger, [spell(LEAK, "b", 200, 216, is_running=True)], 0, NOW)
    assert reviewed.new == reviewed.due == (1,)


def test_a_resolved_leak_is_neither_raised_nor_retried():
    leak = spell(LEAK, "a", 10, 48, is_running=True)
    for ledger in Ledger(), Ledger((replace(leak, is_owed=True),)):
        assert review(ledger, [leak], 0, NOW).due == (0,)
        reviewed = review(ledger, [replace(leak, is_resolved=True)], 0, NOW)
        assert reviewed.new == reviewed.due == ()


@pytest.mark.parametrize(
    ("is_nightly", "watched_to_h", "news"),
    [(False, 48, "r"), (True, None, "cr"), (True, 48, "bcr")],
)
def test_what_has_ended_is_news_only_to_the_nights_that_cover_it(is_nightly, watched_to_h, news):
    found = [spell(LEAK, name, h, h + 2) for name, h in (("a", 30), ("b", 100), ("c", 220))]
    found.append(spell(LEAK, "r", 5, 240, is_running=True))
    ledger = Ledger(watched_to_s=watched_to_h and at(watched_to_h).timestamp())
    horizon_s = rules.news_horizon_s(ledger, (at(216), at(240)), NOW, is_nightly)
    raised = review(ledger, found, horizon_s, NOW).ledger.alerts
    assert "".join(alert.subjects[0] for alert in raised) == news


@pytest.mark.parametrize(
    ("status", "note", "count"),
    [("clear", None, 0), ("not_assessed", "No readings.", 1), ("sensor_fault", "Only 3%.", 1)],
)
def test_only_the_latest_finished_day_counts(status, note, count):
    days = pl.DataFrame(
        {
            "day": [date(2026, 1, n) for n in (1, 2, 3)],
            "status": ["failed", status, "not_assessed"],
            "note": ["Unreadable.", note, "Half a day so far."],
        }
    )
    found = rules.find_alerts({"days": days}, SITE, at(60))
    assert [alert.subjects for alert in found] == [("2026-01-02",)] * count


def test_many_alerts_make_one_message():
    [(covered, title, body)] = rules.messages(
        {n: Alert(FAULT, (), "x") for n in range(50)}, lambda *_: True
    )
    assert (covered, title) == (list(range(50)), "50 alerts (sensor fault)")
    assert body.endswith("x\n30 more are in the tables.")


def test_stale_notices_expire_and_a_leak_never_does():
    over = {"is_owed": True, "raised_s": at(2300).timestamp()}
    found = [spell(FAULT, ["F_IN"], 0, 9, **over), spell(LEAK, ["id"], 0, 9, **over)]
    days = [Alert(rules.NOT_ASSESSED, (str(n),), "", **over) for n in range(10)]
    fresh = Alert(rules.NOT_ASSESSED, ("last",), "", is_owed=True, raised_s=at(2376).timestamp())
    assert review(Ledger((*found, *days, fresh)), found, 0, NOW).due == (1, 12)
