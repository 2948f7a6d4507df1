"""Put sensors that are listed by an EPANET model's nodes and links into a site file's tables."""

from dataclasses import dataclass, field
from typing import Any, get_args

from pydantic import ValidationError

from leakflow.schemas.base import reasons_of
from leakflow.schemas.epanet import EpanetModel, ListedSensor
from leakflow.schemas.errors import InputError, suggest
from leakflow.schemas.site import Sensor
from leakflow.schemas.units import UNITS_BY_SPELLING, plain_unit

_MEASURES = (*get_args(Sensor.model_fields["measures"].annotation), "demand")
_METER_PIPE_M = 1.0  # short enough to lose no head that a gauge could read


@dataclass
class SensorPlacer:
    """Places sensors in the site file's tables. Its three lists record what to tell the user."""

    model: EpanetModel
    nodes: dict[str, dict[str, Any]]
    pipes: dict[str, dict[str, Any]]
    devices: dict[str, dict[str, Any]]  # the pumps and valves
    metered_demands: list[str] = field(default_factory=list)
    added_pipes: list[str] = field(default_factory=list)
    towards_reservoirs: list[str] = field(default_factory=list)

    def place(self, sensor: ListedSensor) -> dict[str, Any]:
        """Return the sensor's keys in [sensors], or raise InputError with its row."""
        if sensor.measures not in _MEASURES:
            cure = suggest(sensor.measures, _MEASURES)
            raise InputError(f"{sensor.row}: a sensor cannot measure '{sensor.measures}'; {cure}")
        if sensor.measures in ("speed", "state"):
            device = _known(sensor, "pump or valve", sensor.link, self.devices)
            keys = {"measures": sensor.measures, "device": device}
            keys["node"] = self.devices[device]["from"]
        elif sensor.measures == "flow" and sensor.link and not self._names_a_node(sensor):
            keys = self._on_link(sensor)
        else:
            keys = self._at_node(sensor)
        keys["unit"] = UNITS_BY_SPELLING.get(plain_unit(sensor.unit), sensor.unit)
        try:
            Sensor.model_validate(keys)
        except ValidationError as error:
            raise InputError(f"{sensor.row}: {reasons_of(error)[0]}") from None
        if keys["measures"] in ("inflow", "outflow"):
            self.nodes[keys["node"]].pop("dead_end", None)
        if keys["measures"] == "outflow" and self.nodes[keys["node"]].pop("demand_m3_s", None):
            self.metered_demands.append(keys["node"])
        return keys

    def _names_a_node(self, sensor: ListedSensor) -> bool:
        """Whether the name that was read as a link's belongs only to a node."""
        return sensor.link in self.nodes and sensor.link not in self._links() and not sensor.node

    def _links(self) -> dict[str, Any]:
        return {**self.model.links, **self.model.pumps, **self.model.valves}

    def _at_node(self, sensor: ListedSensor) -> dict[str, Any]:
        measures = "outflow" if sensor.measures == "demand" else sensor.measures
        name = sensor.node or (sensor.link if measures == "flow" else "")
        kind = self.model.nodes[name].kind if name in self.model.nodes else None
        if kind == "reservoir" and name not in self.nodes and measures in ("flow", "inflow"):
            # A pump lifts from this reservoir, and the two have become the delivery's pump_curve.
            name = next((p.end for p in self.model.pumps.values() if p.start == name), name)
        node = _known(sensor, "node", name, self.nodes)
        if measures == "flow":
            if kind == "tank":
                raise InputError(f"{sensor.row}: '{node}' is a tank; name the meter's link instead")
            is_source = kind == "reservoir" or self.model.nodes[node].demand_m3_s < 0
            measures = "inflow" if is_source else "outflow"
        if measures == "level" and kind != "tank":
            raise InputError(f"{sensor.row}: '{node}' is not a tank; name the tank, or remove it")
        return {"measures": measures, "node": node}

    def _on_link(self, sensor: ListedSensor) -> dict[str, Any]:
        """Place a meter that reads positive from the link's first node to its second."""
        links = self._links()
        name = _known(sensor, "open link", sensor.link, links)
        link = links[name]
        if name not in self.pipes and name not in self.devices:  # it has become a pump_curve
            return {"measures": "inflow", "node": link.end}
        for end, measures in ((link.start, "inflow"), (link.end, "outflow")):
            is_only_link = sum(end in (other.start, other.end) for other in links.values()) == 1
            if self.model.nodes[end].kind == "reservoir" and is_only_link:
                if measures == "outflow":
                    self.towards_reservoirs.append(sensor.name)
                return {"measures": measures, "node": end}
        pipe = name if name in self.pipes else self._pipe_after(name)
        ends = self.pipes[pipe]["from"], self.pipes[pipe]["to"]
        node = sensor.node if sensor.node in ends else ends[0]
        return {"measures": "flow", "pipe": pipe, "node": node}

    def _pipe_after(self, device: str) -> str:
        """Return a short pipe after a pump or valve, because a site's meters stand on pipes."""
        name = f"{device} meter"  # EPANET's names hold no space, so this one is free
        if name not in self.pipes:
            keys, outlet = self.devices[device], f"{device} outlet"
            ends = {keys["from"], keys["to"]}
            near = [pipe for pipe in self.pipes.values() if ends & {pipe["from"], pipe["to"]}]
            self.nodes[outlet] = {
                key: value
                for key, value in self.nodes[keys["to"]].items()
                if key in ("elevation_m", "x", "y", "lon", "lat")
            }
            self.pipes[name] = {
                "from": outlet,
                "to": keys["to"],
                "length_m": _METER_PIPE_M,
                "diameter_m": max(pipe["diameter_m"] for pipe in near or self.pipes.values()),
            }
            keys["to"] = outlet
            self.added_pipes.append(name)
        return name


def _known(sensor: ListedSensor, what: str, name: str, known: dict[str, Any]) -> str:
    if not name:
        raise InputError(f"{sensor.row}: {sensor.measures} is measured at a {what}; name it")
    if name not in known:
        cure = suggest(name, known) if known else "remove the row"
        raise InputError(f"{sensor.row}: the network has no {what} '{name}'; {cure}")
    return name
