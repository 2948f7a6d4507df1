"""The site file's tables of nodes, pipes, pumps and valves. See docs/site-file.md."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from leakflow.schemas.base import Dated, Name, NotNegative, Number, Positive, TomlTable
from leakflow.schemas.routes import RouteKey, VerticesKey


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
            raise ValueError("'from' and 'to' are the same node; name two different nodes")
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
