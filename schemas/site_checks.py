"""The checks of a site file that span several of its tables.

Each table checks its own keys. A message here starts with the key, and ends with the cure.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from leakflow.schemas.errors import suggest
from leakflow.schemas.fluid import Liquid
from leakflow.schemas.site_changes import change_contradictions

if TYPE_CHECKING:
    from leakflow.schemas.site import Site


def contradictions(site: "Site") -> Iterator[str]:
    """Yield what makes a site file invalid.

    Take only the first: each check assumes that the checks before it found nothing.
    """
    yield from _unknown_nodes(site)
    yield from _unconnected_parts(site)
    yield from _misplaced_sensors(site)
    yield from _wrong_kind(site)
    yield from _wrong_fluid(site)
    yield from change_contradictions(site)


def _unknown_nodes(site: "Site") -> Iterator[str]:
    references = [(f"sensors.{name}.node", sensor.node) for name, sensor in site.sensors.items()]
    for key, link in site.links().items():
        references += [(f"{key}.from", link.from_node), (f"{key}.to", link.to_node)]
    for key, node in references:
        if node not in site.nodes:
            yield f"{key}: '{node}' is not in [nodes]; {suggest(node, site.nodes)}"


def _unconnected_parts(site: "Site") -> Iterator[str]:
    if not site.pipes:
        return
    first = next(iter(site.pipes.values())).from_node
    reached = site.reachable_from(first)
    keys = [f"pipes.{name}" for name, pipe in site.pipes.items() if pipe.from_node not in reached]
    keys += [f"nodes.{name}" for name in site.nodes if name not in reached]
    for key in keys:
        yield (
            f"{key}: not connected to node '{first}'; "
            "add the pipe that joins them, or give it a site file of its own"
        )


def _misplaced_sensors(site: "Site") -> Iterator[str]:
    for name in sorted(site.pumps.keys() & site.valves.keys()):  # `device` could mean either
        yield f"valves.{name}: a pump has the same name; rename one"
    for name, sensor in site.sensors.items():
        places = ("pipe", sensor.pipe, site.pipes), ("device", sensor.device, site.devices)
        for key, link, known in places:
            if link is None:
                continue
            if link not in known:
                yield f"sensors.{name}.{key}: there is no {key} '{link}'; {suggest(link, known)}"
            elif sensor.node not in (ends := (known[link].from_node, known[link].to_node)):
                yield f"sensors.{name}.node: not an end of {key} '{link}'; use {' or '.join(ends)}"
        if sensor.measures == "level" and not site.nodes[sensor.node].tank_area_m2:
            yield f"sensors.{name}: a level needs its tank; add tank_area_m2 to nodes.{sensor.node}"


def _wrong_kind(site: "Site") -> Iterator[str]:
    has_inlet = any(sensor.measures == "inflow" for sensor in site.sensors.values())
    can_be_district = has_inlet and isinstance(site.fluid, Liquid)
    if not site.pipes and (site.devices or not (can_be_district and site.is_district)):
        yield (
            "pipes: missing; add them. Only a water district that is watched by its inlet "
            "meter needs none"
        )
    if site.detection.kind == "district" and not can_be_district:
        yield "detection.kind: a district needs a liquid and an inflow meter; remove kind"


def _wrong_fluid(site: "Site") -> Iterator[str]:
    for name, sensor in site.sensors.items():
        if objection := site.fluid.why_not_unit(sensor.unit):
            yield f"sensors.{name}.unit: '{sensor.unit}' {objection}"
    if objection := site.fluid.why_not_site(site):
        yield objection


def balance_gaps(site: "Site") -> list[str]:
    """Return why a valid site has no closed mass balance; empty if it has one."""
    is_district = site.is_district
    measured = {sensor.node for sensor in site.sensors.values() if sensor.is_end_meter}
    measured |= {name for name in site.nodes if site.level_of(name)}
    at_ends, at_tanks = [], []
    for name, neighbours in site.neighbours().items():
        node = site.nodes[name]
        # In a district, a street that ends without customers is taken for a dead end.
        is_open_end = len(neighbours) == 1 and not node.demand_m3_s and not is_district
        if name in measured:
            continue
        if node.tank_area_m2:
            at_tanks.append(
                f"nodes.{name}: what this tank takes up would look like a leak; "
                "add its level to [sensors]"
            )
        elif (is_open_end or node.gives_head) and not node.dead_end:
            at_ends.append(
                f"nodes.{name}: fluid can enter or leave here unmetered, which would look like a "
                "leak; add its flow meter to [sensors], or set dead_end = true if it is sealed"
            )
    if at_ends or at_tanks:
        return at_ends + at_tanks
    has_customers = is_district or any(node.demand_m3_s for node in site.nodes.values())
    if len(measured) < (1 if has_customers else 2):
        return ["sensors: a mass balance needs flow meters at two nodes or more; add them"]
    return []
