import numpy as np
import polars as pl
import pytest
import wntr

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import Place, cut_at
from leakflow.tasks.model.site_network import build_network
from support.diagnosis import diagnose, diagnose_readings, estimate
from support.flow_only_paper import TESTS, errors_percent
from support.networks import epanet_model
from support.sites import at, leak, line_table, simulated

CURVE = {"flow_m3_s": [0, 0.1, 0.2], "head_m": [140, 115, 40]}


def between_reservoirs(**overrides):
    table = line_table(**overrides)
    table["nodes"]["IN"]["head_m"], table["nodes"]["OUT"]["head_m"] = 115, 50
    return table


def pumped():
    table = line_table(pressure=False)
    table["nodes"]["IN"]["pump_curve"], table["nodes"]["OUT"]["head_m"] = CURVE, 50
    return table


@pytest.mark.parametrize(("line", "leaks"), TESTS, ids=["three single leaks", "two in turn"])
def test_beats_the_papers_errors(line, leaks):
    assert np.less(errors_percent(line, leaks, 0.0), [true[4] for true in leaks]).all()


def test_noise_moves_a_small_leak_no_further_than_it_must():
    # Noise of 0.028 L/s in 900 readings before and after gives 0.001 L/s: 0.6% of the last leak.
    assert max(errors_percent(*TESTS[0], 0.001, seed=1)) < 3 * 0.6


def test_leaks_in_turn_between_reservoirs_get_places_and_intervals():
    table = between_reservoirs(pressure=False)
    table["pipes"]["P2"] |= {"from": "OUT", "to": "J", "diameter_m": 0.35}
    leaks = [leak("P1", 2000, 3, 28), leak("P2", 2500, 4, 50)]
    tables = diagnose(table, ["lienard"], leaks=leaks)
    for number, true in enumerate(leaks):
        found, published = estimate(tables, "lienard", number), tables["leaks"][number]
        assert found["pipe"] == published["pipe"] == true["pipe"]
        assert found["position_m"] == pytest.approx(true["position_m"], abs=300)
        assert found["rate_kg_s"] == pytest.approx(true["rate_kg_s"], rel=0.05)
        sd_m = (published["position_high_m"] - published["position_low_m"]) / 3.92
        assert abs(published["position_m"] - true["position_m"]) < 3 * sd_m < 400
        assert "in 100% of its blocks" in found["note"]


def epanet_end_flows_m3_h(orifice):
    """The pumped line with EPANET's own pump, and a leak 1,500 m from it."""
    network = cut_at(build_network(Site.model_validate(pumped())), [Place(0, 0.25)]).network
    model = epanet_model(network, {2: 50.0}, np.zeros(4), [0, 0, 0, orifice])
    model.add_reservoir("sump", base_head=0.0)
    model.add_curve("curve", "HEAD", list(zip(*CURVE.values(), strict=True)))
    model.add_pump("pump", "sump", "n0", "HEAD", "curve")
    return 3600 * wntr.sim.EpanetSimulator(model).run_sim().link["flowrate"].loc[
        0, ["p0", "p1"]
    ].to_numpy(float)


def test_a_pump_curve_is_used_where_a_fixed_head_would_be_far_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time = pl.datetime_range(at(0), at(47.99), "30s", eager=True)
    flows = np.where(
        (time > at(30)).to_numpy()[:, None], epanet_end_flows_m3_h(3e-4), epanet_end_flows_m3_h(0)
    )
    flows *= [1.004, 0.997] + 0.002 * np.random.default_rng(0).normal(size=flows.shape)
    frame = pl.DataFrame({"time": time, "F_IN": flows[:, 0], "F_OUT": flows[:, 1]})

    def placed(table):
        tables = diagnose_readings(table, frame, ["lienard"])
        return tables["leaks"].row(0, named=True), tables["estimates"]["position_m"][1]

    found, by_lienard_m = placed(pumped())
    assert found["position_low_m"] < 1500 < found["position_high_m"] < 2000
    assert by_lienard_m == pytest.approx(1500, abs=150)
    assert placed(between_reservoirs(pressure=False))[1] > 3000


def test_the_simulator_follows_the_pump_curve_as_epanet_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exact = {"friction": 0, "pipe_friction": 0, "meter_gain": 0, "zero": 0}
    flow = simulated(pumped(), duration_h=2, errors=exact)[0].readings["F_IN"].median()
    assert flow == pytest.approx(epanet_end_flows_m3_h(0)[0], rel=0.005)


def test_falls_back_on_the_flows_when_a_pressure_sensor_dies_before_the_leak():
    dead = {"sensor": "P_OUT", "kind": "missing", "start_h": 27}
    tables = diagnose(between_reservoirs(), ["lienard"], leaks=[leak()], faults=[dead])
    (found,) = tables["leaks"]
    assert found["position_low_m"] < 3500 < found["position_high_m"]
    assert found["note"] == (
        "While P_OUT gave no readings, the position falls back on the flows and OUT.head_m."
    )
    assert estimate(tables, "lienard")["position_m"] == pytest.approx(3500, abs=300)
    assert [fault["suspects"] for fault in tables["sensor_faults"]] == [["P_OUT"]]


def test_a_pumped_line_without_its_curve_gets_a_rate_and_no_position():
    dead = {"sensor": "P_OUT", "kind": "missing", "start_h": 27}
    tables = diagnose(line_table(), ["lienard"], leaks=[leak()], faults=[dead], duration_h=48)
    (found,) = tables["leaks"]
    assert (found["position_m"], found["rate_kg_s"]) == (None, pytest.approx(2, rel=0.1))
    assert "placing the leak needs P_OUT" in found["note"]
    assert "head_m or a pump_curve at IN and OUT" in estimate(tables, "lienard")["note"]
