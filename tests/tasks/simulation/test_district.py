"""Simulated districts, against EPANET and against their own mass balance."""

from datetime import datetime
from importlib import resources

import numpy as np
import polars as pl
import pytest
from scipy.stats import kurtosis
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

from leakflow.flows.cli import main
from leakflow.schemas.scenario import Errors, Scenario
from leakflow.schemas.site import Site
from leakflow.storage.epanet import read_epanet
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.setup.epanet import carry_over
from leakflow.tasks.simulation.archive import simulate
from leakflow.tasks.simulation.district_demand import DistrictDemand
from leakflow.tasks.simulation.district_pipes import DistrictPipes

EXAMPLE = resources.files("leakflow.conf") / "examples" / "elm-district.toml"
EXACT = {key: 0.0 for key in Errors.model_fields if not key.endswith("_h")}
# Two reducing valves feed a loop. A pump lifts from the loop to a tower, which serves the hill.
MODEL = """
[JUNCTIONS]
U1 10 0
U2 12 0
A 10 {0}
B 14 {0}
C 12 {0}
D 18 {0}
{hill}
[RESERVOIRS]
R1 90
R2 {r2}
[PIPES]
F1 R1 U1 300 200 0.1
F2 R2 U2 900 125 0.1
AB A B 400 150 0.1
BC B C 500 100 0.1
CD C D 300 100 0.1
DA D A 600 125 0.1
[VALVES]
V1 U1 A 200 PRV 50 0
V2 U2 C 125 PRV 46.5 0
[OPTIONS]
Units LPS
Headloss D-W
Accuracy 0.00001
"""
HILL = """Hill 60 2
[TANKS]
T 90 3 0 5 6 0
[PUMPS]
Lift B T POWER 3
[PIPES]
Down T Hill 200 100 0.1"""


def district(tmp_path, demand_l_s=5, r2=80, hill="", **more):
    (tmp_path / "m.inp").write_text(MODEL.format(demand_l_s, r2=r2, hill=hill))
    network = carry_over(read_epanet(tmp_path / "m.inp"))
    sensors = {name: {"measures": "inflow", "node": name, "unit": "kg/s"} for name in ("R1", "R2")}
    sensors |= {name: {"measures": "pressure", "node": name, "unit": "m"} for name in "ABCD"}
    tables = {key: getattr(network, key) for key in ("fluid", "nodes", "pipes", "pumps", "valves")}
    return Site.model_validate(
        {"name": "d", "timezone": "UTC", "sensors": sensors | more, **tables}
    )


def simulated(site, **keys):
    scenario = Scenario.model_validate({"errors": EXACT, "duration_h": 96} | keys).suited_to(site)
    days = list(simulate(site, scenario))
    readings = pl.concat(day.readings for day in days)
    drawn_kg_s = sum(DistrictDemand(site, scenario)(scenario.interval_s * np.arange(len(readings))))
    return readings, pl.concat(day.leak_flows for day in days).drop("time"), drawn_kg_s.sum(axis=1)


@pytest.mark.parametrize(
    ("demand_l_s", "r2", "is_closed", "is_holding"),
    [(8, 80, False, True), (1, 80, True, False), (12, 60, False, False)],
    ids=["active", "closed", "open"],
)
def test_reducing_valves_do_what_epanets_do(tmp_path, demand_l_s, r2, is_closed, is_holding):
    site = district(tmp_path, demand_l_s, r2)
    draws_kg_s = np.array([1000 * node.demand_m3_s for node in site.nodes.values()])
    scenario = Scenario.model_validate({"errors": EXACT})
    pipes = DistrictPipes(site, scenario, draws_kg_s, np.random.default_rng(0))
    [ours] = pipes.sensor_values(pipes.solve(draws_kg_s[None]), np.zeros((1, len(draws_kg_s))))
    solver = ENepanet()
    solver.ENopen(str(tmp_path / "m.inp"), str(tmp_path / "m.rpt"), "")
    solver.ENopenH()
    solver.ENinitH(0)
    solver.ENrunH()
    flows = [solver.ENgetlinkvalue(solver.ENgetlinkindex(n), EN.FLOW) for n in ("F1", "F2")]
    pressures_m = [solver.ENgetnodevalue(solver.ENgetnodeindex(n), EN.PRESSURE) for n in "ABCD"]
    solver.ENcloseH()
    solver.ENclose()
    assert (flows[1] < 1e-3, abs(pressures_m[2] - 46.5) < 1e-3) == (is_closed, is_holding)
    assert ours[:2] == pytest.approx(flows, rel=0.01, abs=0.01)
    assert ours[2:] / 9806.65 == pytest.approx(pressures_m, abs=0.06)


@pytest.mark.parametrize("interval_s", [900, 300])
def test_what_enters_is_drawn_lost_or_stored(tmp_path, interval_s):
    level = {"measures": "level", "node": "T", "unit": "m"}
    running = {"measures": "state", "node": "B", "device": "Lift", "unit": "1"}
    leaks = [
        {"pipe": "AB", "position_m": 100, "rate_kg_s": 2, "start_h": 20, "end_h": 70},
        {"pipe": "Down", "position_m": 150, "rate_kg_s": 1, "start_h": 30, "growth_h": 12},
    ]
    site = district(tmp_path, hill=HILL, Level=level, Running=running)
    readings, lost, drawn_kg_s = simulated(site, leaks=leaks, interval_s=interval_s)
    kept_kg_s = (readings["R1"] + readings["R2"] - lost.sum_horizontal()).to_numpy() - drawn_kg_s
    stored_kg = 1000 * np.pi * 3**2 * (readings["Level"].to_numpy()[1:] - 3)
    assert stored_kg == pytest.approx(interval_s * kept_kg_s.cumsum()[:-1], abs=50)
    assert 2.3 < readings["Level"].min() < 2.5
    assert 4 < readings["Level"].max() < 4.2
    is_running = readings["Running"].to_numpy() == 1
    assert kept_kg_s[~is_running].max() < 0 < np.quantile(kept_kg_s[is_running], 0.1)
    hourly = lost.gather_every(3600 // interval_s)
    assert hourly.row(19) == (0, 0)
    assert hourly.row(42) == pytest.approx((2, 1 - 1 / np.e), rel=0.04)
    assert hourly.row(95) == pytest.approx((0, 1), rel=0.04)


def test_customers_follow_the_local_week_with_heavy_tails():
    site = load_toml(EXAMPLE, Site)
    start = datetime(2026, 6, 1)  # a Monday, in summer time
    scenario = Scenario(start=start, duration_h=24 * 70).suited_to(site)
    draws_kg_s = DistrictDemand(site, scenario)(900.0 * np.arange(96 * 70))[0]
    total_kg_s = draws_kg_s.sum(axis=1).reshape(10, 7, 96)
    billed_kg_s = 999.1 * sum(node.demand_m3_s for node in site.nodes.values())
    assert total_kg_s.mean() == pytest.approx(billed_kg_s, rel=0.04)
    usual_kg_s = total_kg_s.mean(axis=0)
    assert usual_kg_s[:, :48].argmax(axis=1) / 4 == pytest.approx([7] * 5 + [10] * 2, abs=0.5)
    assert usual_kg_s.min() < 0.35 * billed_kg_s
    assert kurtosis(np.diff(np.log(total_kg_s / usual_kg_s).ravel())) > 1


def test_an_inlet_meter_alone_shows_the_draws_and_the_leak():
    sensors = {"Q": {"measures": "inflow", "unit": "kg/s"}}
    site = Site.model_validate({"name": "d", "timezone": "UTC", "sensors": sensors})
    keys = {"leaks": [{"rate_kg_s": 3, "start_h": 48}], "customers": {"mean_kg_s": 25}}
    readings, _, drawn_kg_s = simulated(site, interval_s=3600, **keys)
    assert readings["Q"].to_numpy() - drawn_kg_s == pytest.approx([0] * 48 + [3] * 48, abs=1e-9)
    assert drawn_kg_s.mean() == pytest.approx(25, rel=0.1)
    moved = Scenario.model_validate({"moves": [{"node": "Q", "at_h": 1, "to": 1}]})
    assert moved.mismatches(site) == ["moves: the site has no pipes; remove it"]


def test_by_default_it_gets_three_weeks_of_baseline_and_a_leak_of_a_tenth(tmp_path):
    assert main(["simulate", str(EXAMPLE), "--out", str(tmp_path / "a")]) == 0
    (baseline,) = load_toml(tmp_path / "a/site.toml", Site).baseline
    (leak,) = pl.read_parquet(tmp_path / "a/truth/leaks.parquet").to_dicts()
    assert ((baseline.end - baseline.start).days, leak["rate_kg_s"]) == (21, 1.4)
    assert leak["onset"] > baseline.end
    again = "--scenario", str(tmp_path / "a/scenario.toml"), "--out", str(tmp_path / "b")
    assert main(["simulate", str(EXAMPLE), *again]) == 0
    first, second = (pl.read_parquet(tmp_path / name / "archive") for name in "ab")
    assert len(first) > 0.98 * 28 * 96
    assert first.equals(second)
