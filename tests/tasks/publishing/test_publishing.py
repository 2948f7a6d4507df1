from datetime import date

from leakflow.schemas.site import Site
from leakflow.tasks.publishing.stage import with_failed_days
from leakflow.tasks.wording.results import describe_leak
from support.sites import at, line_table

SITE = Site.model_validate(line_table(timezone="Europe/Oslo"))
LEAK = {
    "onset": at(12),
    "ended_at": None,
    "rate_kg_s": 0.9982,  # a litre of the site's water a second
    "method": "fit",
    "pipe": "P2",
    "position_m": 1234.4,
    "position_low_m": 1100.0,
    "position_high_m": 1400.0,
}


def test_a_leak_is_told_in_the_sites_units_and_time():
    assert describe_leak(LEAK, SITE) == (
        "LEAK of 3.6 m3/h since 2026-01-01 13:00 CET, "
        "on pipe P2, 1,234 m from J, which is 7,234 m along the main from IN "
        "(95%: 7,100 to 7,400 m)."
    )


def test_a_past_leak_without_a_place_says_so():
    assert describe_leak({**LEAK, "pipe": None, "ended_at": at(13)}, SITE) == (
        "Past leak of 3.6 m3/h from 2026-01-01 13:00 CET to 2026-01-01 14:00 CET, place unknown."
    )


def test_failed_days_leave_published_ones_alone():
    days = [date(2026, 1, 1), date(2026, 1, 2)]
    table = with_failed_days(with_failed_days(None, "a", days[:1], "old"), "a", days, "new")
    assert table.select("status", "assessed_share", "note").rows() == [
        ("failed", 0, "old"),
        ("failed", 0, "new"),
    ]
