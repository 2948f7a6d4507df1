import pytest

from leakflow.schemas.site import Site
from leakflow.schemas.units import UNITS_BY_QUANTITY
from leakflow.tasks.wording.site_units import amount_in_site_units, amount_unit, rate_unit
from support.sites import GAS, WATER, line_table


def metered_in(unit):
    is_gas = unit.startswith(("Nm3", "MM"))
    table = line_table(fluid=GAS | {"standard_density_kg_m3": 0.8} if is_gas else WATER)
    table["sensors"]["F_IN"]["unit"] = table["sensors"]["F_OUT"]["unit"] = unit
    return Site.model_validate(table)


@pytest.mark.parametrize(
    ("unit", "expected"),
    [("L/s", "100 m3"), ("gpm", "26,400 gal"), ("t/h", "99.8 t"), ("Nm3/h", "118,000 Nm3")],
)
def test_an_amount_is_in_the_kind_of_unit_that_the_meters_read(unit, expected):
    assert amount_in_site_units(99_820, metered_in(unit)) == expected


def test_every_meter_has_a_unit_for_amounts_that_agrees_with_its_rate():
    for site in map(metered_in, UNITS_BY_QUANTITY["flow"]):
        rate, amount = rate_unit(site), amount_unit(site)
        seconds = {f"{amount.name}/h": 3600, f"{amount.name}/d": 86_400, f"{amount.name}D": 86_400}
        assert amount.size > 0
        if rate.name in seconds:
            assert rate.size * seconds[rate.name] == pytest.approx(amount.size)
