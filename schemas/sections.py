"""A site cut at the meters in its line, into parts that each have a mass balance of their own."""

from collections import Counter, defaultdict
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from leakflow.schemas.site import Link, Sensor, Site

_NAMED_ENDS = 3


class Section(NamedTuple):
    """One part, as a site whose meters all stand at its boundary."""

    name: str | None  # None if it is the whole site
    site: "Site"


def sections_of(site: "Site") -> list[Section]:
    """Return the sections. A meter within a loop separates nothing, and is in no section."""
    cuts = {(s.pipe, s.node) for s in site.sensors.values() if s.pipe}
    if not cuts:
        return [Section(None, site)]
    # A union-find joins each link to its two nodes, except where a meter stands between them.
    group = {key: key for key in [*(f"nodes.{node}" for node in site.nodes), *site.links()]}

    def root(key: str) -> str:
        while group[key] != key:
            group[key] = group[group[key]]
            key = group[key]
        return key

    for key, link in site.links().items():
        for node in (link.from_node, link.to_node):
            if not (key.startswith("pipes.") and (key.removeprefix("pipes."), node) in cuts):
                group[root(key)] = root(f"nodes.{node}")
    # A node that meters cut off from all pipes cannot be a section. It joins the first such pipe.
    roots = dict.fromkeys(root(f"pipes.{name}") for name in site.pipes)
    for pipe, node in sorted(cuts):
        if root(f"nodes.{node}") not in roots:
            group[root(f"nodes.{node}")] = root(f"pipes.{pipe}")
    members = defaultdict(set)
    for key in group:
        members[root(key)].add(key)
    parts = [_part(site, members[own]) for own in roots]
    if len(parts) == 1:
        return [Section(None, parts[0])]
    names = [_name(part) for part in parts]
    count = Counter(names)  # parallel sections have the same ends, so a pipe tells them apart
    return [
        Section(f"{name} by {next(iter(part.pipes))}" if count[name] > 1 else name, part)
        for name, part in zip(names, parts, strict=True)
    ]


def _part(site: "Site", keys: set[str]) -> "Site":
    """Return the site that these nodes and links make."""

    def kept(table: str) -> dict[str, "Link"]:
        return {
            name: one for name, one in getattr(site, table).items() if f"{table}.{name}" in keys
        }

    links = {table: kept(table) for table in ("pipes", "pumps", "valves")}
    ends = {
        n
        for table in links.values()
        for one in table.values()
        for n in (one.from_node, one.to_node)
    }
    nodes = {
        name: node
        if f"nodes.{name}" in keys
        else node.model_copy(update={"tank_area_m2": None, "demand_m3_s": 0.0, "pump_curve": None})
        for name, node in site.nodes.items()
        if name in ends
    }
    sensors: dict[str, Sensor] = {}
    for name, sensor in site.sensors.items():
        has_node = f"nodes.{sensor.node}" in keys
        if sensor.pipe is None:
            is_shared = sensor.node in ends and not (sensor.is_meter or sensor.device)
            if has_node or is_shared:
                sensors[name] = sensor
        elif has_node != (sensor.pipe in links["pipes"]):
            enters_node = sensor.node == site.pipes[sensor.pipe].to_node
            way = "inflow" if enters_node == has_node else "outflow"
            sensors[name] = sensor.model_copy(update={"measures": way, "pipe": None})
    return site.model_copy(update={"nodes": nodes, "sensors": sensors, **links})


def _name(part: "Site") -> str:
    meters = sorted((s.measures, s.node) for s in part.sensors.values() if s.is_meter)
    tanks = [name for name, node in part.nodes.items() if node.tank_area_m2]
    ends = [*dict.fromkeys([*(node for _, node in meters), *tanks])]
    if len(ends) < 2:
        return f"beyond {ends[0]}"
    name = f"{ends[0]} to {', '.join(ends[1:_NAMED_ENDS])}"
    return f"{name} and others" if len(ends) > _NAMED_ENDS else name
