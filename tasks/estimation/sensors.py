"""A site's sensors as a table. They are found by what they measure, never by their position."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from leakflow.schemas.site import Site
from leakflow.schemas.units import UNITS
from leakflow.tasks.hydraulics.fluids import FLUIDS, Fluid
from leakflow.tasks.hydraulics.numerics import Floats, Ints

# A stated head is a reservoir's level, or a pump's shut-off head, as the site file gives it.
# It never moves, but it can be wrong and can wander, so it is weighed like a reading.
Quantity = Literal["flow", "pressure", "stated_head", "temperature", "density"]

_METER_ACCURACY, _OTHER_ACCURACY = 0.005, 0.001
_INWARD = {"inflow": 1.0, "outflow": -1.0}


@dataclass(frozen=True)
class Sensors:
    """Each field is by sensor."""

    name: tuple[str, ...]
    quantity: tuple[Quantity, ...]
    dimension: tuple[str, ...]  # of its unit
    node: Ints  # those at one node are taken to share a logger, and so a clock
    inward: Floats  # +1 for an inflow, -1 for an outflow, else 0
    accuracy: Floats  # as a share of the reading
    per_unit: Floats  # the kg/s or Pa in one SI unit of what it measures
    stated_pa: Floats  # NaN for an instrument
    range: Floats  # in kg/s or gauge Pa; NaN where the site file gives none
    cut_off: Floats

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


def build_sensors(site: Site, stated_pa: dict[str, float]) -> Sensors:
    """Return the site file's sensors, and the stated heads, which are given by node."""
    fluid, nodes, rows = fluid_of(site), list(site.nodes), list[tuple[object, ...]]()
    for name, sensor in site.sensors.items():
        accuracy = sensor.accuracy or (_METER_ACCURACY if sensor.is_meter else _OTHER_ACCURACY)
        inward, dimension = _INWARD.get(sensor.measures, 0.0), UNITS[sensor.unit].dimension
        scale, offset = conversion(sensor.unit, site)
        limits = np.array([sensor.range, sensor.cut_off], float) * scale + offset
        numbers = inward, accuracy, fluid.per_unit(dimension), np.nan, *limits
        rows.append((name, sensor.quantity, dimension, nodes.index(sensor.node), *numbers))
    for at, pressure_pa in stated_pa.items():
        name = f"{at}.{'pump_curve' if site.nodes[at].pump_curve else 'head_m'}"
        numbers = 0.0, _OTHER_ACCURACY, 1.0, pressure_pa, np.nan, np.nan
        rows.append((name, "stated_head", "head", nodes.index(at), *numbers))
    names, quantities, dimensions, *columns = zip(*rows, strict=True)
    return Sensors(names, quantities, dimensions, *map(np.array, columns))
