"""Carry an EPANET model over to a site file's tables, and say what is lost on the way."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from leakflow.schemas.epanet import EpanetModel, ListedSensor, ModelLink, ModelPump, ModelValve
from leakflow.schemas.phrases import listed
from leakflow.schemas.routes import MEAN_DEGREE_M
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2, head_gradient
from leakflow.tasks.hydraulics.links import Pump
from leakflow.tasks.setup.epanet_sensors import SensorPlacer

Tables = dict[str, dict[str, Any]]

# A site file has only Darcy-Weisbach roughness. Each pipe gets the roughness that gives the model's
# head loss at this speed, which is typical of water mains.
MATCHED_SPEED_M_S = 1.0
_ROUGHEST = 0.099  # of the diameter; a site file allows a tenth
_VALVE_ROUGHNESS_M = 1e-4
_SHORTEST_VALVE_M = 0.1
_CURVE_TOLERANCE = 0.05  # of a pump curve's range of head; a site's pump_curve is trusted that far
_MOST_LISTED = 12


@dataclass(frozen=True)
class CarriedNetwork:
    """The site file's tables, and what the user should know about them."""

    fluid: dict[str, Any]
    nodes: Tables
    pipes: Tables
    pumps: Tables
    valves: Tables
    notes: list[str]
    sensors: Tables = field(default_factory=dict)


def carry_over(model: EpanetModel, listed_sensors: Sequence[ListedSensor] = ()) -> CarriedNetwork:
    """Return the model as a site file has it, with the listed sensors in their places."""
    fed, curves = Counter(pump.end for pump in model.pumps.values()), {}
    pumps: Tables = {}
    for name, pump in model.pumps.items():
        if fed[pump.end] == 1 and (curve := _source_curve(model, name)):
            curves[pump.end] = curve
        else:
            pumps[name] = {"from": pump.start, "to": pump.end}
            if curve := _parabola(pump.curve, 0.0):
                pumps[name]["curve"] = curve
    valves: Tables = {
        name: {"from": valve.start, "to": valve.end}
        | ({} if valve.setting_m is None else {"setting_m": valve.setting_m})
        for name, valve in model.valves.items()
    }
    pipes, unmatched = {}, []
    for name, link in model.links.items():
        pipes[name], is_matched = _pipe(model, link)
        if not is_matched:
            unmatched.append(name)
    ends = [
        (keys["from"], keys["to"]) for table in (pipes, pumps, valves) for keys in table.values()
    ]
    degree = Counter(node for pair in ends for node in pair)
    nodes = {name: _node(model, name, degree[name]) for name in model.nodes if degree[name]}
    for name, curve in curves.items():
        if name in nodes:
            nodes[name]["pump_curve"] = curve
            nodes[name].pop("dead_end", None)
    _add_coordinates(model, nodes, pipes)
    parts = _part_count(ends, list(nodes))
    kept = {name: model.nodes[name] for name in nodes}
    placer = SensorPlacer(model, nodes, pipes, pumps | valves)
    sensors = {sensor.name: placer.place(sensor) for sensor in listed_sensors}

    def lacking(measures: tuple[str, ...], names: Iterable[str]) -> list[str]:
        equipped = {keys["node"] for keys in sensors.values() if keys["measures"] in measures}
        return [name for name in names if name not in equipped]

    reservoirs = {name: node for name, node in kept.items() if node.kind == "reservoir"}
    remarks: dict[str, Iterable[str]] = {
        "Sources need an inflow meter": lacking(
            ("inflow", "outflow"),
            [*reservoirs, *(n for n, node in kept.items() if n in curves or node.demand_m3_s < 0)],
        ),
        "Tanks need their level in [sensors]": lacking(
            ("level", "pressure"), (n for n, node in kept.items() if node.kind == "tank")
        ),
        "Demands are unmetered means, whose pattern is learnt; remove any that has a meter": (
            name for name, keys in nodes.items() if "demand_m3_s" in keys
        ),
        "These demands have a meter, which replaces them": placer.metered_demands,
        "A meter on a pump or valve stands on a short pipe after it": placer.added_pipes,
        "These meters must read positive in their link's direction, which is into a reservoir; "
        "change outflow to inflow if they count the supply": placer.towards_reservoirs,
        "Reservoirs lie at their surface; lower elevation_m to the pipe's own": reservoirs,
        "Reservoirs whose head follows a pattern have no head_m": (
            name for name, node in reservoirs.items() if node.has_head_pattern
        ),
        "Ends without a demand are taken as sealed (dead_end)": (
            name for name, node in nodes.items() if "dead_end" in node
        ),
        "The head across these pumps and valves is unknown; a gauge on each side helps": (
            name for name, keys in (pumps | valves).items() if len(keys) == 2
        ),
        "Open and throttling valves are pipes with the same loss": (
            name for name, link in model.links.items() if not link.length_m
        ),
        "Check valves are plain pipes": model.check_valves,
        "Closed pipes are left out": model.closed,
        "Nodes that no open pipe reaches are left out": (n for n in model.nodes if n not in nodes),
        "No roughness gives the model's loss to 5% in these; they have the nearest": unmatched,
        "Emitters are left out": model.emitters,
    }
    shown = {text: listed(names, _MOST_LISTED) for text, names in remarks.items()}
    notes = [f"{text}: {names}." for text, names in shown.items() if names]
    if model.has_controls:
        notes.append("Controls and rules are left out; the readings show what the devices do.")
    if model.formula != "D-W" or any(link.minor_loss for link in model.links.values()):
        notes.append(
            f"Each roughness_m gives the model's loss ({model.formula} and minor losses) "
            f"at {MATCHED_SPEED_M_S:g} m/s."
        )
    if parts > 1:
        notes.append(f"The pipes form {parts} separate networks; give each a site file of its own.")
    fluid = {
        "kind": "liquid",
        "density_kg_m3": model.density_kg_m3,
        "kinematic_viscosity_m2_s": model.viscosity_m2_s,
    }
    return CarriedNetwork(fluid, nodes, pipes, pumps, valves, notes, sensors)


def _node(model: EpanetModel, name: str, degree: int) -> dict[str, Any]:
    node = model.nodes[name]
    keys: dict[str, Any] = {"elevation_m": node.elevation_m}
    if node.kind == "reservoir" and not node.has_head_pattern:
        keys["head_m"] = node.elevation_m
    if node.kind == "junction" and degree == 1 and not node.demand_m3_s:
        keys["dead_end"] = True
    if node.demand_m3_s > 0:
        keys["demand_m3_s"] = float(f"{node.demand_m3_s:.4g}")
    if node.tank_area_m2:
        keys["tank_area_m2"] = float(f"{node.tank_area_m2:.5g}")
    return keys


def _pipe(model: EpanetModel, link: ModelLink) -> tuple[dict[str, Any], bool]:
    """Return a pipe with the link's head loss at MATCHED_SPEED_M_S, and whether the two agree."""
    diameter_m, length_m = link.diameter_m, link.length_m
    flow_m3_s = MATCHED_SPEED_M_S * math.pi * diameter_m**2 / 4
    minor_m = link.minor_loss * MATCHED_SPEED_M_S**2 / (2 * GRAVITY_M_S2)

    def slope(roughness_m: float) -> float:
        return head_gradient(flow_m3_s, diameter_m, roughness_m, model.viscosity_m2_s)[0]

    roughest_m, is_matched = _ROUGHEST * diameter_m, True
    if not length_m:
        roughness_m = min(_VALVE_ROUGHNESS_M, roughest_m)
        length_m = max(minor_m / slope(roughness_m), _SHORTEST_VALVE_M)
    elif model.formula == "D-W" and not minor_m and link.roughness <= roughest_m:
        roughness_m = link.roughness
    else:
        if model.formula == "H-W":
            wanted = 10.667 * (flow_m3_s / link.roughness) ** 1.852 / diameter_m**4.871
        elif model.formula == "C-M":
            wanted = (link.roughness * MATCHED_SPEED_M_S) ** 2 / (diameter_m / 4) ** (4 / 3)
        else:
            wanted = slope(min(link.roughness, diameter_m))
        wanted += minor_m / length_m
        if wanted <= slope(0.0):
            roughness_m = 0.0
        elif wanted >= slope(roughest_m):
            roughness_m = roughest_m
        else:
            roughness_m = brentq(lambda trial_m: slope(trial_m) - wanted, 0.0, roughest_m)
        is_matched = math.isclose(slope(roughness_m), wanted, rel_tol=0.05)
    keys = {"from": link.start, "to": link.end, "length_m": length_m, "diameter_m": diameter_m}
    return keys | {"roughness_m": float(f"{roughness_m:.4g}")}, is_matched


def _source_curve(model: EpanetModel, name: str) -> dict[str, list[float]] | None:
    """Return the curve of a pump that lifts from a fixed level, if a parabola follows it."""
    pump = model.pumps[name]
    source, points = model.nodes[pump.start], pump.curve
    links: list[ModelLink | ModelPump | ModelValve] = [
        *model.links.values(),
        *model.pumps.values(),
        *model.valves.values(),
    ]
    is_shared = sum(pump.start in (link.start, link.end) for link in links) > 1
    if source.kind != "reservoir" or source.has_head_pattern or is_shared:
        return None
    is_junction = model.nodes[pump.end].kind == "junction"
    return _parabola(points, source.elevation_m) if is_junction else None


def _parabola(
    points: tuple[tuple[float, float], ...], datum_m: float
) -> dict[str, list[float]] | None:
    """Return an EPANET pump curve as a site file's, if a parabola follows it."""
    if not points:
        return None
    if len(points) == 1:  # EPANET's rule for a design point
        ((flow, head),) = points
        points = ((0.0, head * 4 / 3), (flow, head), (2 * flow, 0.0))
    flows, heads = np.array(points).T + np.array([[0.0], [datum_m]])
    if (np.diff(flows) <= 0).any() or (np.diff(heads) >= 0).any() or flows[0] < 0:
        return None
    dense = np.linspace(flows[0], flows[-1], 21)
    if len(points) == 3 and not flows[0]:  # EPANET fits a power law to these, and joins others
        power = math.log((heads[0] - heads[2]) / (heads[0] - heads[1]), flows[2] / flows[1])
        true_m = heads[0] - (heads[0] - heads[1]) * (dense / flows[1]) ** power
    else:
        true_m = np.interp(dense, flows, heads)
    if len(points) == 2:  # a site's curve through only two points would be flat at zero flow
        flows, heads = dense[::10], true_m[::10]
    curve = {"flow_m3_s": flows.tolist(), "head_m": heads.tolist()}
    misfit_m = np.abs(Pump.through(flows, heads).head_loss(dense)[0] + true_m).max()
    return curve if misfit_m <= _CURVE_TOLERANCE * np.ptp(heads) else None


def _add_coordinates(model: EpanetModel, nodes: Tables, pipes: Tables) -> None:
    """Add the coordinates: as lon and lat if, read as degrees, they give the pipes' lengths."""
    at = {name: position for name in nodes if (position := model.nodes[name].position)}
    courses = {
        name: [at[link.start], *model.vertices.get(name, []), at[link.end]]
        for name, link in model.links.items()
        if link.length_m and link.start in at and link.end in at
    }
    degrees = {
        name: sum(
            math.hypot((to_x - x) * math.cos(math.radians(y)), to_y - y)
            for (x, y), (to_x, to_y) in pairwise(course)
        )
        for name, course in courses.items()
    }
    ratios = [degrees[name] * MEAN_DEGREE_M / model.links[name].length_m for name in courses]
    points = [*at.values(), *(point for course in courses.values() for point in course)]
    on_globe = all(abs(x) <= 180 and abs(y) <= 90 for x, y in points)
    in_degrees = on_globe and bool(ratios) and 0.4 < np.median(ratios) < 1.5
    for name, position in at.items():
        nodes[name].update(zip(("lon", "lat") if in_degrees else ("x", "y"), position, strict=True))
    for name, course in courses.items():
        if len(course) > 2 and degrees[name]:
            key, kept = ("route", course) if in_degrees else ("vertices", course[1:-1])
            pipes[name][key] = [list(point) for point in kept]


def _part_count(ends: list[tuple[str, str]], nodes: list[str]) -> int:
    index = {name: i for i, name in enumerate(nodes)}
    pairs = np.array([(index[start], index[end]) for start, end in ends]).T
    graph = coo_array((np.ones(len(ends)), tuple(pairs)), (len(nodes), len(nodes)))
    return int(connected_components(graph, directed=False)[0])
