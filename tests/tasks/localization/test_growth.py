"""Whether a leak is growing, and where it is on the map."""

import math

import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.wording.results import describe_course
from support.diagnosis import diagnose
from support.sites import leak, line_table

SITE = Site.model_validate(line_table())


def test_a_growing_leak_is_said_to_grow_at_its_true_pace():
    [found] = diagnose(
        line_table(), duration_h=126, leaks=[leak(rate_kg_s=6, start_h=30, growth_h=96)]
    )["leaks"]
    over_latter_half = 6 * (math.exp(-0.5) - math.exp(-1)) / 2
    assert found["growth_kg_s_per_day"] == pytest.approx(over_latter_half, rel=0.2)
    assert "It is GROWING, by about" in describe_course(found, SITE)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (
            {"leaks": [leak()], "moves": [{"node": "IN", "at_h": 60, "to": 1.4}]},
            "It is not growing.",
        ),
        ({"leaks": [leak(start_h=70)]}, "Whether it grows is not yet known."),
        ({"leaks": [leak(end_h=60)]}, ""),
    ],
)
def test_a_higher_pressure_is_no_growth_and_a_new_leak_is_not_called_steady(scenario, words):
    [found] = diagnose(line_table(), **scenario)["leaks"]
    assert describe_course(found, SITE) == words


def test_its_coordinates_lie_between_the_nodes():
    table = line_table()
    for name, (lon, lat) in {"IN": (10, 60), "J": (10.08, 60.04), "OUT": (10.1, 60.07)}.items():
        table["nodes"][name] |= {"lon": lon, "lat": lat}
    row = {"pipe": "P1", "position_m": 1500, "onset": None}
    assert "latitude 60.01000, longitude 10.02000" in describe_course(
        row, Site.model_validate(table)
    )
