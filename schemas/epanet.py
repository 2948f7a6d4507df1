"""What a site file can use of an EPANET model, in SI units."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ModelNode:
    """A junction, tank or reservoir. A reservoir's elevation is its surface."""

    kind: Literal["junction", "tank", "reservoir"]
    elevation_m: float
    position: tuple[float, float] | None
    demand_m3_s: float = 0.0  # the mean over its patterns
    tank_area_m2: float | None = None
    has_head_pattern: bool = False


@dataclass(frozen=True)
class ModelLink:
    """A pipe, or a valve that only throttles and has no length."""

    start: str
    end: str
    length_m: float
    diameter_m: float
    roughness: float  # C, metres or Manning's n, as the model's formula has it
    minor_loss: float


@dataclass(frozen=True)
class ModelPump:
    """A pump. Its curve of (m3/s, m) is empty unless it has one, at a fixed speed."""

    start: str
    end: str
    curve: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class ModelValve:
    """A valve that regulates. A reducing valve has the pressure that it holds."""

    start: str
    end: str
    setting_m: float | None


@dataclass(frozen=True)
class EpanetModel:
    """The links that can be open, and the names of what a site file has no place for."""

    formula: Literal["H-W", "D-W", "C-M"]
    density_kg_m3: float
    viscosity_m2_s: float
    nodes: dict[str, ModelNode]
    links: dict[str, ModelLink]
    pumps: dict[str, ModelPump]
    closed: tuple[str, ...]
    valves: dict[str, ModelValve]
    check_valves: tuple[str, ...]
    emitters: tuple[str, ...]
    has_controls: bool
    vertices: dict[str, list[tuple[float, float]]]  # by link: its bends, from start to end


@dataclass(frozen=True)
class ListedSensor:
    """One row of a table of sensors. `node` and `link` are the model's names, or empty."""

    row: str  # the file and line, for messages
    name: str  # its column or tag in the archive
    measures: str
    node: str
    link: str
    unit: str
