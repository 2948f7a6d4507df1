"""Guess what a column measures, and in which unit, from its name and the file's row of units."""

import re
import unicodedata
from dataclasses import dataclass

from leakflow.schemas.units import (
    FLOW_UNITS,
    HEAD_M,
    TOTAL_UNITS,
    UNITS_BY_QUANTITY,
    UNITS_BY_SPELLING,
    WITHOUT_DATUM,
    is_unit,
    plain_unit,
)

# The user must confirm these units even if the file states them. A head may count from the datum,
# gallons may be imperial, and the shortest names have other meanings.
_DOUBTFUL = {*HEAD_M, "MGD", "gal", "t", "ML", "L"}
_FLOW = re.compile(
    r"\b(f|f[iq]?t|fi|fq|fm|q|qin|qout)\b|flow|caudal|debit|durchfluss|vazao|portata"
)
_PRESSURE = re.compile(r"\b(p|pi?t|pi|pre|pin|pout|head)\b|pres|druck")
_PROBES = {
    "temperature": re.compile(r"\b(t[it]?t|ti|te|tin|tout|temp)\b|temperat"),
    "density": re.compile(r"\b(di?t|rho|dens)\b|densi|dichte"),
}
_LOGGER_HEALTH = re.compile(r"(?i)^ptemp|panel|batt|internal|ambient|enclosure|cabinet")
_NOT_THE_MEAN = re.compile(r"[ _](Min|Max|Std\w*|Quality|Status)$")
_LEVEL = re.compile(r"\b(li?t|level|nivel|niveau)\b|fullstand")
_IN = re.compile(r"\b(q?in|inlet|inflow|supply|source|upstream|entrada|entree|zulauf)\b")
_OUT = re.compile(r"\b(q?out|outlet|outflow|delivery|offtake|downstream|salida|sortie|ablauf)\b")


@dataclass(frozen=True)
class SensorGuess:
    """What a column seems to be. Empty text is unknown; only what the file states is sure."""

    measures: str
    unit: str
    is_unit_sure: bool

    @property
    def is_measure_sure(self) -> bool:
        """Whether the stated unit shows what it measures. No unit tells inflow from outflow."""
        return self.measures in ("pressure", *_PROBES) and self.is_unit_sure


def guess_sensor(name: str, stated_unit: str = "") -> SensorGuess | None:
    """Return a guess, or None for a column that looks like no sensor that leakflow uses.

    >>> guess_sensor("Inlet flow (m³/hr)")
    SensorGuess(measures='inflow', unit='m3/h', is_unit_sure=True)
    >>> guess_sensor("PT101", "bar")
    SensorGuess(measures='pressure', unit='barg', is_unit_sure=False)
    >>> guess_sensor("Oil temperature [°C]")
    SensorGuess(measures='temperature', unit='degC', is_unit_sure=True)
    """
    bracketed = re.search(r"[(\[](.+)[)\]]\s*$", name)
    after_comma = re.search(r", *([^\s,]+)", name)  # as in 'Flow, m3/h (S/N 7)'
    bracketed = after_comma if after_comma and is_unit(after_comma[1]) else bracketed
    stated = plain_unit(stated_unit or (bracketed[1] if bracketed else ""))
    unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    parts = re.split(r"[\W_]+", unaccented)
    spellings = [stated] if stated else [plain_unit("".join(parts[-n:])) for n in (2, 1)]
    unit = next(filter(None, map((UNITS_BY_SPELLING | WITHOUT_DATUM).get, spellings)), "")
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", unaccented)).lower()
    is_sure = stated in UNITS_BY_SPELLING and unit not in _DOUBTFUL
    if _LOGGER_HEALTH.search(name) or _NOT_THE_MEAN.search(name):
        return None
    if not stated and unit in TOTAL_UNITS and len(unit) < 3 and unit != "m3":
        unit = ""  # a name that ends in "t" or "L" rarely means tonnes or litres
    if not stated and unit in UNITS_BY_QUANTITY["temperature"] and len(parts[-1]) == 1:
        # A final C or F may be only a label, as in "Pump C".
        unit = unit if _PROBES["temperature"].search(words) else ""
    for quantity, pattern in _PROBES.items():
        if unit in UNITS_BY_QUANTITY[quantity] or (not unit and pattern.search(words)):
            return SensorGuess(quantity, unit, is_sure)
    if unit in (*HEAD_M, "") and _LEVEL.search(words):
        return SensorGuess("level", unit, stated in UNITS_BY_SPELLING)
    if unit in (*FLOW_UNITS, *TOTAL_UNITS) or (
        not unit and _FLOW.search(words) and "pres" not in words
    ):
        way = "inflow" if _IN.search(words) else "outflow" if _OUT.search(words) else ""
        return SensorGuess(way, unit, is_sure)
    return SensorGuess("pressure", unit, is_sure) if unit or _PRESSURE.search(words) else None
