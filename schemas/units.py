"""Sensor units, and their conversion to SI. No density is applied here; the fluid does that."""

import re
import unicodedata
from typing import Literal, NamedTuple, cast

from leakflow.schemas.errors import suggest

STANDARD_GRAVITY_M_S2 = 9.80665
STANDARD_ATMOSPHERE_PA = 101_325.0
ZERO_CELSIUS_K = 273.15
HOUR_S = 3600.0
DAY_S = 24 * HOUR_S
YEAR_S = 365.25 * DAY_S

_US_GALLON_M3 = 3.785411784e-3
FOOT_M = 0.3048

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
    "cfs": FOOT_M**3,
    "bbl/h": 42 * _US_GALLON_M3 / 3600,
    "bbl/d": 42 * _US_GALLON_M3 / 86_400,
}
_MASS_FLOW_KG_S = {"kg/s": 1.0, "kg/h": 1 / 3600, "t/h": 1 / 3.6, "lb/h": 0.45359237 / 3600}
# Volumes at 1 atm and 15 °C. For gas, normal ones are at 0 °C; US ones at 14.73 psi and 60 °F.
_NORMAL_M3 = 288.15 / 273.15
_STANDARD_CUBICFOOT_M3 = FOOT_M**3 * 14.73 / 14.695949 * 288.15 / 288.705556
_STANDARD_FLOW_M3_S = {
    "Sm3/h": 1 / 3600,
    "Sm3/d": 1 / 86_400,
    "Nm3/h": _NORMAL_M3 / 3600,
    "MMSCFD": 1e6 * _STANDARD_CUBICFOOT_M3 / 86_400,
    "Sbbl/h": _VOLUME_FLOW_M3_S["bbl/h"],
    "Sbbl/d": _VOLUME_FLOW_M3_S["bbl/d"],
}
GAS_VOLUME_UNITS = ("Nm3/h", "MMSCFD", "Nm3")
HEAD_M = {"m": 1.0, "ft": FOOT_M}
_PRESSURE_PA = {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "mbar": 1e2, "bar": 1e5, "psi": 6894.757293168}

# The units of totalisers. Ingest turns a count into its gain per hour, so m3 is read as m3/h.
_TOTALS = {
    "volume_flow": {
        "m3": 1.0,
        "L": 1e-3,
        "ML": 1e3,
        "gal": _US_GALLON_M3,
        "ft3": FOOT_M**3,
        "bbl": 42 * _US_GALLON_M3,
    },
    "mass_flow": {"kg": 1.0, "t": 1e3, "lb": 0.45359237},
    "standard_volume_flow": {"Sm3": 1.0, "Nm3": _NORMAL_M3, "Sbbl": 42 * _US_GALLON_M3},
}
TOTAL_UNITS = tuple(name for units in _TOTALS.values() for name in units)
FLOW_UNITS = (*_VOLUME_FLOW_M3_S, *_MASS_FLOW_KG_S, *_STANDARD_FLOW_M3_S)
PRESSURE_UNITS = (*(stem + datum for stem in _PRESSURE_PA for datum in "ga"), *HEAD_M)
_TEMPERATURE_K = {"degC": (1.0, ZERO_CELSIUS_K), "degF": (5 / 9, 459.67 * 5 / 9), "K": (1.0, 0.0)}
_DENSITY_KG_M3 = {"kg/m3": 1.0, "g/cm3": 1e3, "kg/L": 1e3, "lb/ft3": 0.45359237 / FOOT_M**3}
_SHARES = {"%": 0.01, "1": 1.0}
UNITS_BY_QUANTITY = {
    "flow": (*FLOW_UNITS, *TOTAL_UNITS),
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
    **{
        name: Unit(cast(Dimension, dimension), scale / 3600)
        for dimension, units in _TOTALS.items()
        for name, scale in units.items()
    },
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

# The seconds in each other unit in which a column may give elapsed time.
_ELAPSED_UNITS_S = {
    **dict.fromkeys(
        ("us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s", "usec", "microseconds"), 1e-6
    ),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), HOUR_S),
    "days": DAY_S,
}


def elapsed_unit(heading: str) -> tuple[str, float]:
    """Return the unit of time that a column's heading names, and its length in seconds.

    >>> [elapsed_unit(heading) for heading in ("Time (ms)", "elapsed_hr", "t", "US logger time")]
    [('ms', 0.001), ('hr', 3600.0), ('s', 1.0), ('s', 1.0)]
    """
    for word in re.split(r"[\W_]+", heading):
        if word != "US" and word.lower() in _ELAPSED_UNITS_S:
            return word, _ELAPSED_UNITS_S[word.lower()]
    return "s", 1.0


def shown_unit(unit: str) -> str:
    """Return the unit in which a sensor's results are shown: m3/h for a totaliser in m3."""
    return f"{unit}/h" if unit in TOTAL_UNITS else unit


def respelt(unit: str) -> str:
    """Return a unit as the site file's tables spell it, where that leaves no doubt.

    >>> [respelt(unit) for unit in ("l/s", "m³/hr", "°C", "ml/d")]
    ['L/s', 'm3/h', 'degC', 'ml/d']
    """
    text = unicodedata.normalize("NFKC", unit).strip().replace("°", "deg")
    return re.sub(r"^(M?)l\b", r"\1L", text.replace("/hr", "/h"))


def plain_unit(unit: str) -> str:
    """Return one form for all spellings of a unit: 'm³/hr' and 'M3H' both give 'm3h'."""
    text = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", unit).lower())
    return re.sub(r"(h)(?:r|our)$|(s)ec$|(d)ay$", r"\1\2\3", text)


UNITS_BY_SPELLING = {
    plain_unit(unit): unit for unit in UNITS if UNITS[unit].dimension != "share"
} | {
    "c": "degC",
    "f": "degF",
    "celsius": "degC",
    "fahrenheit": "degF",
    "gml": "g/cm3",
    "lps": "L/s",
    "lpm": "L/min",
    "cmh": "m3/h",
    "cms": "m3/s",
    "cmd": "m3/d",
    "galmin": "gpm",
    "usgpm": "gpm",
    "ft3s": "cfs",
    "bph": "bbl/h",
    "bpd": "bbl/d",
    "mh2o": "m",
    "mwc": "m",
    "mca": "m",
    "fth2o": "ft",
}
# Spellings such as 'bar', which do not say gauge or absolute, each with its gauge unit.
WITHOUT_DATUM = {plain_unit(unit[:-1]): unit for unit in PRESSURE_UNITS if unit.endswith("g")}


def contradicts(stated: str, unit: str) -> bool:
    """Whether a file's own label names another unit. A plain 'bar' may be gauge or absolute."""
    spelling = plain_unit(stated)
    if known := UNITS_BY_SPELLING.get(spelling):
        return UNITS[known] != UNITS[unit] or (known in TOTAL_UNITS) != (unit in TOTAL_UNITS)
    return spelling in WITHOUT_DATUM and WITHOUT_DATUM[spelling][:-1] != unit[:-1]


def check_unit(unit: str, quantity: str) -> None:
    """Raise ValueError, with the cure, unless `unit` suits the sensor."""
    if quantity == "pressure" and unit in _PRESSURE_PA:
        raise ValueError(f"'{unit}' does not say gauge or absolute; write '{unit}g' or '{unit}a'")
    if unit not in (known := UNITS_BY_QUANTITY[quantity]):
        raise ValueError(f"'{unit}' is not a {quantity} unit; {suggest(unit, known)}")


def is_unit(text: str) -> bool:
    """Whether a file's label is some spelling of a known unit."""
    return plain_unit(text) in UNITS_BY_SPELLING or plain_unit(text) in WITHOUT_DATUM
