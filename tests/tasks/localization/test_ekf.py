import pytest
from diagnosis import diagnose, estimate

from leakflow.tasks.localization.ekf import locate_by_ekf
from support import branched_table, leak, line_table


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
    tables = diagnose(table, [locate_by_ekf], leaks=leaks)
    for number, true in enumerate(leaks):
        found = estimate(tables, "ekf", number)
        assert found["pipe"] == true["pipe"]
        assert found["position_m"] == pytest.approx(true["position_m"], abs=250)
        assert found["rate_kg_s"] == pytest.approx(true["rate_kg_s"], rel=0.12)


def test_two_leaks_that_open_together_make_it_diverge_and_abstain():
    leaks = [leak("B1", 1200, 10, 30), leak("B2", 200, 10, 30)]
    found = estimate(diagnose(branched_table(), [locate_by_ekf], leaks=leaks, duration_h=48), "ekf")
    assert found["position_m"] is None
    assert "diverged" in found["note"]


def test_abstains_without_pressure():
    tables = diagnose(line_table(pressure=False), [locate_by_ekf], leaks=[leak()], duration_h=48)
    assert "pressure readings" in estimate(tables, "ekf")["note"]
