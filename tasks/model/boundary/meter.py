"""A flow meter at which fluid enters or leaves the site."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.model.boundary.flow import BoundaryFlow
from leakflow.tasks.model.sensors import Sensors


@dataclass(frozen=True)
class Meter(BoundaryFlow):
    """A sensor of the site file that measures `inflow` or `outflow`."""

    @classmethod
    def find(
        cls, site: Site, sensors: Sensors, network: Network, density_kg_m3: float
    ) -> Iterator[Self]:
        for sensor in sensors.measuring("flow").tolist():
            if sensor < len(site.sensors):  # the site file's own sensors lead the table
                yield cls(sensor, int(sensors.node[sensor]), float(sensors.inward[sensor]))
