import numpy as np
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.model.pipeline import build_model
from leakflow.tasks.setup.guessing import guess_sensor
from leakflow.tasks.setup.probes import probe_problems, unseen_contents
from support.sites import FUELS, oil_table


@pytest.mark.parametrize(
    ("name", "stated", "measures", "unit"),
    [
        ("TT101", "", "temperature", ""),
        ("Outlet (deg F)", "", "temperature", "degF"),
        ("Temp_C", "", "temperature", "degC"),
        ("DT101", "kg/m³", "density", "kg/m3"),
        ("Dichte", "", "density", ""),
        ("Pressure_pump_C", "", "pressure", ""),
    ],
)
def test_probes_are_recognised(name, stated, measures, unit):
    guess = guess_sensor(name, stated)
    assert (guess.measures, guess.unit) == (measures, unit)


@pytest.mark.parametrize(
    ("read", "words"),
    [
        ([303, 290, 800], None),
        (
            [303 + 273.15, 290, 800],
            'T_IN reads 303 degC, which is impossible for this fluid. It would fit unit = "K"',
        ),
        ([303, 290, 0.8], 'unit = "g/cm3"'),
        ([290, 320, 800], "T_OUT reads 30 K warmer than T_IN"),
    ],
)
def test_check_names_a_wrong_unit_or_place(read, words):
    model = build_model(Site.model_validate(oil_table(FUELS)))
    problems = list(probe_problems(model, np.array([[0, 0, 0, 0, *read]], float)))
    assert [words in problem for problem in problems] == [True] * bool(words)


def test_check_says_which_probe_would_help():
    table = oil_table(FUELS)
    del table["sensors"]["D_IN"]
    (advice,) = unseen_contents(build_model(Site.model_validate(table)))
    assert "densitometer at IN" in advice
