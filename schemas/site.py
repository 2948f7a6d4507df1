"""The site file: one pipeline, its sensors and its archive. See docs/site-file.md."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import quote
from zoneinfo import ZoneInfo

from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from leakflow.schemas.archive import Archive as Archive
from leakflow.schemas.archive import Zone as Zone
from leakflow.schemas.base import Name, NotNegative, Number, Positive, TomlTable
from leakflow.schemas.errors import suggest
from leakflow.schemas.fluid import Gas, Liquid
from leakflow.schemas.routes import RouteKey, VerticesKey, course_of
from leakflow.schemas.site_changes import contradictions
from leakflow.schemas.size_limits import size_problems
from leakflow.schemas.units import check_unit, respelt

MOST_PIPES = 10_000
MOST_NODES = 12_000  # a tree has one more than its pipes, and each pump or valve adds another
_MOST_SENSORS = 200
# A trunk main feeds a few villages on its way, and a district has customers in every street.
_MOST_CUSTOMER_NODES_OF_A_MAIN = 20
_WATER = {"kind": "liquid", "density_kg_m3": 1000.0, "kinematic_viscosity_m2_s": 1e-6}

_Table = TypeVar("_Table", bound=TomlTable)


def _not_a_number(moment: Any) -> Any:
    if isinstance(moment, int | float):  # pydantic would take it for seconds since 1970
        raise ValueError("give a date and time, such as 2026-06-11T21:00:00")
    return moment


Moment = Annotated[datetime, BeforeValidator(_not_a_number)]


class Period(TomlTable):
    """Leak-free time. A site gives its times in UTC, whatever the file wrote."""

    start: datetime
    end: datetime


class Works(Period):
    """Planned work. The errors of its `sensors` and the friction of its `pipes` start afresh."""

    start: Moment
    end: Moment
    note: str = ""
    sensors: tuple[Name, ...] = ()
    pipes: tuple[Name, ...] = ()


class Dated(TomlTable):
    """A part of the site that may exist for only some of the time."""

    since: Moment | None = None
    until: Moment | None = None


class FirstDay(Period):
    """The first 24 hours of a site that declares no baseline. They may hold a leak."""


class PumpCurve(TomlTable):
    """The head that a fixed-speed pump delivers at its node, above the elevations' datum."""

    flow_m3_s: tuple[NotNegative, ...]
    head_m: tuple[Number, ...]

    @model_validator(mode="after")
    def _falls(self) -> Self:
        if len(self.flow_m3_s) != len(self.head_m) or len(set(self.flow_m3_s)) < 2:
            raise ValueError("give a head_m for each of two or more different values of flow_m3_s")
        points = sorted(zip(self.flow_m3_s, self.head_m, strict=True))
        if points[-1][1] > points[0][1]:
            raise ValueError("the head rises with the flow; check the order of the two lists")
        return self


class Node(Dated):
    """A junction or an end."""

    elevation_m: Number
    head_m: Number | None = None
    pump_curve: PumpCurve | None = None
    dead_end: bool = False
    tank_area_m2: Positive | None = None
    demand_m3_s: NotNegative = 0.0
    lon: Annotated[Number, Field(ge=-180, le=180)] | None = None
    lat: Annotated[Number, Field(ge=-90, le=90)] | None = None
    x: Number | None = None  # for drawing, in any one unit
    y: Number | None = None

    @model_validator(mode="after")
    def _has_one_head(self) -> Self:
        if self.head_m is not None and self.pump_curve:
            raise ValueError("head_m and pump_curve contradict each other; keep one")
        if self.tank_area_m2 and self.gives_head:
            raise ValueError("a tank's head follows its level; remove head_m or pump_curve")
        return self

    @property
    def gives_head(self) -> bool:
        """Whether the site file says what the head is here."""
        return self.head_m is not None or self.pump_curve is not None


class Link(Dated):
    """Something that joins two nodes."""

    from_node: Name = Field(alias="from")
    to_node: Name = Field(alias="to")

    @model_validator(mode="after")
    def _joins_two(self) -> Self:
        if self.from_node == self.to_node:
            raise ValueError("'from' and 'to' are the same node; a pipe joins two")
        return self


class Pump(Link):
    """A pump in the line. Its curve is of the head that it adds, at full speed."""

    curve: PumpCurve | None = None


class Valve(Link):
    """A valve in the line. A reducing valve may give the pressure that it holds at `to`."""

    setting_m: NotNegative | None = None


class Pipe(Link):
    """A pipe as drawn. Positions count from `from`; the flow may run either way."""

    length_m: Positive
    diameter_m: Positive
    roughness_m: NotNegative = 1e-4
    wave_speed_m_s: Positive = 1000.0
    friction_uncertainty: Positive = 0.025
    route: RouteKey = None
    vertices: VerticesKey = ()  # (x, y) between the two nodes, for drawing

    @model_validator(mode="after")
    def _is_plausible(self) -> Self:
        if self.diameter_m > 15:
            raise ValueError(f"diameter_m = {self.diameter_m:g} is too wide; give it in metres")
        if self.roughness_m > 0.1 * self.diameter_m:
            raise ValueError("roughness_m is over a tenth of the diameter; give it in metres")
        return self


def _quantity(measures: str) -> str:
    return {"inflow": "flow", "outflow": "flow", "state": "speed"}.get(measures, measures)


class Sensor(Dated):
    """An instrument, or the speed or state of a device."""

    measures: Literal[
        "inflow", "outflow", "flow", "pressure", "level", "temperature", "density", "speed", "state"
    ]
    node: Name
    pipe: Name | None = None  # of a meter in the line
    device: Name | None = None  # whose speed or state it is
    unit: str
    column: Name | tuple[Name, ...] | None = None  # or tag; several if it was renamed
    checks: Name | None = None  # the meter with which it stands in series
    file: Name | None = None  # a glob of the files that hold it
    where: dict[str, str | int] = Field(default_factory=dict)  # what other columns say in its rows
    accuracy: Annotated[Positive, Field(le=0.5)] | None = None
    range: Positive | None = None  # the most that it can read, in its unit
    cut_off: NotNegative | None = None  # a meter reads zero below this

    @field_validator("unit")
    @classmethod
    def _suits_the_sensor(cls, unit: str, info: ValidationInfo) -> str:
        unit = respelt(unit)
        if "measures" in info.data:
            check_unit(unit, _quantity(info.data["measures"]))
        return unit

    @field_validator("column", mode="before")
    @classmethod
    def _names_columns(cls, column: Any) -> Any:
        names = column if isinstance(column, list | tuple) else [column]
        if column is not None and not (names and all(isinstance(n, str) and n for n in names)):
            raise ValueError('give a name, or the names that it has had, such as ["FT1", "FT1B"]')
        if len({*names}) < len(names):
            raise ValueError("a name is listed twice; remove one")
        return names[0] if len(names) == 1 else column

    @field_validator("range", mode="before")
    @classmethod
    def _top_of_a_span(cls, span: Any) -> Any:
        return span[1] if isinstance(span, list) and len(span) == 2 else span

    @model_validator(mode="after")
    def _says_what_it_is_on(self) -> Self:
        needs = {"pipe": self.measures == "flow", "device": self.quantity == "speed"}
        for key, is_needed in needs.items():
            if is_needed and getattr(self, key) is None:
                raise ValueError(
                    f"measures = '{self.measures}' needs the {key} it is on; add {key}"
                )
            if not is_needed and getattr(self, key) is not None:
                raise ValueError(f"{key} does not go with measures = '{self.measures}'; remove it")
        return self

    @model_validator(mode="after")
    def _cuts_off_within_its_range(self) -> Self:
        if self.cut_off is not None and not self.is_meter:
            raise ValueError("cut_off is for flow meters; remove it")
        if self.checks is not None and not self.is_meter:
            raise ValueError("checks is for flow meters; remove it")
        if self.range and self.cut_off and self.cut_off >= self.range:
            raise ValueError("cut_off is not below range; give both in the sensor's unit")
        return self

    @property
    def quantity(self) -> str:
        """What it measures, whichever way a flow runs."""
        return _quantity(self.measures)

    @property
    def source(self) -> dict[str, Any]:
        """The keys that say where in the archive it is, as far as they are given."""
        return self.model_dump(include={"column", "file", "where"}, exclude_defaults=True)

    def columns(self, name: str) -> tuple[str, ...]:
        """Return the columns or tags that may hold the sensor of this name."""
        return self.column if isinstance(self.column, tuple) else (self.column or name,)

    @property
    def is_meter(self) -> bool:
        return self.quantity == "flow"

    @property
    def is_end_meter(self) -> bool:
        """Whether it counts what enters or leaves the site."""
        return self.is_meter and self.pipe is None and self.checks is None


class DetectionSettings(TomlTable):
    """How readily the site alarms."""

    years_between_false_alarms: Annotated[Number, Field(ge=0.01)] = 10.0
    assessed_leak_share: Annotated[Positive, Field(le=1)] = 0.10
    block_s: Positive | None = None
    kind: Literal["main", "district"] | None = None  # by default, the layout decides

    @field_validator("block_s")
    @classmethod
    def _tiles_the_day(cls, block_s: float | None) -> float | None:
        if block_s in (None, 1800, 3600):
            return block_s
        if block_s and (block_s < 0.05 or 900_000_000 % round(block_s * 1e6)):
            raise ValueError(
                "must divide 900 s and be at least 0.05, or be 1800 or 3600; try 10, 60 or 300"
            )
        return block_s


class Alerts(TomlTable):
    """Where its alerts go. The URLs are secrets, so the file only names their variable."""

    urls_env: str

    @field_validator("urls_env", mode="before")
    @classmethod
    def _names_a_variable(cls, name: Any) -> Any:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise ValueError(
                "give the name of an environment variable, such as NORTH_ALERT_URLS, "
                "and put the URLs in that; they are secrets"
            )
        return name


class Site(TomlTable):
    """A validated site file."""

    name: Annotated[Name, Field(max_length=80)]
    timezone: Zone
    archive: Archive | None = None
    baseline: tuple[Period, ...] = ()
    fluid: Annotated[Liquid | Gas, Field(discriminator="kind")]
    nodes: dict[str, Node]
    pipes: dict[str, Pipe] = Field(default_factory=dict)
    pumps: dict[str, Pump] = Field(default_factory=dict)
    valves: dict[str, Valve] = Field(default_factory=dict)
    sensors: Annotated[dict[str, Sensor], Field(min_length=1)]
    works: tuple[Works, ...] = ()
    detection: DetectionSettings = DetectionSettings()
    alerts: Alerts | None = None

    @property
    def zone(self) -> ZoneInfo:
        """The zone of the site's days."""
        return ZoneInfo(self.timezone)

    @property
    def devices(self) -> dict[str, Pump | Valve]:
        """The pumps, then the valves."""
        return {**self.pumps, **self.valves}

    @property
    def is_district(self) -> bool:
        """Whether its water goes mostly to unmetered customers. See docs/districts.md."""
        if self.detection.kind or not self.pipes:
            return self.detection.kind != "main"
        measured = {sensor.measures for sensor in self.sensors.values()}
        customers = sum(node.demand_m3_s > 0 for node in self.nodes.values())
        most = _MOST_CUSTOMER_NODES_OF_A_MAIN if "outflow" in measured else 0
        return "inflow" in measured and customers > most

    @property
    def is_dated(self) -> bool:
        """Whether any node, link or sensor has a `since` or an `until`."""
        tables = self.nodes, self.pipes, self.pumps, self.valves, self.sensors
        return any(part.since or part.until for table in tables for part in table.values())

    def links(self) -> dict[str, Link]:
        """Return the pipes, pumps and valves, by their keys in the file."""
        tables: dict[str, Mapping[str, Link]] = {
            "pipes": self.pipes,
            "pumps": self.pumps,
            "valves": self.valves,
        }
        return {
            f"{key}.{name}": one for key, table in tables.items() for name, one in table.items()
        }

    def lon_lat(self, pipe: str | None, position_m: float) -> tuple[float, float] | None:
        """Return a place's coordinates: on its pipe's route, or else between the pipe's ends."""
        if pipe is None or (course := course_of(self, pipe)) is None:
            return None
        share = min(position_m / self.pipes[pipe].length_m, 1.0)
        place = course.part(share, share)
        return place.lon[0], place.lat[0]

    def level_of(self, node: str) -> str | None:
        """Return the sensor that shows the level of the tank at a node, if there are both."""
        at_node = (name for name, sensor in self.sensors.items() if sensor.node == node)
        levels = (name for name in at_node if self.sensors[name].quantity in ("level", "pressure"))
        return next(levels, None) if self.nodes[node].tank_area_m2 else None

    def with_baseline(self, first_reading: datetime) -> Self:
        """Return the site with its first 24 hours as the baseline, if it names none."""
        first_day = FirstDay(start=first_reading, end=first_reading + timedelta(days=1))
        return self if self.baseline else self.model_copy(update={"baseline": (first_day,)})

    @model_validator(mode="before")
    @classmethod
    def _meters_alone_will_do(cls, file: Any) -> Any:
        """Give a file without pipes the fluid and the nodes that it need not name."""
        if not isinstance(file, dict) or file.get("pipes"):
            return file
        if file.get("nodes") or not isinstance(sensors := file.get("sensors"), dict):
            return {"fluid": _WATER} | file
        sensors = {k: {"node": k} | s if isinstance(s, dict) else s for k, s in sensors.items()}
        names = (s["node"] for s in sensors.values() if isinstance(s, dict))
        nodes = {name: {"elevation_m": 0.0} for name in names if isinstance(name, str)}
        return {"fluid": _WATER} | file | {"nodes": nodes, "sensors": sensors}

    @field_validator("name")
    @classmethod
    def _fits_a_folder_name(cls, name: str) -> str:
        if len(quote(name, safe="")) > 250:
            raise ValueError("too long to name a folder of results; shorten it")
        return name

    @field_validator("nodes", "pipes", "pumps", "valves", "sensors", mode="before")
    @classmethod
    def _within_limits(cls, table: Any, info: ValidationInfo) -> Any:
        limits = {"sensors": _MOST_SENSORS, "nodes": MOST_NODES}
        most = limits.get(info.field_name or "", MOST_PIPES)
        if isinstance(table, dict) and len(table) > most:
            raise ValueError(
                f"{len(table):,} are listed, and the limit is {most:,}; "
                "split the network into metered districts, with a site file each"
            )
        return table

    @field_validator("alerts", mode="before")
    @classmethod
    def _is_a_table(cls, alerts: Any) -> Any:
        if isinstance(alerts, str | list):  # the usual message would quote it, URLs and all
            raise ValueError("write [alerts], with urls_env naming an environment variable")
        return alerts

    @field_validator("baseline", "works", mode="before")
    @classmethod
    def _one_or_many(cls, baseline: Any) -> Any:
        return [baseline] if isinstance(baseline, dict) else baseline

    @field_validator("baseline")
    @classmethod
    def _in_utc_order(cls, periods: tuple[Period, ...], info: ValidationInfo) -> tuple[Period, ...]:
        zone = ZoneInfo(info.data.get("timezone", "UTC"))
        ordered = sorted(
            (Period(start=in_utc(p.start, zone), end=in_utc(p.end, zone)) for p in periods),
            key=lambda period: period.start,
        )
        if any(period.end <= period.start for period in ordered):
            raise ValueError("'end' must come after 'start'")
        if any(later.start < earlier.end for earlier, later in pairwise(ordered)):
            raise ValueError("two baselines overlap; end one before the next starts")
        return tuple(ordered)

    @field_validator("works")
    @classmethod
    def _works_in_utc(cls, listed: tuple[Works, ...], info: ValidationInfo) -> tuple[Works, ...]:
        return tuple(
            _with_utc(works, "start", "end", info, f"the works from {works.start:%Y-%m-%d %H:%M}")
            for works in listed
        )

    @field_validator("nodes", "pipes", "pumps", "valves", "sensors")
    @classmethod
    def _parts_in_utc(cls, table: dict[str, Dated], info: ValidationInfo) -> dict[str, Dated]:
        return {name: _with_utc(part, "since", "until", info, name) for name, part in table.items()}

    @model_validator(mode="after")
    def _is_one_network(self) -> Self:
        references = [(f"sensors.{name}.node", s.node) for name, s in self.sensors.items()]
        for key, link in self.links().items():
            references += [(f"{key}.from", link.from_node), (f"{key}.to", link.to_node)]
        for key, node in references:
            if node not in self.nodes:
                raise ValueError(f"{key}: '{node}' is not in [nodes]; {suggest(node, self.nodes)}")
        if not self.pipes:
            return self
        first = next(iter(self.pipes.values())).from_node
        reached = self.reachable_from(first)
        stray = [f"pipes.{name}" for name, p in self.pipes.items() if p.from_node not in reached]
        stray += [f"nodes.{name}" for name in self.nodes if name not in reached]
        if stray:
            raise ValueError(
                f"{stray[0]}: not connected to node '{first}'; "
                "add the pipe that joins them, or give it a site file of its own"
            )
        return self

    @model_validator(mode="after")
    def _has_what_its_sensors_are_on(self) -> Self:
        for name in self.pumps.keys() & self.valves.keys():
            raise ValueError(f"valves.{name}: a pump has the same name; rename one")
        for name, sensor in self.sensors.items():
            for key, on, known in (
                ("pipe", sensor.pipe, self.pipes),
                ("device", sensor.device, self.devices),
            ):
                if on is None:
                    continue
                if on not in known:
                    raise ValueError(
                        f"sensors.{name}.{key}: there is no {key} '{on}'; {suggest(on, known)}"
                    )
                if sensor.node not in (ends := (known[on].from_node, known[on].to_node)):
                    raise ValueError(
                        f"sensors.{name}.node: not an end of {key} '{on}'; use {' or '.join(ends)}"
                    )
            if sensor.measures == "level" and not self.nodes[sensor.node].tank_area_m2:
                raise ValueError(
                    f"sensors.{name}: a level needs its tank; "
                    f"add tank_area_m2 to nodes.{sensor.node}"
                )
        return self

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        has_inlet = any(sensor.measures == "inflow" for sensor in self.sensors.values())
        can_be_district = has_inlet and isinstance(self.fluid, Liquid)
        if not self.pipes and (self.devices or not (can_be_district and self.is_district)):
            raise ValueError(
                "pipes: missing; add them. Only a water district that is watched by its inlet "
                "meter needs none"
            )
        if self.detection.kind == "district" and not can_be_district:
            raise ValueError(
                "detection.kind: a district needs a liquid and an inflow meter; remove kind"
            )
        return self

    @model_validator(mode="after")
    def _suits_the_fluid(self) -> Self:
        for name, sensor in self.sensors.items():
            if objection := self.fluid.why_not_unit(sensor.unit):
                raise ValueError(f"sensors.{name}.unit: '{sensor.unit}' {objection}")
        if objection := self.fluid.why_not_site(self):
            raise ValueError(objection)
        return self

    @model_validator(mode="after")
    def _changes_consistently(self) -> Self:
        for contradiction in contradictions(self):
            raise ValueError(contradiction)
        return self

    def neighbours(self) -> dict[str, list[str]]:
        """Return, for each node, the far end of every link that meets it."""
        found: dict[str, list[str]] = {name: [] for name in self.nodes}
        for pipe in self.links().values():
            found[pipe.from_node].append(pipe.to_node)
            found[pipe.to_node].append(pipe.from_node)
        return found

    def reachable_from(self, node: str) -> set[str]:
        """Return the nodes that links join to this one."""
        neighbours, reached, frontier = self.neighbours(), {node}, [node]
        while frontier:
            fresh = set(neighbours[frontier.pop()]) - reached
            reached |= fresh
            frontier.extend(fresh)
        return reached

    @property
    def is_pressure_only(self) -> bool:
        """Whether it has gauges, and neither flow meters nor tanks that could close a balance."""
        measured = {sensor.quantity for sensor in self.sensors.values()}
        return "flow" not in measured and "pressure" in measured and bool(self._open_balance())

    def metering_gaps(self) -> list[str]:
        """Return why the site cannot be monitored; empty if it can."""
        return [*size_problems(self), *([] if self.is_pressure_only else self._open_balance())]

    def _open_balance(self) -> list[str]:
        is_district = self.is_district  # a street that ends without customers is a dead end
        metered = {sensor.node for sensor in self.sensors.values() if sensor.is_end_meter}
        metered |= {name for name in self.nodes if self.level_of(name)}
        drawing = {name for name, node in self.nodes.items() if node.demand_m3_s}
        gaps = [
            f"nodes.{name}: fluid can enter or leave here unmetered, which would look like a "
            "leak; add its flow meter to [sensors], or set dead_end = true if it is sealed"
            for name, others in self.neighbours().items()
            if name not in metered
            and not self.nodes[name].dead_end
            and (
                (len(others) == 1 and name not in drawing and not is_district)
                or self.nodes[name].gives_head
            )
            and not self.nodes[name].tank_area_m2
        ]
        gaps += [
            f"nodes.{name}: what this tank takes up would look like a leak; "
            "add its level to [sensors]"
            for name, node in self.nodes.items()
            if node.tank_area_m2 and name not in metered
        ]
        if not gaps and len(metered) + bool(drawing or is_district) < 2:
            gaps.append("sensors: a mass balance needs flow meters at two nodes or more; add them")
        return gaps


def _with_utc(table: _Table, first: str, last: str, info: ValidationInfo, name: str) -> _Table:
    """Return a table with the two times of these keys in UTC, if they are in order."""
    zone = ZoneInfo(info.data.get("timezone", "UTC"))
    times = {key: in_utc(at, zone) for key in (first, last) if (at := getattr(table, key))}
    if len(times) == 2 and times[last] <= times[first]:
        raise ValueError(f"'{last}' of {name} must come after its '{first}'")
    return table.model_copy(update=times) if times else table


def in_utc(moment: datetime, zone: ZoneInfo) -> datetime:
    """Return `moment` in UTC, reading it in `zone` if it carries no offset."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)
