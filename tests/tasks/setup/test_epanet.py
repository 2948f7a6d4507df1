"""A carried-over network, against EPANET's own solution of the same file."""

import sys

import numpy as np
import pytest
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

from leakflow.schemas.errors import InputError
from leakflow.schemas.site import MOST_PIPES, Site
from leakflow.storage.epanet import read_epanet
from leakflow.tasks.hydraulics.links import Pump
from leakflow.tasks.model.site_network import build_network
from leakflow.tasks.setup.epanet import carry_over

# Metres in the unit of length and of diameter, and m3/s in the unit of flow.
UNITS = {"LPS": (1, 1e-3, 1e-3), "CMH": (1, 1e-3, 1 / 3600), "GPM": (0.3048, 0.0254, 6.30902e-5)}


def model(units="LPS", formula="H-W", roughness=120, minor=0, extra=""):
    """A loop fed from a reservoir, with speeds from 0.6 to 1.3 m/s."""
    length, width, flow = UNITS[units]
    pipes = [("R", "A", 2000, 0.35), ("A", "B", 900, 0.25), ("A", "C", 1200, 0.25)]
    pipes += [("B", "D", 700, 0.2), ("C", "D", 500, 0.2)]
    demands = {"A": 0, "B": 0.02, "C": 0.02, "D": 0.06}
    return "\n".join(
        [
            "[JUNCTIONS]",
            *(f"{node} {10 / length} {q / flow}" for node, q in demands.items()),
            f"[RESERVOIRS]\nR {90 / length}\n[PIPES]",
            *(
                f"{a}{b} {a} {b} {m / length} {d / width} {roughness} {minor}"
                for a, b, m, d in pipes
            ),
            f"[OPTIONS]\nUnits {units}\nHeadloss {formula}\nAccuracy 0.00001\n{extra}\n[END]\n",
        ]
    )


def carried(tmp_path, text, encoding="utf-8", told=None):
    (tmp_path / "m.inp").write_bytes(text.encode(encoding))
    return carry_over(read_epanet(tmp_path / "m.inp", told))


def epanet(tmp_path, nodes, links):
    """Return EPANET's heads and flows, in the file's units."""
    solver = ENepanet()
    solver.ENopen(str(tmp_path / "m.inp"), str(tmp_path / "m.rpt"), "")
    solver.ENopenH()
    solver.ENinitH(0)
    solver.ENrunH()
    heads = {n: solver.ENgetnodevalue(solver.ENgetnodeindex(n), EN.HEAD) for n in nodes}
    flows = [solver.ENgetlinkvalue(solver.ENgetlinkindex(n), EN.FLOW) for n in links]
    solver.ENcloseH()
    solver.ENclose()
    return heads, np.array(flows)


VALVE = "[JUNCTIONS]\nE 10 30\n[VALVES]\nV D E 200 TCV 40 0"


@pytest.mark.parametrize(
    ("units", "formula", "roughness", "minor", "extra"),
    [
        ("LPS", "H-W", 120, 0, ""),
        ("GPM", "H-W", 90, 0, ""),
        ("CMH", "H-W", 140, 12, ""),
        ("LPS", "D-W", 0.5, 0, "Viscosity 5"),
        ("GPM", "D-W", 0.85, 12, "Viscosity 0.00005"),
        ("GPM", "C-M", 0.012, 0, ""),
        ("LPS", "C-M", 0.014, 5, VALVE),
    ],
)
def test_each_pipe_loses_what_epanet_says(tmp_path, units, formula, roughness, minor, extra):
    network = carried(tmp_path, model(units, formula, roughness, minor, extra))
    sensors = {"F": {"measures": "inflow", "node": "R", "unit": "L/s"}}
    tables = {key: getattr(network, key) for key in ("fluid", "nodes", "pipes")}
    site = Site.model_validate({"name": "m", "timezone": "UTC", "sensors": sensors, **tables})
    heads, flows = epanet(tmp_path, site.nodes, site.pipes)
    length_m, _, flow_m3_s = UNITS[units]
    theirs = [(heads[p.from_node] - heads[p.to_node]) * length_m for p in site.pipes.values()]
    ours = build_network(site).head_losses(flows[None] * flow_m3_s)[0, 0]
    assert ours == pytest.approx(theirs, rel=0.03)
    assert site.nodes["R"].head_m == pytest.approx(90)
    assert site.nodes["A"].elevation_m == pytest.approx(10)


def pumped(curve, options=""):
    points = "\n".join(f"K {flow} {head}" for flow, head in curve)
    return (
        "[JUNCTIONS]\nA 5 0\nB 10 45\n[RESERVOIRS]\nR 20\n[PIPES]\nP A B 1000 250 120\n"
        f"[PUMPS]\nU R A HEAD K {options}\n[CURVES]\n{points}\n[OPTIONS]\nUnits LPS\n"
    )


@pytest.mark.parametrize(
    ("curve", "options"),
    [
        ([(60, 50)], ""),
        ([(60, 50)], "SPEED 0.9"),
        ([(0, 80), (60, 66), (100, 42)], ""),
        ([(20, 80), (90, 40)], ""),
    ],
)
def test_a_pump_gives_epanets_head(tmp_path, curve, options):
    network = carried(tmp_path, pumped(curve, options))
    pump = Pump.through(**network.nodes["A"]["pump_curve"])
    heads, _ = epanet(tmp_path, ["A"], [])
    assert -pump.head_loss(0.045)[0] == pytest.approx(heads["A"], abs=0.1)
    assert list(network.nodes) == ["A", "B"]


def test_a_curve_that_is_no_parabola_leaves_a_pump_of_unknown_head(tmp_path):
    network = carried(tmp_path, pumped([(0, 80), (30, 79), (40, 40), (100, 35)]))
    assert network.pumps == {"U": {"from": "R", "to": "A"}}
    assert any("is unknown" in note and note.endswith(": U.") for note in network.notes)


def test_it_keeps_the_devices_and_says_what_is_lost(tmp_path):
    extra = (
        "[TANKS]\nT 50 3 0 6 10 0\n[PIPES]\nDT D T 100 200 120\nShut B C 50 100 120 0 Closed\n"
        "[VALVES]\nPRV1 B D 150 PRV 30 0\n[PATTERNS]\n1 1 1.2\n[EMITTERS]\nB 0.1\n"
        "[CONTROLS]\nLINK CD OPEN AT TIME 5\n[STATUS]\nCD Closed"
    )
    network = carried(tmp_path, model(extra=extra))
    notes = "\n".join(network.notes)
    for said in ("meter: B, C, D.", "[sensors]: T.", "out: Shut.", "Controls", "out: B."):
        assert said in notes
    assert network.valves == {
        "CD": {"from": "C", "to": "D"},
        "PRV1": {"from": "B", "to": "D", "setting_m": 30},
    }
    assert network.nodes["T"]["tank_area_m2"] == pytest.approx(25 * np.pi, rel=1e-4)
    assert network.nodes["D"]["demand_m3_s"] == pytest.approx(0.06 * 1.1)


@pytest.mark.parametrize(
    "extra",
    [
        "BACKFLOW ALLOWED YES\nPRESSURE METERS\n[LEAKAGE]\nAB 1 0.5",
        "Units SI",
        "Pattern Nowhere\nQuality Chlorine furlongs",
        "[TIMES]\nStart ClockTime 0.000000",
        "[RULES]\nRULE 1\nIF SYSTEM CLOCKTIME >= 6 AM\nTHEN PIPE AB STATUS IS OPEN",
        "[TANKS]\nT 70\n[PIPES]\nDT D T 100 200 120",
    ],
)
def test_what_epanet_itself_reads_is_read(tmp_path, extra):
    network = carried(tmp_path, model(extra=extra))
    assert network.nodes["D"]["demand_m3_s"] == pytest.approx(0.06)
    assert network.pipes["AB"]["length_m"] == 900
    assert network.nodes.get("T", {"head_m": 70})["head_m"] == 70


def test_flows_may_be_in_cubic_metres_a_second(tmp_path):
    assert carried(tmp_path, model(extra="Units CMS")).nodes["D"]["demand_m3_s"] == 60


@pytest.mark.parametrize(
    ("text", "encoding", "words"),
    [
        (model(extra="[PIPES]\nCut A"), "utf-8", "line 19: a row of .PIPES. needs 6"),
        (model(extra="[PIPES]\nP A Z 1 1 1"), "utf-8", "line 19: there is no node 'Z'"),
        (model().replace("R ", "水库 "), "gbk", "--encoding"),
        (model(extra="[PIPES]" + "\nP A B 1 1 1" * MOST_PIPES), "utf-8", ",005 pipes"),
    ],
    ids=["cut row", "no node", "code page", "too large"],
)
def test_a_refusal_names_the_place(tmp_path, text, encoding, words):
    with pytest.raises(InputError, match=words):
        carried(tmp_path, text, encoding)


@pytest.mark.parametrize(
    ("name", "encoding", "told"),
    [
        ("Brønn", "utf-8-sig", None),
        ("Brønn", "cp1252", None),
        ("水厂", "utf-16", None),
        ("Узел", "cp1251", "cp1251"),
    ],
)
def test_names_survive_their_encoding(tmp_path, name, encoding, told):
    text = f"[JUNCTIONS]\r\n{name} 1 1\r\n[RESERVOIRS]\r\nR 9\r\n[PIPES]\r\nP R {name} 1000 8 120"
    pipe = carried(tmp_path, text, encoding, told).pipes["P"]
    assert (pipe["to"], pipe["length_m"]) == (name, pytest.approx(304.8))  # US units by default


@pytest.mark.parametrize(
    ("places", "keys"),
    [
        ("R 10.4 60.1\nA 10.43 60.11", {"lon", "lat"}),
        ("R 10 60\nA 30 70", {"x", "y"}),
        ("R 500000 6650000\nA 502000 6650000", {"x", "y"}),
    ],
)
def test_coordinates_are_degrees_only_if_the_lengths_agree(tmp_path, places, keys):
    nodes = carried(tmp_path, model(extra=f"[COORDINATES]\n{places}")).nodes
    assert nodes["A"].keys() == {"elevation_m", *keys}
    assert nodes["B"].keys() == {"elevation_m", "demand_m3_s"}


@pytest.mark.parametrize("text", ["", "time,flow\n1,2", "[PIPES]\nP A B", model(roughness="x")])
def test_a_bad_model_is_refused_by_name(tmp_path, text):
    with pytest.raises(InputError, match=r"m\.inp: "):
        carried(tmp_path, text)


def test_without_wntr_it_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "wntr.epanet.io", None)
    with pytest.raises(InputError, match=r"leakflow\[epanet\]"):
        carried(tmp_path, model())


def zone(valve="PRV 30 0", extra="", source="[RESERVOIRS]\nR 120", pipe="0 Open", units="LPS"):
    """A source, a main, a valve and one customer beyond it."""
    bore = 150 if units == "LPS" else 6
    return (
        f"[JUNCTIONS]\nA 2 0\nB 4 0\nC 1 8\n{source}\n[PIPES]\nMain R A 800 {bore} 110\n"
        f"Street B C 600 {bore} 110 {pipe}\n[VALVES]\nV A B {bore} {valve}\n"
        f"{extra}\n[OPTIONS]\nUnits {units}\n"
    )


@pytest.mark.parametrize(
    ("text", "length_m"),
    [
        (zone(pipe="CV"), 1),
        (zone(extra="[STATUS]\nV 47\n[OPTIONS]\nPressure Meters"), 1),
        (zone(extra="[STATUS]\nV Open\n[CONTROLS]\nLINK V 47 AT TIME 0"), 1),
        (zone(extra="[OPTIONS]\nSpecific Gravity 0.8", units="GPM"), 0.3048),
        (zone(extra="[OPTIONS]\nSpecific Gravity 0.8"), 1),
        (zone("PRV 300 0", "[OPTIONS]\nSpecific Gravity 0.8\nPressure kPa"), 1),
        (zone(extra="[RULES]\nRULE 1\nIF VALVE V SETTING > 90\nTHEN PIPE Main STATUS IS OPEN"), 1),
    ],
    ids=["seventh cell", "status", "control at 0", "psi", "metres", "kPa", "only a condition"],
)
def test_a_reducing_valve_holds_epanets_head(tmp_path, text, length_m):
    network = carried(tmp_path, text)
    head_m = network.nodes["B"]["elevation_m"] + network.valves["V"]["setting_m"]
    assert head_m == pytest.approx(epanet(tmp_path, ["B"], [])[0]["B"] * length_m, abs=0.01)


@pytest.mark.parametrize(
    "extra",
    [
        "[CONTROLS]\nLINK V 22 AT CLOCKTIME 11 PM",
        "[CONTROLS]\nLINK V OPEN AT TIME 6",
        "[RULES]\nRULE 1\nIF SYSTEM TIME > 3\nTHEN PIPE Main STATUS IS OPEN\n"
        "AND VALVE V SETTING IS 22",
    ],
)
def test_a_setting_that_controls_move_is_unknown(tmp_path, extra):
    assert carried(tmp_path, zone(extra=extra)).valves["V"] == {"from": "A", "to": "B"}


@pytest.mark.parametrize(
    "extra",
    ["[CONTROLS]\nLINK U 0.8 AT TIME 0", "[STATUS]\nU 0.85", "[STATUS]\nU OPEN"],
)
def test_a_pump_runs_at_the_speed_that_epanet_starts_it_at(tmp_path, extra):
    network = carried(tmp_path, pumped([(60, 50)], "SPEED 0.9") + extra)
    pump = Pump.through(**network.nodes["A"]["pump_curve"])
    assert -pump.head_loss(0.045)[0] == pytest.approx(epanet(tmp_path, ["A"], [])[0]["A"], abs=0.1)


def test_a_pump_whose_speed_controls_move_has_no_curve(tmp_path):
    network = carried(tmp_path, pumped([(60, 50)]) + "[CONTROLS]\nLINK U 0.8 AT TIME 5")
    assert network.pumps == {"U": {"from": "R", "to": "A"}}


@pytest.mark.parametrize("option", ["Pattern Nowhere", "Pattern 1", ""])
def test_the_default_pattern_is_epanets(tmp_path, option):
    network = carried(tmp_path, zone(extra=f"[PATTERNS]\n1 2.5 2.5\n[OPTIONS]\n{option}"))
    (flow_l_s,) = epanet(tmp_path, [], ["Street"])[1]
    assert network.nodes["C"]["demand_m3_s"] == pytest.approx(flow_l_s / 1000, rel=1e-3)


@pytest.mark.parametrize(
    ("valve", "throttle"),
    [("PCV 25 3", "TCV 48 0"), ("PCV 25 3 K", "TCV 300 0"), ("PCV 100 3", "TCV 3 0")],
)
def test_a_positional_valve_is_the_throttle_of_its_opening(tmp_path, valve, throttle):
    """The toolkit in wntr is older than this valve, whose loss is K = K_open / capacity**2."""
    curve = "[CURVES]\nK 50 20"
    positional = carried(tmp_path, zone(valve, curve)).pipes["V"]
    assert positional == pytest.approx(carried(tmp_path, zone(throttle, curve)).pipes["V"])


def test_a_water_towers_area_is_that_of_its_bowl(tmp_path):
    tower = "[TANKS]\nR 50 27 25 29 5 0 K\n[CURVES]\nK 0 0\nK 25 20\nK 29 500"
    network = carried(tmp_path, zone(source=tower, extra="[TIMES]\nDuration 1"))
    solver = ENepanet()
    solver.ENopen(str(tmp_path / "m.inp"), str(tmp_path / "m.rpt"), "")
    solver.ENopenH()
    solver.ENinitH(0)
    solver.ENrunH()
    step_s = solver.ENnextH()
    solver.ENrunH()
    fall_m = 77 - solver.ENgetnodevalue(solver.ENgetnodeindex("R"), EN.HEAD)
    solver.ENcloseH()
    solver.ENclose()
    assert network.nodes["R"]["tank_area_m2"] == pytest.approx(0.008 * step_s / fall_m, rel=1e-3)


@pytest.mark.parametrize(
    ("places", "bend", "kept"),
    [
        ("R 0 0\nA 1200 0", "600 800", {"vertices": [[600, 800]]}),
        (
            "R 10 60\nA 10.02 60",
            "10.01 60.007",
            {"route": [[10, 60], [10.01, 60.007], [10.02, 60]]},
        ),
    ],
)
def test_a_pipe_keeps_its_vertices(tmp_path, places, bend, kept):
    extra = f"[COORDINATES]\n{places}\n[VERTICES]\nRA {bend}\nDeleted 1 1"
    pipe = carried(tmp_path, model(extra=extra)).pipes["RA"]
    assert {key: pipe[key] for key in pipe.keys() & {"route", "vertices"}} == kept
