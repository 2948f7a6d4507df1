"""The valve-test file: one closure and its pressure traces. See docs/valve-tests.md."""

from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from leakflow.schemas.base import Name, NotNegative, Number, Positive, TomlTable, in_utc
from leakflow.schemas.errors import suggest
from leakflow.schemas.site import Site


class Valve(TomlTable):
    """The `[valve]` table. The flow out of the network falls linearly while the valve closes."""

    node: Name
    flow_before_m3_s: Positive
    flow_after_m3_s: NotNegative = 0.0
    closes_at_s: Number
    closing_time_s: Positive

    @model_validator(mode="after")
    def _closes(self) -> Self:
        if self.flow_after_m3_s >= self.flow_before_m3_s:
            raise ValueError("the flow does not fall; make flow_after_m3_s the smaller of the two")
        return self


class ValveTest(TomlTable):
    """A validated test file. Its paths count from its own folder."""

    site: Name
    taken_at: Annotated[datetime, Field(strict=True)]
    trace: Name
    reference: Name | None = None
    time: Name
    valve: Valve

    def moment(self, site: Site) -> datetime:
        """Return `taken_at` in UTC; without an offset it is by the site's clocks."""
        return in_utc(self.taken_at, site.zone)

    def test_id(self, site: Site) -> str:
        """Return the name of its results."""
        return f"{site.name}-test-{self.moment(site):%Y%m%dT%H%M%S}Z"

    def conflicts(self, site: Site) -> list[str]:
        """Return why it cannot be a test of that site; empty if it can."""
        if (kind := site.fluid.kind) != "liquid":
            return [f"site: '{self.site}' carries a {kind}; a valve test needs a liquid"]
        found, node = [], self.valve.node
        if node not in site.nodes:
            found.append(f"valve.node: '{node}' is not in [nodes]; {suggest(node, site.nodes)}")
        elif site.nodes[node].gives_head:
            found.append(f"valve.node: the head at '{node}' is fixed; name the valve's own node")
        if site.devices or any(
            node.tank_area_m2 or node.demand_m3_s for node in site.nodes.values()
        ):
            found.append(
                f"site: a valve test cannot model the devices, tanks or demands in '{self.site}'; "
                "give the stretch under test a site file of its own"
            )
        if pumps := [name for name, other in site.nodes.items() if other.pump_curve]:
            found.append(
                f"site: a valve test cannot model the pump at '{pumps[0]}' in '{self.site}'; "
                "test with the line fed from a reservoir, and give that its head_m"
            )
        elif not any(other.gives_head for other in site.nodes.values()):
            found.append(f"site: '{self.site}' has no reservoir; give the feeding node its head_m")
        if not surge_sensors(site):
            found.append(
                f"site: '{self.site}' has no pressure sensor away from a reservoir; "
                "add one to [sensors]"
            )
        return found


def surge_sensors(site: Site) -> list[str]:
    """Return the sensors that a surge can move: pressures, but not at a reservoir."""
    return [
        name
        for name, sensor in site.sensors.items()
        if sensor.quantity == "pressure" and not site.nodes[sensor.node].gives_head
    ]
