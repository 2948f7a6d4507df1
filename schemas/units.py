"""Sensor units, and their conversion to mass flow [kg/s] and gauge pressure [Pa]."""

from typing import NamedTuple

from leakflow.schemas.errors import suggest

STANDARD_GRAVITY_M_S2 = 9.80665
STANDARD_ATMOSPHERE_PA = 101_325.0
GAS_REFERENCE_PA = 7e6  # at which a gas is likened to a liquid; no result depends on it

_US_GALLON_M3 = 3.785411784e-3
_FOOT_M = 0.3048

VOLUME_FLOW_M3_S = {
    "m3/s": 1.0,
    "m3/min": 1 / 60,
    "m3/h": 1 / 3600,
    "m3/d": 1 / 86_400,
    "L/s": 1e-3,
    "L/min": 1e-3 / 60,
    "L/h": 1e-3 / 3600,
    "ML/d": 1e3 / 86_400,
    "gpm": _US_GALLON_M3 / 60,
    "MGD": 1e6 * _US_GALLON_M3 / 86_400,
    "cfs": _FOOT_M**3,
    "bbl/h": 42 * _US_GALLON_M3 / 3600,
    "bbl/d": 42 * _US_GALLON_M3 / 86_400,
}
MASS_FLOW_KG_S = {"kg/s": 1.0, "kg/h": 1 / 3600, "t/h": 1 / 3.6, "lb/h": 0.45359237 / 3600}
# Volumes of gas at 1 atm and 15 °C. Normal ones are at 0 °C; US ones at 14.73 psi and 60 °F.
_NORMAL_M3 = 288.15 / 273.15
_STANDARD_CUBIC_FOOT_M3 = _FOOT_M**3 * 14.73 / 14.695949 * 288.15 / 288.705556
STANDARD_FLOW_M3_S = {
    "Sm3/h": 1 / 3600,
    "Sm3/d": 1 / 86_400,
    "Nm3/h": _NORMAL_M3 / 3600,
    "MMSCFD": 1e6 * _STANDARD_CUBIC_FOOT_M3 / 86_400,
}
HEAD_M = {"m": 1.0, "ft": _FOOT_M}
_PRESSURE_PA = {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "mbar": 1e2, "bar": 1e5, "psi": 6894.757293168}

FLOW_UNITS = (*VOLUME_FLOW_M3_S, *MASS_FLOW_KG_S, *STANDARD_FLOW_M3_S)
PRESSURE_UNITS = (*(stem + datum for stem in _PRESSURE_PA for datum in "ga"), *HEAD_M)


class Conversion(NamedTuple):
    """`si = reading * scale + offset`."""

    scale: float
    offset: float = 0.0


def check_unit(unit: str, *, is_pressure: bool) -> None:
    """Raise ValueError, with the cure, unless `unit` suits the sensor."""
    if is_pressure and unit in _PRESSURE_PA:
        raise ValueError(f"'{unit}' does not say gauge or absolute; write '{unit}g' or '{unit}a'")
    known, quantity = (PRESSURE_UNITS, "pressure") if is_pressure else (FLOW_UNITS, "flow")
    if unit not in known:
        raise ValueError(f"'{unit}' is not a {quantity} unit; {suggest(unit, known)}")


def conversion_to_si(unit: str, density_kg_m3: float) -> Conversion:
    """Return the conversion of a flow to kg/s, or of a pressure to gauge Pa.

    For a gas, the density is that at standard conditions.
    """
    if unit in MASS_FLOW_KG_S:
        return Conversion(MASS_FLOW_KG_S[unit])
    if volume_m3_s := (VOLUME_FLOW_M3_S | STANDARD_FLOW_M3_S).get(unit):
        return Conversion(volume_m3_s * density_kg_m3)
    if unit in HEAD_M:
        return Conversion(HEAD_M[unit] * density_kg_m3 * STANDARD_GRAVITY_M_S2)
    return Conversion(_PRESSURE_PA[unit[:-1]], -STANDARD_ATMOSPHERE_PA if unit[-1] == "a" else 0.0)
