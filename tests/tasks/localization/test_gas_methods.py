import pytest
from diagnosis import diagnose, estimate

from leakflow.tasks.localization.gas import locate_by_gas_models
from support import gas_table, leak, line_table

TRANSIENT = ("gas-base", "gas-atm", "gas-amda")


@pytest.mark.parametrize("seed", range(2))
def test_transient_models_place_a_leak_under_daily_swings_and_amss_abstains(seed):
    hole = leak(position_m=30_000, rate_kg_s=0.8)
    tables = diagnose(gas_table(), [locate_by_gas_models], seed=seed, leaks=[hole])
    for method in TRANSIENT:
        found = estimate(tables, method)
        assert (found["pipe"], found["position_m"]) == ("P1", pytest.approx(30_000, abs=2400))
        assert found["rate_kg_s"] == pytest.approx(0.8, rel=0.1)
        assert "past its threshold by 2026-01-02 1" in found["note"]
    amss = estimate(tables, "gas-amss")
    assert amss["position_m"] is None
    assert "not steady" in amss["note"]


def test_all_four_place_a_second_leak_on_a_steady_line():
    tables = diagnose(
        gas_table(),
        [locate_by_gas_models],
        duration_h=96,
        operations={"daily_swing": 0.0, "steps_per_day": 0.0},
        leaks=[leak("P1", 15_000, 1.5, 30), leak("P2", 12_000, 1.5, 60)],
    )
    for method in (*TRANSIENT, "gas-amss"):
        found = estimate(tables, method, 1)
        assert (found["pipe"], found["position_m"]) == ("P2", pytest.approx(12_000, abs=2400))
        assert found["rate_kg_s"] == pytest.approx(1.5, rel=0.1)


def test_a_liquid_gets_no_gas_estimates():
    tables = diagnose(line_table(), [locate_by_gas_models], leaks=[leak()])
    assert [row["method"] for row in tables["estimates"]] == ["fit"]
