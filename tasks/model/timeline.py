"""The declared changes of a site, in terms of its model's sensors and pipes.

The model has one row for each succession of instruments, and one network for the whole history.
The timeline says which instrument gives a row's readings at each time, when works go on, and when
the errors of a sensor or the friction of a pipe start afresh.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from leakflow.schemas.lifetimes import ALWAYS, Span, flow_is_zero, lifetimes, successions
from leakflow.schemas.site import Site
from leakflow.schemas.site_changes import span_of
from leakflow.schemas.units import UNITS
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.sensors import Sensors, fluid_of

# The prior standard deviation of a new instrument's error, as a share of its usual reading. Real
# meters on a test bench disagree by up to 6% (docs/figures.md), which is taken as two of these.
NEW_SENSOR_SD = 0.03


class Service(NamedTuple):
    """The time in which one instrument gives the readings of a row of the sensor table."""

    sensor: int
    name: str
    span: Span
    scale: float = 1.0  # from the SI unit of this instrument to that of the row


class Renewal(NamedTuple):
    """A moment from which a sensor's errors, or else the friction, start afresh."""

    start_s: float
    sensor: int | None = None
    pipe: int | None = None  # without a sensor and a pipe, it is the friction of all the pipes
    added_kg_s: float = 0.0  # the demand of customers who are connected or cut off then


@dataclass(frozen=True)
class Timeline:
    """What the site file declares. Rows that are never absent have no `services`."""

    services: tuple[Service, ...] = ()
    no_flow: tuple[tuple[int, Span], ...] = ()  # when the boundary flow of an absent row is zero
    works: tuple[Span, ...] = ()
    works_on_meters: tuple[Span, ...] = ()  # those of the works that name a flow meter
    renewals: tuple[Renewal, ...] = ()  # in order of time

    def until(self, moment_s: float) -> "Timeline":
        """Return the timeline without the renewals that come later."""
        return replace(self, renewals=tuple(r for r in self.renewals if r.start_s < moment_s))

    def is_absent(self, start_s: Floats, end_s: Floats, sensors: int) -> Bools:
        """Flag the blocks [block, sensor] that no one instrument's service covers."""
        absent = np.zeros((len(start_s), sensors), bool)
        absent[:, [service.sensor for service in self.services]] = True
        for sensor, _, span, _ in self.services:
            absent[(start_s >= span.start_s) & (end_s <= span.end_s), sensor] = False
        return absent

    def in_works(self, start_s: Floats, end_s: Floats, settling_s: float = 0.0) -> Bools:
        """Flag the blocks that overlap works, or the time in which the flow settles after them."""
        flags = np.zeros(len(start_s), bool)
        for span in self.works:
            flags |= (end_s > span.start_s) & (start_s < span.end_s + settling_s)
        return flags

    def services_of(self, sensor: int, sensors: Sensors) -> list[Service]:
        """Return a row's instruments in order of time."""
        own = [service for service in self.services if service.sensor == sensor]
        return own or [Service(sensor, sensors.name[sensor], ALWAYS)]

    def name_at(self, sensor: int, sensors: Sensors, moment_s: float) -> str:
        """Return the name of the row's latest instrument that was installed by a moment."""
        first, *later = self.services_of(sensor, sensors)
        return [first, *(s for s in later if s.span.start_s <= moment_s)][-1].name

    def spliced(self, blocks: pl.DataFrame, sensors: Sensors) -> pl.DataFrame:
        """Return `Blocks` with each instrument's blocks in service under the name of its row."""
        if not self.services:
            return blocks
        start_s = pl.col("time").to_physical() / 1e6
        parts = [blocks.filter(~pl.col("sensor").is_in([s.name for s in self.services]))]
        for sensor, name, span, scale in self.services:
            is_inside = (start_s >= span.start_s) & (start_s + pl.col("duration_s") <= span.end_s)
            parts.append(
                blocks.filter(is_inside, sensor=name).with_columns(
                    pl.col("mean", "spread", "first", "last", "peak", "least") * scale,
                    sensor=pl.lit(sensors.name[sensor]),
                )
            )
        return pl.concat(parts)


def build_timeline(site: Site, sensors: Sensors, run_of_pipe: Mapping[str, int]) -> Timeline:
    """Return what a whole site's file declares, for the model of the site or of one section."""
    if not (site.is_dated or site.works):
        return Timeline()
    lives, fluid = lifetimes(site), fluid_of(site)
    services, no_flow, renewals = list[Service](), list[tuple[int, Span]](), set[Renewal]()
    row_of: dict[str, int] = {}
    for first, members in successions(site).items():
        if first not in sensors.name:
            continue
        row = sensors.name.index(first)
        row_of |= dict.fromkeys(members, row)
        if members[first] == ALWAYS:
            continue
        for name, life in members.items():
            per_unit = fluid.per_unit(UNITS[site.sensors[name].unit].dimension)
            services.append(Service(row, name, life, per_unit / sensors.per_unit[row]))
        renewals |= {Renewal(life.start_s, row) for life in [*members.values()][1:]}
        no_flow += [(flow, span) for flow, span in _no_flow(site, lives, members, row, sensors)]
    for works in site.works:
        end_s = works.end.timestamp()
        renewals |= {Renewal(end_s, row_of[name]) for name in works.sensors if name in row_of}
        renewals |= {Renewal(end_s, pipe=run_of_pipe[p]) for p in works.pipes if p in run_of_pipe}
    renewals |= {*_of_the_network(site, lives, sensors, run_of_pipe)}
    ordered = sorted(renewals, key=lambda renewal: (renewal.start_s, str(renewal)))
    meters = {name for name in row_of if site.sensors[name].is_meter}
    on_meters = tuple(span_of(works) for works in site.works if meters & {*works.sensors})
    return Timeline((*services,), (*no_flow,), (*map(span_of, site.works),), on_meters, (*ordered,))


def _no_flow(
    site: Site, lives: dict[str, Span], members: dict[str, Span], row: int, sensors: Sensors
) -> Iterator[tuple[int, Span]]:
    """Yield the boundary flows that rest on one row, with each time in which they are zero."""
    edges_s = sorted({-math.inf, math.inf, *(at_s for life in lives.values() for at_s in life)})
    flows = [flow for flow in sensors.measuring("flow").tolist() if sensors.source[flow] == row]
    node = lives[f"nodes.{site.sensors[sensors.name[row]].node}"]
    spans: list[Span] = []
    for start_s, end_s in pairwise(edges_s):
        if any(life.holds(start_s) for life in members.values()):
            continue
        if not node.holds(start_s) or flow_is_zero(site, lives, members, start_s):
            is_joined = spans and spans[-1].end_s == start_s
            spans.append(Span(spans.pop().start_s if is_joined else start_s, end_s))
    yield from ((flow, span) for flow in flows for span in spans)


def _of_the_network(
    site: Site, lives: dict[str, Span], sensors: Sensors, run_of_pipe: Mapping[str, int]
) -> Iterator[Renewal]:
    """Yield the renewals that follow from the dates of links and of nodes with customers."""
    for key in site.links():
        table, name = key.split(".", 1)
        for at_s in lives[key].edges_s:
            yield Renewal(at_s)
            if table == "pipes" and name in run_of_pipe:
                yield Renewal(at_s, pipe=run_of_pipe[name])
    flows = sensors.measuring("flow").tolist()
    forecast = [f for f in flows if sensors.source[f] == f and sensors.name[f] not in site.sensors]
    for name, node in site.nodes.items():
        demand_kg_s = node.demand_m3_s * fluid_of(site).density_kg_m3
        for at_s in lives[f"nodes.{name}"].edges_s if demand_kg_s else ():
            yield from (Renewal(at_s, flow, added_kg_s=demand_kg_s) for flow in forecast[:1])
