import pytest

from leakflow.schemas.site import Site
from leakflow.schemas.units import UNITS
from leakflow.tasks.model.sensors import conversion
from support.sites import GAS, WATER, gas_table, line_table

# A reading, and the same in kg/s or gauge Pa at 800 kg/m3. Factors are from NIST SP 811.
BY_HAND = {
    "m3/s": (1, 800),
    "m3/min": (3, 40),
    "m3/h": (9, 2),
    "m3/d": (108, 1),
    "L/s": (5, 4),
    "L/min": (75, 1),
    "L/h": (4500, 1),
    "ML/d": (86.4, 800),
    "gpm": (1, 800 * 6.309020e-5),
    "MGD": (1, 800 * 4.381264e-2),
    "cfs": (1, 800 * 2.831685e-2),
    "bbl/h": (3600, 800 * 0.1589873),
    "bbl/d": (86_400, 800 * 0.1589873),
    "kg/s": (3, 3),
    "kg/h": (7200, 2),
    "t/h": (18, 5),
    "lb/h": (1, 1.259979e-4),
    "Sm3/h": (9, 2),
    "Sm3/d": (108, 1),
    "Sbbl/h": (3600, 800 * 0.1589873),
    "Sbbl/d": (86_400, 800 * 0.1589873),
    "%": (80, 0.8),
    "1": (1, 1),
    "degC": (15, 288.15),
    "degF": (59, 288.15),
    "K": (280, 280),
    "kg/m3": (850, 850),
    "g/cm3": (0.85, 850),
    "kg/L": (0.85, 850),
    "lb/ft3": (1, 16.01846),
    "Nm3/h": (4.5, 288.15 / 273.15),
    "MMSCFD": (1, 800 * 0.3277413 * 101_559.8 / 101_325 * 288.15 / 288.7056),
    "m3": (4.5, 1),
    "L": (4500, 1),
    "ML": (0.0045, 1),
    "gal": (4500, 3.785412),
    "ft3": (4500, 28.31685),
    "bbl": (4500, 158.9873),
    "kg": (3600, 1),
    "t": (3.6, 1),
    "lb": (3600, 0.4535924),
    "Sm3": (4.5, 1),
    "Nm3": (4.5, 288.15 / 273.15),
    "Sbbl": (4500, 158.9873),
    "Pag": (7, 7),
    "Paa": (101_425, 100),
    "kPag": (2, 2000),
    "kPaa": (100, -1325),
    "MPag": (2, 2e6),
    "MPaa": (1, 898_675),
    "mbarg": (2, 200),
    "mbara": (1014.25, 100),
    "barg": (2, 2e5),
    "bara": (2, 98_675),
    "psig": (1, 6894.757),
    "psia": (100, 588_150.7),
    "m": (10, 78_453.2),
    "ft": (1, 0.8 * 2989.067),
}


@pytest.mark.parametrize("unit", UNITS)
def test_every_unit_against_a_hand_value(unit):
    reading, expected = BY_HAND[unit]
    table = line_table(fluid=WATER | {"density_kg_m3": 800})
    if UNITS[unit].dimension == "standard_volume_flow":
        table = gas_table(fluid=GAS | {"standard_density_kg_m3": 800})
    scale, offset = conversion(unit, Site.model_validate(table))
    assert reading * scale + offset == pytest.approx(expected, rel=1e-6)
