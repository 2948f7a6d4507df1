"""Masses and mass flows in the units that a site's own meters use."""

from typing import NamedTuple

from leakflow.schemas.site import Site
from leakflow.schemas.units import UNITS, shown_unit
from leakflow.tasks.model.sensors import conversion, fluid_of

# The unit of an amount, by the unit of the meters' rate. Other volume meters count m3.
_AMOUNT_UNITS = {
    **dict.fromkeys(("gpm", "MGD", "gal/h"), "gal"),
    **dict.fromkeys(("cfs", "ft3/h"), "ft3"),
    **dict.fromkeys(("bbl/h", "bbl/d"), "bbl"),
    **dict.fromkeys(("Sbbl/h", "Sbbl/d"), "Sbbl"),
    **dict.fromkeys(("Sm3/h", "Sm3/d"), "Sm3"),
    **dict.fromkeys(("kg/s", "kg/h"), "kg"),
    "Nm3/h": "Nm3",
    "t/h": "t",
    "lb/h": "lb",
}


class SiteUnit(NamedTuple):
    """A unit's name, and its size in kg or kg/s. Divide a mass or a mass flow by `size`."""

    name: str
    size: float

    def text(self, value: float) -> str:
        """Return a value in kg or kg/s in this unit, to three significant figures.

        >>> SiteUnit("m3", 1000.0).text(773_531.0), SiteUnit("kg", 1.0).text(12_345_678.0)
        ('774 m3', '12,300,000 kg')
        """
        return f"{three_figures(value / self.size)} {self.name}"


def three_figures(value: float) -> str:
    """Return a number to three significant figures, with commas between the thousands."""
    rounded = float(f"{value:.3g}") + 0.0  # adding zero turns -0 into 0
    return f"{rounded:,.0f}" if abs(rounded) >= 1000 else f"{rounded:g}"


def rate_unit(site: Site) -> SiteUnit:
    """Return the unit of the site's first flow meter. Without a meter: L/s, or kg/s for a gas."""
    unmetered = "L/s" if fluid_of(site).has_head else "kg/s"
    unit = next((sensor.unit for sensor in site.sensors.values() if sensor.is_meter), unmetered)
    return SiteUnit(shown_unit(unit), conversion(unit, site)[0])


def amount_unit(site: Site) -> SiteUnit:
    """Return the unit for an amount lost or supplied. It is a mass where the meters read mass."""
    rate = rate_unit(site)
    if rate.name == "MMSCFD":
        return SiteUnit("MMSCF", rate.size * 86_400)
    name = _AMOUNT_UNITS.get(rate.name, "m3")
    dimension, per_hour, _ = UNITS[name]  # a totaliser's unit is listed as its count per hour
    return SiteUnit(name, per_hour * 3600 * fluid_of(site).per_unit(dimension))


def flow_in_site_units(rate_kg_s: float, site: Site) -> str:
    """Return a mass flow as text, such as '12.5 L/s'."""
    return rate_unit(site).text(rate_kg_s)


def amount_in_site_units(mass_kg: float, site: Site) -> str:
    """Return a mass as text, such as '774 m3'."""
    return amount_unit(site).text(mass_kg)


def difference_unit(pressure_unit: str) -> str:
    """Return the unit of a difference of pressures, which is neither gauge nor absolute.

    >>> [difference_unit(unit) for unit in ("barg", "kPaa", "m")]
    ['bar', 'kPa', 'm']
    """
    return pressure_unit[:-1] if UNITS[pressure_unit].dimension == "pressure" else pressure_unit
