"""A site's sensors as a table. They are found by what they measure, never by their position."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from leakflow.schemas.site import Site
from leakflow.schemas.units import UNITS
from leakflow.tasks.hydraulics.fluids import FLUIDS, Fluid
from leakflow.tasks.hydraulics.numerics import Floats, Ints

# A stated head is a reservoir's level, or a pump's shut-off head, as the site file gives it.
# It never moves, but it can be wrong and can wander, so it is weighed like a reading.
# So is a device's loss beyond its curve, with a weight of nothing while that is unknown,
# and the demand that has shifted to one district from the rest, which reads zero.
Quantity = Literal[
    "flow",
    "pressure",
    "stated_head",
    "temperature",
    "density",
    "device_loss",
    "demand_shift",
    "line_flow",
    "speed",
]

_TANK_ACCURACY, _DEMAND_ACCURACY = 0.05, 0.15
_METER_ACCURACY, _OTHER_ACCURACY = 0.005, 0.001
_MOST_DISTRICTS = 6
_INWARD = {"inflow": 1.0, "outflow": -1.0}


@dataclass(frozen=True)
class Sensors:
    """Each field is by sensor."""

    name: tuple[str, ...]
    quantity: tuple[Quantity, ...]
    dimension: tuple[str, ...]  # of its unit; or "tank" or "demand", for a flow with no meter
    node: Ints  # those at one node are taken to share a logger, and so a clock
    inward: Floats  # +1 for an inflow, -1 for an outflow, else 0
    accuracy: Floats  # as a share of the reading
    per_unit: Floats  # the kg/s or Pa in one SI unit of what it measures
    stated_pa: Floats  # NaN for an instrument
    range: Floats  # in kg/s or gauge Pa; NaN where the site file gives none
    cut_off: Floats
    source: Ints  # the sensor that it is read from: itself, or for a tank's flow the level

    def __len__(self) -> int:
        return len(self.name)

    def measuring(self, *quantities: Quantity) -> Ints:
        """Return the sensors of each quantity in turn."""
        found = [i for wanted in quantities for i, own in enumerate(self.quantity) if own == wanted]
        return np.array(found, np.int64)


def fluid_of(site: Site) -> Fluid:
    """Return the physics of the site file's fluid."""
    return FLUIDS[site.fluid.kind](**site.fluid.model_dump(exclude={"kind", "products"}))


def conversion(unit: str, site: Site) -> tuple[float, float]:
    """Return the scale and offset that take a reading to kg/s, gauge Pa, K or kg/m3."""
    dimension, scale, offset = UNITS[unit]
    return scale * fluid_of(site).per_unit(dimension), offset


def build_sensors(site: Site, stated_pa: dict[str, float], devices: Sequence[str] = ()) -> Sensors:
    """Return the site file's sensors, then all that is weighed like one.

    `stated_pa` is by node.
    """
    fluid, nodes, rows = fluid_of(site), list(site.nodes), list[tuple[object, ...]]()

    def add(
        name: str,
        kind: tuple[str, str],
        node: str,
        inward: float = 0.0,
        accuracy: float = _OTHER_ACCURACY,
        stated: float = np.nan,
        limits: Sequence[float] = (np.nan, np.nan),
        source: str | None = None,
    ) -> None:
        numbers = inward, accuracy, fluid.per_unit(kind[1]), stated, *limits
        own = list(site.sensors).index(source) if source else len(rows)
        rows.append((name, *kind, nodes.index(node), *numbers, own))

    for name, sensor in site.sensors.items():
        accuracy = sensor.accuracy or (_METER_ACCURACY if sensor.is_meter else _OTHER_ACCURACY)
        scale, offset = conversion(sensor.unit, site)
        limits = np.array([sensor.range, sensor.cut_off], float) * scale + offset
        quantity = {"flow": "line_flow", "level": "pressure"}.get(sensor.measures, sensor.quantity)
        kind, inward = (quantity, UNITS[sensor.unit].dimension), _INWARD.get(sensor.measures, 0.0)
        add(name, kind, sensor.node, inward, accuracy, limits=limits.tolist())
    for at, pressure_pa in stated_pa.items():
        node = site.nodes[at]
        key = "pump_curve" if node.pump_curve else "head_m" if node.gives_head else "setting_m"
        add(f"{at}.{key}", ("stated_head", "pressure"), at, stated=pressure_pa)
    for at in site.nodes:
        if level := site.level_of(at):
            add(f"{at}.tank_area_m2", ("flow", "tank"), at, -1.0, _TANK_ACCURACY, source=level)
    if any(node.demand_m3_s for node in site.nodes.values()):
        largest = max(site.nodes, key=lambda name: site.nodes[name].demand_m3_s)
        add("unmetered demand", ("flow", "demand"), largest, -1.0, _DEMAND_ACCURACY)
        drawing = sum(node.demand_m3_s > 0 for node in site.nodes.values())
        for district in range(min(drawing, _MOST_DISTRICTS) * (drawing > 1)):
            add(f"demand in district {district + 1}", ("demand_shift", "mass_flow"), largest)
    for name in devices:
        add(f"{name}.curve", ("device_loss", "pressure"), site.devices[name].to_node)
    names, quantities, dimensions, *columns = zip(*rows, strict=True)
    return Sensors(names, quantities, dimensions, *map(np.array, columns))
