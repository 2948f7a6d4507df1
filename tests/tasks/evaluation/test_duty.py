"""A rising main whose pump has no curve flows in its trials, or the user is asked."""

import math

import pytest

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.tasks.evaluation.conditions import default_conditions
from leakflow.tasks.evaluation.duty import with_duty
from leakflow.tasks.model.pipeline import build_model

AT_1_M_S = 1000 * math.pi * 0.15**2
OUT = {"Out": {"measures": "outflow", "node": "Top", "unit": "L/s"}}
LEVEL = {"Level": {"measures": "level", "node": "Top", "unit": "m"}}


def rising_main(top, sensors):
    return Site.model_validate(
        {
            "name": "rising",
            "timezone": "UTC",
            "fluid": {"kind": "liquid", "density_kg_m3": 1000, "kinematic_viscosity_m2_s": 1e-6},
            "nodes": {
                "Sump": {"elevation_m": 8, "head_m": 10},
                "Station": {"elevation_m": 8},
                "Top": {"elevation_m": 37} | top,
            },
            "pumps": {"U": {"from": "Sump", "to": "Station"}},
            "pipes": {"P": {"from": "Station", "to": "Top", "length_m": 3000, "diameter_m": 0.3}},
            "sensors": {"In": {"measures": "inflow", "node": "Sump", "unit": "L/s"}} | sensors,
        }
    )


@pytest.mark.parametrize(
    ("top", "sensors"),
    [({"head_m": 40}, OUT), ({"head_m": 90}, OUT), ({"tank_area_m2": 300}, OUT | LEVEL)],
    ids=["at rest", "backwards", "tank"],
)
def test_it_gets_the_archives_flow_or_the_design_speed(top, sensors):
    site = rising_main(top, sensors)
    assert default_conditions(site).inflow_kg_s == pytest.approx(AT_1_M_S, rel=0.06)
    assert with_duty(build_model(site), Scenario(), 42.0)[1] == pytest.approx(42, rel=0.06)


def test_a_tank_that_nothing_draws_from_is_asked_about():
    with pytest.raises(InputError, match=r"nodes\.Top: nothing draws .* add its outflow meter"):
        default_conditions(rising_main({"tank_area_m2": 300}, LEVEL))
