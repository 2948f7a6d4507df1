"""The site file: one pipeline, its sensors and its archive. See docs/site-file.md."""

from collections.abc import Mapping
from datetime import MAXYEAR, MINYEAR, datetime, timedelta
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import quote
from zoneinfo import ZoneInfo

from pydantic import Field, ValidationInfo, field_validator, model_validator

from leakflow.schemas.archive import Archive, Zone
from leakflow.schemas.base import (
    Dated,
    Moment,
    Name,
    Number,
    Positive,
    TomlTable,
    check_variable_name,
    in_utc,
)
from leakflow.schemas.fluid import Gas, Liquid
from leakflow.schemas.network import Link, Node, Pipe, Pump, PumpCurve, Valve
from leakflow.schemas.routes import course_of
from leakflow.schemas.sensor import Sensor
from leakflow.schemas.site_checks import balance_gaps, contradictions
from leakflow.schemas.size_limits import size_problems

# Every table of the site file can be imported from here, wherever it is defined.
__all__ = [
    "LONGEST_NAME",
    "MOST_NODES",
    "MOST_PIPES",
    "Alerts",
    "Archive",
    "Dated",
    "DetectionSettings",
    "FirstDay",
    "Link",
    "Node",
    "Period",
    "Pipe",
    "Pump",
    "PumpCurve",
    "Sensor",
    "Site",
    "Valve",
    "Works",
    "in_utc",
]

LONGEST_NAME = 80  # characters
MOST_PIPES = 10_000
MOST_NODES = 12_000  # a tree has one more than its pipes, and each pump or valve adds another
_MOST_SENSORS = 200
# A trunk main feeds a few villages on its way, and a district has customers in every street.
_MOST_CUSTOMER_NODES_OF_A_MAIN = 20
_WATER = {"kind": "liquid", "density_kg_m3": 1000.0, "kinematic_viscosity_m2_s": 1e-6}

_Table = TypeVar("_Table", bound=TomlTable)


class Period(TomlTable):
    """A baseline: time without a leak. Within a `Site`, its times are always in UTC."""

    start: datetime
    end: datetime


class Works(Period):
    """Planned work. The errors of its `sensors` and the friction of its `pipes` start afresh."""

    start: Moment
    end: Moment
    note: str = ""
    sensors: tuple[Name, ...] = ()
    pipes: tuple[Name, ...] = ()


class FirstDay(Period):
    """The first 24 hours of a site that declares no baseline. They may hold a leak."""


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
        if block_s and (not 0.05 <= block_s <= 900 or 900_000_000 % round(block_s * 1e6)):
            raise ValueError(
                "must divide 900 s and be at least 0.05, or be 1800 or 3600; try 10, 60 or 300"
            )
        return block_s


class Alerts(TomlTable):
    """Where a site's alerts go. The URLs are secrets, so the file only names their variable."""

    urls_env: str

    @field_validator("urls_env", mode="before")
    @classmethod
    def _names_a_variable(cls, name: Any) -> Any:
        return check_variable_name(name, "NORTH_ALERT_URLS")


class Site(TomlTable):
    """A validated site file."""

    name: Annotated[Name, Field(max_length=LONGEST_NAME)]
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
        return "flow" not in measured and "pressure" in measured and bool(balance_gaps(self))

    def metering_gaps(self) -> list[str]:
        """Return why the site cannot be monitored; empty if it can."""
        return [*size_problems(self), *([] if self.is_pressure_only else balance_gaps(self))]

    def with_baseline(self, first_reading: datetime) -> Self:
        """Return the site with its first 24 hours as the baseline, if it names none."""
        first_day = FirstDay(start=first_reading, end=first_reading + timedelta(days=1))
        return self if self.baseline else self.model_copy(update={"baseline": (first_day,)})

    @model_validator(mode="before")
    @classmethod
    def _completes_a_site_without_pipes(cls, file: Any) -> Any:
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
        if isinstance(alerts, str | list):  # the URLs themselves, which no message may quote
            raise ValueError("write [alerts], with urls_env naming an environment variable")
        return alerts

    @field_validator("baseline", "works", mode="before")
    @classmethod
    def _one_or_many(cls, tables: Any) -> Any:
        return [tables] if isinstance(tables, dict) else tables

    @field_validator("baseline")
    @classmethod
    def _in_utc_order(cls, periods: tuple[Period, ...], info: ValidationInfo) -> tuple[Period, ...]:
        zone = ZoneInfo(info.data.get("timezone", "UTC"))
        ordered = sorted(
            (
                Period(start=_checked_utc(p.start, zone), end=_checked_utc(p.end, zone))
                for p in periods
            ),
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
    def _tables_agree(self) -> Self:
        if contradiction := next(contradictions(self), None):
            raise ValueError(contradiction)
        return self


def _with_utc(table: _Table, first: str, last: str, info: ValidationInfo, name: str) -> _Table:
    """Return the table with its keys `first` and `last` in UTC. They must be in that order."""
    zone = ZoneInfo(info.data.get("timezone", "UTC"))
    times = {key: _checked_utc(at, zone) for key in (first, last) if (at := getattr(table, key))}
    if len(times) == 2 and times[last] <= times[first]:
        raise ValueError(f"'{last}' of {name} must come after its '{first}'")
    return table.model_copy(update=times) if times else table


def _checked_utc(moment: datetime, zone: ZoneInfo) -> datetime:
    """Refuse 0001-01-01 and 9999-12-31. Databases use them for "always", and they overflow."""
    if moment.year in (MINYEAR, MAXYEAR):
        raise ValueError(
            f"{moment.date()} is not a real date; give the real one, or leave out an open end"
        )
    return in_utc(moment, zone)
