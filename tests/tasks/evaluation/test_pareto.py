"""The ranking, against Tables 5-9 of Tatara and Kowalczuk."""

import numpy as np
import pytest

from leakflow.tasks.evaluation.pareto import rank

# Columns: ATM, AMDA, AMSS, base model. Rows: bias and deviation of size, then of position; the
# time of a step, and to a steady state.
TABLE_5 = np.array(
    [
        [-0.265, -0.145, -0.266, -0.265],
        [9.75e-3, 0.337, 8.78e-3, 9.75e-3],
        [-1.21e4, -1.85e4, -2.65e4, -8.21e3],
        [6.70e5, 2.18e5, 1.33e5, 3.14e5],
        [3.53e-5, 2.05e-4, 2.73e-5, 7.18e-4],
        [1.45e-2, 3.53, 2.73e-5, 0.224],
    ]
).T


def printed(values):
    return pytest.approx(np.array(values), abs=0.001)


def test_table_6_levels():
    assert (
        printed(
            [
                [0.008, 1, 0, 0.008],
                [0.997, 0, 1, 0.997],
                [0.787, 0.437, 0, 1],
                [0, 0.842, 1, 0.663],
                [0.988, 0.743, 1, 0],
                [0.996, 0, 1, 0.936],
            ]
        )
        == rank(TABLE_5).levels.T
    )


def test_tables_7_and_8_with_time():
    ranking = rank(TABLE_5)
    assert ranking.gol == printed([0, 0, 0, 0])
    assert ranking.aoi == printed([0.630, 0.504, 0.667, 0.601])
    assert ranking.dra == printed([1.425, 1.552, 1.414, 1.450])


def test_table_9_precision_alone():
    ranking = rank(TABLE_5[:, :4])
    assert ranking.gol == printed([0, 0, 0, 0.008])
    assert ranking.aoi == printed([0.448, 0.570, 0.500, 0.667])
    assert ranking.dra == printed([1.425, 1.158, 1.414, 1.048])


def test_only_its_speed_keeps_atm_on_the_front():
    # In Table 5 the base model ties with it on size and beats it on position.
    assert rank(TABLE_5).on_front.all()
    assert rank(TABLE_5[:, :4]).on_front.tolist() == [False, True, True, True]


def test_methods_that_tie_are_all_best():
    ranking = rank(np.array([[2.0, -1.0], [2.0, 1.0]]))
    assert ranking.on_front.all()
    assert (ranking.gol.tolist(), ranking.dra.tolist()) == ([1, 1], [0, 0])


@pytest.mark.parametrize("seed", range(10))
def test_units_do_not_matter_and_the_best_is_on_the_front(seed):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(7, 3))
    ranking, rescaled = rank(errors), rank(errors * 10 ** rng.uniform(-6, 6, 3))
    assert rescaled.levels == pytest.approx(ranking.levels)
    assert ranking.on_front[[ranking.aoi.argmax(), ranking.dra.argmin()]].all()
