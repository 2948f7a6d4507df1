"""The arithmetic of a day's balance, against closed forms."""

from datetime import date
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from leakflow.schemas.calendar import day_bounds
from leakflow.tasks.model.day_balance import day_balance

OSLO = ZoneInfo("Europe/Oslo")
LONG_DAY = date(2026, 10, 25)  # the clocks go back, so 06:00 is seven hours after midnight


def district(missing_hours=()):
    """Return the row of a district whose inflow falls by 1 kg/s each hour from 30 kg/s."""
    first_s, last_s = (moment.timestamp() for moment in day_bounds(LONG_DAY, OSLO))
    start_s = np.arange(first_s, last_s, 900.0)
    hour = (start_s - first_s) // 3600
    inflow = np.where(np.isin(hour, missing_hours), np.nan, 30 - hour)
    flows = {"supplied_kg_s": inflow, "stored_kg_s": 0 * hour + 2, "customers_kg_s": 0 * hour + 3}
    return day_balance(LONG_DAY, OSLO, start_s, start_s + 900, accuracy=0.02, **flows), first_s


def test_a_day_of_25_hours():
    row, _ = district()
    assert (row["recorded_share"], row["gaps_s"], row["delivered_kg"]) == (1, [], 0)
    assert row["supplied_kg"] == pytest.approx(18 * 25 * 3600)
    assert (row["stored_kg"], row["customers_kg"]) == (2 * 25 * 3600, 3 * 25 * 3600)
    assert row["meter_uncertainty_kg"] == pytest.approx(1.96 * 0.02 * row["supplied_kg"])
    assert row["night_flow_kg_s"] == pytest.approx(24 - 2)


def test_a_night_may_lack_one_hour_but_not_two():
    row, first_s = district([6])
    assert row["night_flow_kg_s"] == pytest.approx(25 - 2)
    assert row["gaps_s"] == [first_s + 6 * 3600, first_s + 7 * 3600]
    assert row["customers_kg"] == 3 * 24 * 3600
    assert district([2, 3])[0]["night_flow_kg_s"] is None


def test_a_day_without_readings_has_no_masses():
    row, first_s = district(range(25))
    assert (row["recorded_share"], row["gaps_s"]) == (0, [first_s, first_s + 25 * 3600])
    assert not [name for name in row if name.endswith("_kg")]
