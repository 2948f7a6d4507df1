"""A district's model against EPANET.

Two sources feed a loop. Two reducing valves in a chain feed two lower zones from it, and a metered
pump lifts water to a zone with a tank.
"""

import numpy as np
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.model.district.layout import build_district
from leakflow.tasks.model.district.network import build_district_network
from support.district_rig import inlet_table, solved_by_epanet
from support.sites import WATER

PIPES = [
    *("R1-a", "R2-c", "a-b", "b-c", "c-d", "d-a"),
    *("b-u1", "v1-e", "e-f", "f-g", "g-e", "f-u2", "v2-h", "h-i"),
    *("d-s", "p-j", "j-T", "j-k", "k-T"),
]
LOWER_L_S = {"a": 3, "b": 2, "c": 4, "d": 1, "e": 1, "f": 2, "g": 1.5, "h": 0.5, "i": 2}
UPPER_L_S = {"j": 1, "k": 2.5}
LOGGERS, LEVEL_M, KG_L = "bdgik", 3.0, WATER["density_kg_m3"] / 1000
JUNCTIONS = [*LOWER_L_S, *UPPER_L_S, "u1", "v1", "u2", "v2", "s", "p"]
EPANET_MODEL = "\n".join(
    [
        "[JUNCTIONS]",
        *(f"{name} 5" for name in JUNCTIONS),
        f"[RESERVOIRS]\nR1 80\nR2 79.5\n[TANKS]\nT 95 {LEVEL_M} 0 6 10 0\n[PIPES]",
        *(f"{name} {name.replace('-', ' ')} 400 110 0.1" for name in PIPES),
        "[VALVES]\nV1 u1 v1 150 PRV 50 0\nV2 u2 v2 150 PRV 30 0",
        "[PUMPS]\nlift s p HEAD lift\n[CURVES]\nlift 6 28",
    ]
)


@pytest.fixture(scope="module")
def model():
    nodes = {name: {"elevation_m": 5} for name in JUNCTIONS}
    for name, demand_l_s in (LOWER_L_S | UPPER_L_S).items():
        nodes[name]["demand_m3_s"] = demand_l_s / 1000
    nodes["R1"], nodes["R2"] = ({"elevation_m": 5, "head_m": head_m} for head_m in (80, 79.5))
    nodes["T"] = {"elevation_m": 95, "tank_area_m2": 78.5}
    size = {"length_m": 400, "diameter_m": 0.11, "roughness_m": 1e-4}
    sensors = {node: {"measures": "pressure", "node": node, "unit": "m"} for node in LOGGERS}
    sensors |= {node: {"measures": "inflow", "node": node, "unit": "L/s"} for node in ("R1", "R2")}
    sensors["lift"] = {"measures": "flow", "node": "p", "pipe": "p-j", "unit": "L/s"}
    sensors["T"] = {"measures": "level", "node": "T", "unit": "m"}
    table = inlet_table(
        fluid=WATER,
        nodes=nodes,
        pipes={n: dict(zip(("from", "to"), n.split("-"), strict=True)) | size for n in PIPES},
        valves={
            f"V{n}": {"from": f"u{n}", "to": f"v{n}", "setting_m": setting_m}
            for n, setting_m in ((1, 50), (2, 30))
        },
        pumps={"pump": {"from": "s", "to": "p"}},
        sensors=sensors,
        detection={"kind": "district"},
    )
    return build_district_network(build_district(Site.model_validate(table)))


def epanet_state(model, factor, leak_at=None, leak_l_s=0.0):
    """Return the state that the sensors would read. A leak takes its water from the customers."""
    demands = dict.fromkeys(JUNCTIONS, 0.0)
    for zone, nodes in ((LOWER_L_S, {*JUNCTIONS} - {*"pjk"}), (UPPER_L_S, {*"pjk"})):
        share = factor - leak_l_s * (leak_at in nodes) / sum(zone.values())
        demands |= {name: share * billed for name, billed in zone.items()}
    cases = {name: [flow + leak_l_s * (name == leak_at)] for name, flow in demands.items()}
    [read] = solved_by_epanet(EPANET_MODEL, cases, [*LOGGERS, "T"], ["R1-a", "R2-c", "lift"])
    district = model.district
    read = dict(zip([*LOGGERS, "T"], read[:-3] * district.pa_per_m, strict=True)) | dict(
        zip(["R1", "R2", "lift"], read[-3:] * KG_L, strict=True)
    )
    zones = (UPPER_L_S if "k" in part.nodes else LOWER_L_S for _, part in district.sections)
    net_kg_s = [factor * sum(zone.values()) * KG_L for zone in zones]
    return np.array([[*map(read.get, district.sensors.name), *net_kg_s]])


@pytest.mark.parametrize("factor", [0.4, 1.0, 1.5])
def test_the_heads_and_the_second_sources_flow_are_epanets(model, factor):
    state = epanet_state(model, factor)
    assert model.output_count == len(LOGGERS) + 1
    # EPANET approximates Colebrook's formula to about 1%, and the pipes lose up to 12 m.
    within = 0.12 * factor / 1.5
    assert model.predict(state) == pytest.approx(model.measured(state), abs=within)


@pytest.mark.parametrize("pipe", ["a-b", "c-d", "b-u1", "f-g", "v2-h", "h-i", "j-k"])
def test_a_signature_is_what_a_small_leak_does_in_epanet(model, pipe):
    linear = model.linearise(epanet_state(model, 1.0)[0])
    signatures = model.signatures(linear)[:, :, PIPES.index(pipe)]
    for node, signature in zip(pipe.split("-"), signatures, strict=True):
        less, more = (epanet_state(model, 1.0, node, leak_l_s) for leak_l_s in (-0.05, 0.05))
        # The pump's flow follows the leak, and the model is driven by that flow.
        change = model.measured(more) - model.measured(less)
        change -= model.predict(more) - model.predict(less)
        expected = change[0] / (0.1 * KG_L)
        assert signature == pytest.approx(expected, abs=0.03 * abs(expected).max())


def test_a_large_leak_gives_epanets_heads(model):
    state = epanet_state(model, 1.0, "i", 4.0)
    draws = 4.0 * KG_L * model.leak_draws(np.array([PIPES.index("h-i")]), np.ones(1))
    assert model.predict(state, draws) == pytest.approx(model.measured(state), abs=0.05)
    assert abs(model.predict(state) - model.measured(state)).max() > 1


def test_only_a_state_that_lacks_a_driver_has_no_prediction(model):
    states = np.tile(epanet_state(model, 1.0), (3, 1))
    for row, sensor in enumerate(["lift", "T", "b"]):
        states[row, model.district.sensors.name.index(sensor)] = np.nan
    assert np.isnan(model.predict(states)).any(axis=1).tolist() == [True, True, False]
