"""The site file's [fluid] table, and what each kind of fluid asks of the rest of the file."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from leakflow.schemas.base import Name, Positive, TomlTable
from leakflow.schemas.units import GAS_VOLUME_UNITS, UNITS

if TYPE_CHECKING:
    from leakflow.schemas.site import Site


class Product(TomlTable):
    """One of the liquids that a line carries in batches, at 15 °C."""

    name: Name
    density_kg_m3: Positive
    kinematic_viscosity_m2_s: Positive


class Liquid(TomlTable):
    """A liquid, with its properties at 15 °C."""

    kind: Literal["liquid"]
    density_kg_m3: Positive
    kinematic_viscosity_m2_s: Positive
    products: Annotated[tuple[Product, ...], Field(max_length=12)] = ()

    def why_not_unit(self, unit: str) -> str | None:
        """Return why a sensor on this fluid cannot have the unit, with the cure."""
        if unit in GAS_VOLUME_UNITS:
            return "is for gas; use a plain volume or mass flow, Sm3/h or Sbbl/h"
        return None

    def why_not_site(self, site: "Site") -> str | None:
        """Return why the site cannot carry this fluid. Every site can carry a liquid."""
        return None


class Gas(TomlTable):
    """A natural gas. Its standard density is that at 15 °C and 1 atm."""

    kind: Literal["gas"]
    sound_speed_m_s: Positive
    dynamic_viscosity_pa_s: Positive
    standard_density_kg_m3: Positive | None = None
    relative_density: Annotated[float, Field(ge=0.55, le=1.0)] | None = None

    def why_not_unit(self, unit: str) -> str | None:
        """Return why a sensor on this fluid cannot have the unit, with the cure."""
        objections = {
            "volume_flow": "is for liquids; for a gas use a mass flow, Sm3/h, Nm3/h or MMSCFD",
            "head": "is for liquids; for a gas use bara or barg",
            "density": "is for liquids; give a gas's fluid.relative_density instead",
            "standard_volume_flow": "needs the gas's density; add fluid.standard_density_kg_m3",
        }
        if self.standard_density_kg_m3 or self.relative_density:
            del objections["standard_volume_flow"]
        return objections.get(UNITS[unit].dimension)

    def why_not_site(self, site: "Site") -> str | None:
        """Return why the site cannot carry this fluid, with the cure."""
        for name, node in site.nodes.items():
            if node.gives_head:
                return f"nodes.{name}: a gas has no head_m or pump_curve; remove it"
            if node.tank_area_m2 or node.demand_m3_s:
                return f"nodes.{name}: tanks and demands are for liquids; meter the flow"
        if site.devices:
            return (
                f"{'pumps' if site.pumps else 'valves'}: these are for liquids; "
                "give each side of a compressor or regulator a site file of its own"
            )
        for quantity in ("flow", "pressure"):
            if len({s.node for s in site.sensors.values() if s.quantity == quantity}) < 2:
                return (
                    "sensors: line pack can only be followed with a flow meter and a pressure "
                    "sensor at each end of a gas line; add those"
                )
        return None
