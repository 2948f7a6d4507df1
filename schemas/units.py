"""Sensor units, and their conversion to SI. Densities are the fluid's business, not a unit's."""

from typing import Literal, NamedTuple

from leakflow.schemas.errors import suggest

STANDARD_GRAVITY_M_S2 = 9.80665
STANDARD_ATMOSPHERE_PA = 101_325.0
ZERO_CELSIUS_K = 273.15

_US_GALLON_M3 = 3.785411784e-3
_FOOT_M = 0.3048

_VOLUME_FLOW_M3_S = {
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
_MASS_FLOW_KG_S = {"kg/s": 1.0, "kg/h": 1 / 3600, "t/h": 1 / 3.6, "lb/h": 0.45359237 / 3600}
# Volumes at 1 atm and 15 °C. For gas, normal ones are at 0 °C; US ones at 14.73 psi and 60 °F.
_NORMAL_M3 = 288.15 / 273.15
_STANDARD_CUBIC_FOOT_M3 = _FOOT_M**3 * 14.73 / 14.695949 * 288.15 / 288.705556
_STANDARD_FLOW_M3_S = {
    "Sm3/h": 1 / 3600,
    "Sm3/d": 1 / 86_400,
    "Nm3/h": _NORMAL_M3 / 3600,
    "MMSCFD": 1e6 * _STANDARD_CUBIC_FOOT_M3 / 86_400,
    "Sbbl/h": _VOLUME_FLOW_M3_S["bbl/h"],
    "Sbbl/d": _VOLUME_FLOW_M3_S["bbl/d"],
}
GAS_VOLUME_UNITS = ("Nm3/h", "MMSCFD")
HEAD_M = {"m": 1.0, "ft": _FOOT_M}
_PRESSURE_PA = {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "mbar": 1e2, "bar": 1e5, "psi": 6894.757293168}

FLOW_UNITS = (*_VOLUME_FLOW_M3_S, *_MASS_FLOW_KG_S, *_STANDARD_FLOW_M3_S)
PRESSURE_UNITS = (*(stem + datum for stem in _PRESSURE_PA for datum in "ga"), *HEAD_M)
_TEMPERATURE_K = {"degC": (1.0, ZERO_CELSIUS_K), "degF": (5 / 9, 459.67 * 5 / 9), "K": (1.0, 0.0)}
_DENSITY_KG_M3 = {"kg/m3": 1.0, "g/cm3": 1e3, "kg/L": 1e3, "lb/ft3": 0.45359237 / _FOOT_M**3}
_SHARES = {"%": 0.01, "1": 1.0}
UNITS_BY_QUANTITY = {
    "flow": FLOW_UNITS,
    "pressure": PRESSURE_UNITS,
    "temperature": tuple(_TEMPERATURE_K),
    "density": tuple(_DENSITY_KG_M3),
    "level": tuple(HEAD_M),
    "speed": tuple(_SHARES),
}

Dimension = Literal[
    "volume_flow",
    "mass_flow",
    "standard_volume_flow",
    "head",
    "pressure",
    "temperature",
    "density",
    "share",
]


class Unit(NamedTuple):
    """`si = reading * scale + offset`: m3/s, kg/s, standard m3/s, metres, gauge Pa, K or kg/m3."""

    dimension: Dimension
    scale: float
    offset: float = 0.0


UNITS = {
    **{name: Unit("volume_flow", scale) for name, scale in _VOLUME_FLOW_M3_S.items()},
    **{name: Unit("mass_flow", scale) for name, scale in _MASS_FLOW_KG_S.items()},
    **{name: Unit("standard_volume_flow", scale) for name, scale in _STANDARD_FLOW_M3_S.items()},
    **{name: Unit("head", scale) for name, scale in HEAD_M.items()},
    **{f"{name}g": Unit("pressure", scale) for name, scale in _PRESSURE_PA.items()},
    **{
        f"{n}a": Unit("pressure", scale, -STANDARD_ATMOSPHERE_PA)
        for n, scale in _PRESSURE_PA.items()
    },
    **{name: Unit("temperature", *line) for name, line in _TEMPERATURE_K.items()},
    **{name: Unit("share", scale) for name, scale in _SHARES.items()},
    **{name: Unit("density", scale) for name, scale in _DENSITY_KG_M3.items()},
}


def check_unit(unit: str, quantity: str) -> None:
    """Raise ValueError, with the cure, unless `unit` suits the sensor."""
    if quantity == "pressure" and unit in _PRESSURE_PA:
        raise ValueError(f"'{unit}' does not say gauge or absolute; write '{unit}g' or '{unit}a'")
    if unit not in (known := UNITS_BY_QUANTITY[quantity]):
        raise ValueError(f"'{unit}' is not a {quantity} unit; {suggest(unit, known)}")
