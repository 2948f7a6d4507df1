import numpy as np
import polars as pl
import pytest

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Errors, Scenario
from leakflow.schemas.site import Site
from leakflow.tasks.simulation.truth import default_scenario
from support.sites import gas_table, leak, line_table, readings, simulated

EXACT = {name: 0.0 for name in Errors.model_fields if not name.endswith("_h")}
CALM = {"daily_swing": 0.0, "steps_per_day": 0.0}


@pytest.mark.parametrize("growth_h", [0.0, 3.0])
def test_the_line_settles_on_the_demand_plus_the_leak(growth_h):
    days = simulated(
        gas_table(),
        errors=EXACT,
        operations=CALM,
        pressures_bara={"IN": 80},
        flows_kg_s={"OUT": 30},
        leaks=[leak(position_m=30_000, rate_kg_s=1.0, start_h=24, growth_h=growth_h)],
    )
    first, last = days[0].readings.row(0, named=True), days[-1].readings.row(-1, named=True)
    assert (first["F_IN"], last["F_OUT"], last["P_IN"]) == pytest.approx((30, 30, 80))
    lost = days[-1].leak_flows["leak_1_kg_s"][-1]
    assert last["F_IN"] - 30 == pytest.approx(lost, rel=1e-4)
    assert 0.99 < lost < 1  # the leak lowers its own pressure
    after_3_h = days[1].leak_flows["leak_1_kg_s"][360]
    assert after_3_h == pytest.approx(1 - np.exp(-1) if growth_h else 1, rel=0.01)


def test_line_pack_swings_with_the_demand_and_runs_on_over_midnight():
    frame = readings(gas_table(), errors=EXACT, operations={"steps_per_day": 0.0})
    packing = (frame["F_IN"] - frame["F_OUT"]).to_numpy()[2000:]
    assert np.ptp(frame["F_OUT"].to_numpy()) == pytest.approx(0.3 * frame["F_OUT"].mean(), rel=0.01)
    assert packing.max() > 0.5
    assert abs(packing[-2880:].mean()) < 1e-3
    assert np.abs(np.diff(packing, 2)).max() < 1e-4
    steady = readings(gas_table(), errors=EXACT, mode="steady")
    assert steady["F_IN"].to_numpy() == pytest.approx(steady["F_OUT"].to_numpy())


def test_a_step_of_the_inlet_packs_the_line_by_the_gas_law():
    frame = readings(
        gas_table(),
        duration_h=12,
        errors=EXACT,
        operations=CALM,
        flows_kg_s={"OUT": 1},
        moves=[{"node": "IN", "at_h": 1, "to": 1.05, "over_s": 1800}],
    )
    volume_m3 = np.pi / 4 * (50_000 * 0.45**2 + 30_000 * 0.4**2)
    packed_kg = 30 * frame.select(pl.col("F_IN") - pl.col("F_OUT")).sum().item()
    assert packed_kg == pytest.approx(volume_m3 * 3.5e5 / 350**2, rel=0.015)


def test_the_default_scenario_suits_a_gas():
    scenario = default_scenario(Site.model_validate(gas_table()))
    assert (scenario.mode, scenario.operations.daily_swing) == ("dynamic", 0.15)
    assert 0.8 < scenario.leaks[0].rate_kg_s < 1.3


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"flows_kg_s": {"OUT": 90}}, "too low to deliver"),
        ({"moves": [{"node": "OUT", "at_h": 60, "to": 3}]}, "at hour 60"),
        ({"flows_kg_s": {"IN": 20}}, "its flow follows"),
        ({"pressures_bara": {"OUT": 50}}, "add IN"),
    ],
)
def test_impossible_scenarios_are_refused(scenario, message):
    with pytest.raises(InputError, match=message):
        simulated(gas_table(), **scenario)


def test_heads_are_for_liquids_and_pressures_for_gases():
    gas, liquid = Site.model_validate(gas_table()), Site.model_validate(line_table())
    assert "give pressures_bara" in Scenario(heads_m={"IN": 50}).mismatches(gas)[0]
    assert "give heads_m" in Scenario(pressures_bara={"IN": 5}).mismatches(liquid)[0]
