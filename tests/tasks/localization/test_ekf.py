import polars as pl
import pytest

from support.diagnosis import diagnose, diagnose_readings, estimate
from support.sites import at, branched_table, leak, line_table, simulated


@pytest.mark.parametrize(
    ("table", "leaks"),
    [
        (line_table(), [leak("P2", 2500, 3, 28), leak("P2", 600, 4, 50)]),
        (branched_table(), [leak("B2", 300, 4, 28), leak("P2", 2000, 5, 50)]),
        (branched_table(), [leak("B1", 1480, 4, 28)]),
    ],
    ids=["two in one pipe", "branch, then trunk", "near an end"],
)
def test_finds_the_pipe_and_the_place_by_itself(table, leaks):
    tables = diagnose(table, ["ekf"], leaks=leaks)
    for number, true in enumerate(leaks):
        found = estimate(tables, "ekf", number)
        assert found["pipe"] == true["pipe"]
        assert found["position_m"] == pytest.approx(true["position_m"], abs=250)
        assert found["rate_kg_s"] == pytest.approx(true["rate_kg_s"], rel=0.12)


def test_a_pressure_that_no_leak_explains_makes_it_diverge_and_abstain():
    table = line_table()
    seconds = pl.col("time").dt.epoch("s")
    hunting = pl.col("P_OUT") + 0.1 * (seconds / 300).sin() * (pl.col("time") > at(34))
    days = simulated(table, leaks=[leak(start_h=30)], duration_h=48)
    frame = pl.concat(day.readings for day in days).with_columns(hunting)
    estimates = diagnose_readings(table, frame, ["ekf"])["estimates"]
    found = estimates.row(by_predicate=pl.col("method") == "ekf", named=True)
    assert found["position_m"] is None
    assert "diverged" in found["note"]


def test_abstains_without_pressure():
    tables = diagnose(line_table(pressure=False), ["ekf"], leaks=[leak()], duration_h=48)
    assert "pressure readings" in estimate(tables, "ekf")["note"]
