"""A site's sensors as a table. They are found by what they measure, never by their position."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

import numpy as np

from leakflow.schemas.site import Site
from leakflow.schemas.units import UNITS
from leakflow.tasks.hydraulics.fluids import FLUIDS, Fluid
from leakflow.tasks.hydraulics.numerics import Floats, Ints

# Three quantities have no instrument, but they have errors, so the fits weigh them like readings:
# - "stated_head" is a reservoir's level, a pump's shut-off head or a valve's setting, as the site
#   file gives it. The value never changes, but the true head can differ from it and can wander.
# - "device_loss" is the head loss of a pump or valve beyond its curve. It has no weight while the
#   curve does not hold.
# - "shift" is flow that has moved between nodes, and always reads zero. See `Boundary.shifts`.
Quantity = Literal[
    "flow",
    "pressure",
    "stated_head",
    "temperature",
    "density",
    "device_loss",
    "shift",
    "line_flow",
    "check_flow",
    "speed",
]

# The defaults of `accuracy` in the site file: common data-sheet figures for an industrial flow
# meter and for a pressure transmitter.
_METER_ACCURACY, _OTHER_ACCURACY = 0.005, 0.001
_INWARD = {"inflow": 1.0, "outflow": -1.0}


class SensorRow(NamedTuple):
    """One row of the sensor table, with its node and source still given by name."""

    name: str
    quantity: str
    dimension: str
    node: str
    inward: float = 0.0
    accuracy: float = _OTHER_ACCURACY
    stated_pa: float = np.nan
    range: float = np.nan
    cut_off: float = np.nan
    source: str | None = None


@dataclass(frozen=True)
class Sensors:
    """The sensor table. Each field is by sensor."""

    name: tuple[str, ...]
    quantity: tuple[Quantity, ...]
    dimension: tuple[str, ...]  # of its unit; for a flow without a meter, the name of its kind
    node: Ints  # sensors at one node are assumed to share a logger, and so a clock
    inward: Floats  # +1 for an inflow, -1 for an outflow, else 0
    accuracy: Floats  # as a share of the reading
    per_unit: Floats  # the kg/s or Pa that one SI unit of its reading stands for
    stated_pa: Floats  # NaN for an instrument
    range: Floats  # in kg/s or gauge Pa; NaN where the site file gives none
    cut_off: Floats
    source: Ints  # the instrument from which its value is derived; usually itself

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


def build_sensors(
    site: Site,
    stated_pa: dict[str, float],
    devices: Sequence[str] = (),
    unmetered: Sequence[SensorRow] = (),
) -> Sensors:
    """Return the site file's sensors, then every other value that is weighed like a reading.

    `stated_pa` is by node. `unmetered` holds the rows of the boundary flows without a meter.
    """
    fluid, nodes, rows = fluid_of(site), list(site.nodes), list[SensorRow]()
    for name, sensor in site.sensors.items():
        accuracy = sensor.accuracy or (_METER_ACCURACY if sensor.is_meter else _OTHER_ACCURACY)
        scale, offset = conversion(sensor.unit, site)
        top, cut_off = np.array([sensor.range, sensor.cut_off], float) * scale + offset
        quantity = {"flow": "line_flow", "level": "pressure"}.get(sensor.measures, sensor.quantity)
        dimension, inward = UNITS[sensor.unit].dimension, _INWARD.get(sensor.measures, 0.0)
        if sensor.checks:  # its flow is already counted by the meter that it checks
            quantity, inward = "check_flow", 0.0
        row = SensorRow(name, quantity, dimension, sensor.node, inward, accuracy)
        rows.append(row._replace(range=top, cut_off=cut_off))
    for at, pressure_pa in stated_pa.items():
        node = site.nodes[at]
        key = "pump_curve" if node.pump_curve else "head_m" if node.gives_head else "setting_m"
        rows.append(SensorRow(f"{at}.{key}", "stated_head", "pressure", at, stated_pa=pressure_pa))
    rows += unmetered
    for name in devices:
        at = site.devices[name].to_node
        rows.append(SensorRow(f"{name}.curve", "device_loss", "pressure", at))
    names = tuple(row.name for row in rows)
    return Sensors(
        name=names,
        quantity=tuple(cast(Quantity, row.quantity) for row in rows),
        dimension=tuple(row.dimension for row in rows),
        node=np.array([nodes.index(row.node) for row in rows]),
        inward=np.array([row.inward for row in rows]),
        accuracy=np.array([row.accuracy for row in rows]),
        per_unit=np.array([fluid.per_unit(row.dimension) for row in rows]),
        stated_pa=np.array([row.stated_pa for row in rows]),
        range=np.array([row.range for row in rows]),
        cut_off=np.array([row.cut_off for row in rows]),
        source=np.array([names.index(r.source) if r.source else i for i, r in enumerate(rows)]),
    )
