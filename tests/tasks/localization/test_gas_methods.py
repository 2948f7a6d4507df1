from statistics import median

import pytest

from support.diagnosis import diagnose, estimate
from support.sites import gas_table, leak, line_table

TRANSIENT = ("gas-base", "gas-atm", "gas-amda")
GAS_METHODS = (*TRANSIENT, "gas-amss")


def test_transient_models_place_a_leak_under_daily_swings_and_amss_abstains():
    hole = leak(position_m=30_000, rate_kg_s=0.8)
    trials = [diagnose(gas_table(), GAS_METHODS, seed=n, leaks=[hole]) for n in range(15)]
    for method in TRANSIENT:
        found = [estimate(tables, method) for tables in trials]
        errors = [abs(one["position_m"] - 30_000) / 80_000 for one in found]
        assert median(errors) < 0.015
        assert max(errors) < 0.05
        for one in found:
            assert (one["pipe"], one["rate_kg_s"]) == ("P1", pytest.approx(0.8, rel=0.1))
            assert "past its threshold by 2026-01-02 1" in one["note"]
    amss = estimate(trials[0], "gas-amss")
    assert amss["position_m"] is None
    assert "not steady" in amss["note"]


def test_all_four_place_a_second_leak_on_a_steady_line():
    tables = diagnose(
        gas_table(),
        GAS_METHODS,
        duration_h=96,
        operations={"daily_swing": 0.0, "steps_per_day": 0.0},
        leaks=[leak("P1", 15_000, 1.5, 30), leak("P2", 12_000, 1.5, 60)],
    )
    for method in GAS_METHODS:
        found = estimate(tables, method, 1)
        assert (found["pipe"], found["position_m"]) == ("P2", pytest.approx(12_000, abs=2400))
        assert found["rate_kg_s"] == pytest.approx(1.5, rel=0.1)


def test_a_liquid_gets_no_gas_estimates():
    tables = diagnose(line_table(), GAS_METHODS, leaks=[leak()])
    assert [row["method"] for row in tables["estimates"]] == ["fit"]
