"""When each part of a site exists, and which sensors follow one another at one place."""

import math
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

from leakflow.schemas.base import Dated
from leakflow.schemas.units import UNITS

if TYPE_CHECKING:
    from leakflow.schemas.site import Site


class Span(NamedTuple):
    """A time from `start_s` up to `end_s`, in Unix seconds. An open end is infinite."""

    start_s: float = -math.inf
    end_s: float = math.inf

    @property
    def is_empty(self) -> bool:
        return self.end_s <= self.start_s

    @property
    def edges_s(self) -> list[float]:
        """The ends that are not open."""
        return [edge_s for edge_s in self if math.isfinite(edge_s)]

    def holds(self, moment_s: float) -> bool:
        return self.start_s <= moment_s < self.end_s

    def within(self, *others: "Span") -> "Span":
        """Return the time that this span shares with all the others."""
        starts_s, ends_s = zip(self, *others, strict=True)
        return Span(max(starts_s), min(ends_s))


ALWAYS = Span()


def hull(spans: Iterable[Span]) -> Span:
    """Return the time from the first start to the last end."""
    starts_s, ends_s = zip(*spans, strict=True)
    return Span(min(starts_s), max(ends_s))


def _stated(part: Dated) -> Span:
    return Span(
        part.since.timestamp() if part.since else -math.inf,
        part.until.timestamp() if part.until else math.inf,
    )


def lifetimes(site: "Site") -> dict[str, Span]:
    """Return when each node, link and sensor exists, by keys such as "pipes.P1".

    A link needs both its nodes, a node needs one of its links, and a sensor needs what it is on.
    One date in the site file therefore serves for a whole new branch.
    """
    nodes = {name: _stated(node) for name, node in site.nodes.items()}
    lives, at_node = dict[str, Span](), {name: list[Span]() for name in nodes}
    for key, link in site.links().items():
        lives[key] = _stated(link).within(nodes[link.from_node], nodes[link.to_node])
        at_node[link.from_node].append(lives[key])
        at_node[link.to_node].append(lives[key])
    lives |= {f"nodes.{name}": hull(spans or [ALWAYS]) for name, spans in at_node.items()}
    for name, sensor in site.sensors.items():
        on = [f"nodes.{sensor.node}", f"pipes.{sensor.pipe}"]
        on += [f"pumps.{sensor.device}", f"valves.{sensor.device}"]
        lives[f"sensors.{name}"] = _stated(sensor).within(*(lives.get(key, ALWAYS) for key in on))
    return lives


def sensors_during(
    site: "Site", lives: dict[str, Span], start: datetime, end: datetime
) -> list[str]:
    """Return the sensors that exist at some moment of an interval; if none does, all of them."""
    span = Span(start.timestamp(), end.timestamp())
    existing = [name for name in site.sensors if not span.within(lives[f"sensors.{name}"]).is_empty]
    return existing or [*site.sensors]


def successions(site: "Site") -> dict[str, dict[str, Span]]:
    """Return the sensors that follow one another, with their times, by the name of the first.

    A sensor succeeds another if it measures the same thing at the same place, and starts after the
    other has ended. Every sensor is in exactly one succession, and most are alone in theirs.
    """
    lives = lifetimes(site)

    def place(name: str) -> tuple[object, ...]:
        sensor = site.sensors[name]
        kind = sensor.checks is None if sensor.is_meter else UNITS[sensor.unit].dimension
        return sensor.measures, sensor.node, sensor.pipe, sensor.device, kind

    found: dict[str, dict[str, Span]] = {}
    for name in sorted(site.sensors, key=lambda name: lives[f"sensors.{name}"].start_s):
        life = lives[f"sensors.{name}"]
        ended_s = {
            first: end_s
            for first, members in (found.items() if life.start_s > -math.inf else ())
            if (end_s := hull(members.values()).end_s) <= life.start_s
            and place(first) == place(name)
        }
        first = max(ended_s, key=lambda first: ended_s[first], default=name)
        found.setdefault(first, {})[name] = life
    return {name: found[name] for name in site.sensors if name in found}


def flow_is_zero(
    site: "Site", lives: dict[str, Span], meters: dict[str, Span], at_s: float
) -> bool:
    """Return whether nothing flows through a succession of meters while none is in service.

    Otherwise the flow goes on unmeasured, as it does while an outlet's only meter is exchanged.
    """
    meter = site.sensors[next(iter(meters))]
    if not meter.is_end_meter:
        return False
    node = site.nodes[meter.node]
    has_other_run = any(
        (other.node, other.measures, other.checks) == (meter.node, meter.measures, None)
        and lives[f"sensors.{name}"].holds(at_s)
        for name, other in site.sensors.items()
    )
    if has_other_run or not lives[f"nodes.{meter.node}"].holds(at_s):
        return True
    links = sum(
        meter.node in (link.from_node, link.to_node) and lives[key].holds(at_s)
        for key, link in site.links().items()
    )
    is_open_end = links == 1 and not (node.dead_end or node.demand_m3_s or node.tank_area_m2)
    return not (is_open_end or node.gives_head or hull(meters.values()).holds(at_s))
