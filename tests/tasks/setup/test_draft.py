"""Guesses, and the text of a drafted site file."""

import random
import tomllib

import pytest

from leakflow.schemas.survey import Survey
from leakflow.tasks.setup.draft import draft_site


def sensors(units):
    return tomllib.loads(draft_site("s", Survey({}, units), None))["sensors"]


@pytest.mark.parametrize(
    ("name", "stated", "measures", "unit"),
    [
        ("FT101", "", "?", "?"),
        ("PT101", "", "?pressure", "?"),
        ("PT101", "psi(g)", "pressure", "psig"),
        ("PT101", "kPa", "?pressure", "?kPag"),
        ("Presión salida [m]", "", "?pressure", "?m"),
        ("outflow_l_s", "", "?outflow", "?L/s"),
        ("InletFlow", "m^3/hr", "?inflow", "m3/h"),
        ("ch3", "l/sec", "?", "L/s"),
        ("ch3", "Ml/day", "?", "ML/d"),
        ("Flow", "furlongs", "?", "?"),
    ],
)
def test_only_what_the_file_states_is_unmarked(name, stated, measures, unit):
    of_a_main = {name: stated, "FT1": "", "FT2": ""}
    assert sensors(of_a_main)[name] == {"measures": measures, "node": "?", "unit": unit}


def test_other_columns_are_left_out():
    assert sensors({"Turbidity": "NTU", "RECORD": "RN", "BattV": ""}) == {}


def test_any_name_comes_back_as_it_was():
    rng = random.Random(1)
    for _ in range(200):
        name = "".join(rng.choices("a.\"'\\\n\r\t\x00\x7f #=[]{}é水😀\u2028", k=6))
        survey = Survey({"time": name}, {name: "barg", f"{name}!": name}, notes=[name])
        site = tomllib.loads(draft_site(name, survey, None))
        assert (site["name"], site["archive"]["time"]) == (name, name)
        assert site["sensors"][name]["unit"] == "barg"
