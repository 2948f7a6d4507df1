"""The site file's [fluid] table, and what each kind of fluid asks of the rest of the file."""

from typing import ClassVar, Literal

from leakflow.schemas.base import Positive, TomlTable
from leakflow.schemas.units import UNITS


class Liquid(TomlTable):
    """A liquid of constant density."""

    kind: Literal["liquid"]
    density_kg_m3: Positive
    kinematic_viscosity_m2_s: Positive
    needs_plain_line: ClassVar[bool] = False

    def why_not_unit(self, unit: str) -> str | None:
        """Return why a sensor on this fluid cannot have the unit, with the cure."""
        if UNITS[unit].dimension == "standard_volume_flow":
            return "is for gas; use a plain volume or mass flow"
        return None


class Gas(TomlTable):
    """An isothermal gas. Its standard density is that at 15 °C and 1 atm."""

    kind: Literal["gas"]
    sound_speed_m_s: Positive
    dynamic_viscosity_pa_s: Positive
    standard_density_kg_m3: Positive | None = None
    needs_plain_line: ClassVar[bool] = True

    def why_not_unit(self, unit: str) -> str | None:
        """Return why a sensor on this fluid cannot have the unit, with the cure."""
        objections = {
            "volume_flow": "is for liquids; for a gas use a mass flow, Sm3/h, Nm3/h or MMSCFD",
            "head": "is for liquids; for a gas use bara or barg",
            "standard_volume_flow": "needs the gas's density; add fluid.standard_density_kg_m3",
        }
        if self.standard_density_kg_m3:
            del objections["standard_volume_flow"]
        return objections.get(UNITS[unit].dimension)
