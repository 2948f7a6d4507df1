import numpy as np
import pytest
from scipy.integrate import solve_ivp

from leakflow.tasks.hydraulics.lienard import SECTIONS, power_law_terms, section_flows
from support.networks import network_of

LINE = network_of([(0, 1, 170, 0.1016)], [0, 0], 1.83e-5, 1284, 8e-7)


def test_settles_to_a_straight_line_between_the_end_flows():
    inflow, outflow = np.repeat([[0.028, 0.029], [0.028, 0.027]], [1, 9], axis=1)
    flows = section_flows(LINE, np.array([0]), np.ones(10), inflow, outflow)
    assert flows[-1] == pytest.approx(np.linspace(0.029, 0.027, SECTIONS + 1))


def test_follows_an_explicit_solution_of_the_papers_equations():
    area, inner = LINE.area_m2[0], SECTIONS - 1

    def inflow(t):
        return 0.028 + 0.001 * np.sin(8 * t) ** 2

    def friction(flows):
        a, b, c = power_law_terms(1.83e-5 / 0.1016)
        factors = a + b * (flows * 0.1016 / (area * 8e-7)) ** c
        return factors * flows**2 / (2 * 0.1016 * area)

    def rates(t, x):
        bend = np.diff([inflow(t), *x[:inner], 0.028], 2)
        return [*(x[inner:] - friction(x[:inner])), *((1284 * SECTIONS / 170) ** 2 * bend)]

    rest, times = np.full(inner, 0.028), np.linspace(0, 0.5, 20_001)
    peer = solve_ivp(rates, (0, 0.5), [*rest, *friction(rest)], rtol=1e-7, atol=1e-10).y[:inner, -1]
    ours = section_flows(
        LINE, np.array([0]), np.full(len(times), times[1]), inflow(times), 0.028 + 0 * times
    )
    assert ours[-1, 1:-1] == pytest.approx(peer, abs=1e-5)
    assert np.abs(peer - np.linspace(inflow(0.5), 0.028, SECTIONS + 1)[1:-1]).max() > 1e-4
