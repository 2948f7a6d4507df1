from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from leakflow.tasks.hydraulics.impedance import Laplace, linear_waves
from leakflow.tasks.hydraulics.network import cut_at
from support.kim_network import (
    FIVE_PLACES,
    LINE,
    SEVEN_PERCENT_M3_S,
    TABLE_1,
    bench_of,
    holes_of,
    kim_model,
    series,
)

S = 0.5 + 1j * np.linspace(0, 300, 40)
PIPE = bench_of(LINE).network
G_AREA = 9.80665 * np.pi * 0.05**2
FLOW = np.array([1.5e-3])
RESERVOIR = np.array([0])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_transform_turns_a_delay_into_a_shift():
    laplace = Laplace(0.001, 500)
    ramp = np.clip(np.arange(500) - 20, 0, 30) / 30
    delayed = laplace.inverse(laplace.forward(ramp) * np.exp(-0.1 * laplace.frequencies))
    assert delayed == pytest.approx(np.append(np.zeros(100), ramp[:-100]), abs=1e-4)


def test_a_frictionless_line_has_the_textbook_impedance():
    waves = linear_waves(PIPE, FLOW, S, "none")
    expected = 1200 / G_AREA * np.tanh(S * 400 / 1200)
    assert waves.impedance(RESERVOIR)[:, 1, 1] == pytest.approx(expected, rel=1e-3)


def test_the_papers_network_carries_the_papers_flows():
    state = kim_model().steady()
    assert 1000 * state.flow_m3_s[0] == pytest.approx(TABLE_1[:, 6], abs=2e-4)
    assert state.head_m[0, -1] == pytest.approx(35.95, abs=0.01)


def test_a_small_closure_matches_the_method_of_characteristics():
    bench = replace(kim_model(), flow_after_m3_s=0.9 * 0.6388e-3)
    holes = holes_of(bench, FIVE_PLACES, SEVEN_PERCENT_M3_S)
    sound, leaky = (bench.smooth(m - m[0]) for m in (series(bench), series(bench, holes)))
    linear = bench.linear_heads_m()
    assert rms(linear - sound) < 0.005 * rms(sound)
    signal = bench.linear_heads_m(orifices=holes) - linear
    assert rms(signal - (leaky - sound)) < 0.08 * rms(leaky - sound)


@pytest.mark.parametrize(("count", "least", "most"), [(1, 0, 1e-6), (5, 0.005, 0.05)])
def test_the_multiple_leak_function_is_exact_to_first_order(count, least, most):
    bench = kim_model()
    holes = holes_of(bench, FIVE_PLACES[:count], SEVEN_PERCENT_M3_S)
    exact = bench.linear_heads_m(orifices=holes)
    error = bench.linear_heads_m(orifices=holes, first_order=True) - exact
    assert least <= rms(error) / rms(exact - bench.linear_heads_m()) < most


def test_leaks_inside_a_pipe_act_as_leaks_at_nodes():
    bench, slope = kim_model(), 1e-6
    flow, cut = bench.steady().flow_m3_s[0], cut_at(bench.network, FIVE_PLACES)
    nodal = linear_waves(cut.network, flow[cut.parent], S).impedance(RESERVOIR)[:, 1:, 1:]
    expected = np.linalg.inv(np.linalg.inv(nodal) + np.diag([0] * 8 + [slope] * 5))
    leaks = [(place, slope) for place in FIVE_PLACES]
    found = linear_waves(bench.network, flow, S).impedance(RESERVOIR, leaks)
    assert found[:, 1:, 1:] == pytest.approx(expected[:, :8, :8], rel=1e-6)


def test_heads_inside_a_pipe_are_those_of_a_node_there():
    bench = kim_model()
    flow, cut = bench.steady().flow_m3_s[0], cut_at(bench.network, FIVE_PLACES)
    expected = linear_waves(cut.network, flow[cut.parent], S).impedance(RESERVOIR)[:, 9:, 8]
    waves = linear_waves(bench.network, flow, S)
    fractions = np.array([place.fraction for place in FIVE_PLACES])
    assert waves.along(2, fractions, waves.impedance(RESERVOIR)[:, :, 8]) == pytest.approx(expected)


def test_slow_laminar_flow_is_poiseuilles_with_a_third_more_inertia():
    series = linear_waves(PIPE, FLOW, np.array([1e-5j]), "laminar").series[0, 0]
    assert series.real == pytest.approx(32e-6 / (G_AREA * 0.1**2), rel=1e-3)
    assert series.imag == pytest.approx(4 / 3 * 1e-5 / G_AREA, rel=1e-3)


def test_fast_laminar_flow_has_a_thin_boundary_layer():
    friction = linear_waves(PIPE, FLOW, S, "laminar").series[:, 0] * G_AREA / S - 1
    assert friction[1:] == pytest.approx(4 / 0.1 * np.sqrt(1e-6 / S[1:]), rel=0.02)


def test_turbulent_friction_without_acceleration_losses_is_steady():
    unsteady = linear_waves(PIPE, FLOW, S, "turbulent", (0.0, 0.0))
    steady = linear_waves(PIPE, FLOW, S)
    assert unsteady.impedance(RESERVOIR) == pytest.approx(steady.impedance(RESERVOIR))


@pytest.mark.parametrize("direction", [1, -1])
def test_turbulent_friction_solves_its_differential_equations(direction):
    temporal, convective = 0.04, 0.02
    smooth = replace(PIPE, friction_scale=np.zeros(1))
    waves = linear_waves(smooth, direction * FLOW, S, "turbulent", (temporal, convective))
    for s, found in zip(S, waves.transfer(0, 130.0), strict=True):
        # Momentum (Kim's eq. B.1) and continuity, as by_x d/dx [H, Q] + by_t [H, Q] = 0.
        by_x = [[G_AREA, direction * convective * 1200], [0, 1]]
        by_t = [[0, (1 + temporal) * s], [s * G_AREA / 1200**2, 0]]
        assert found == pytest.approx(expm(-130 * np.linalg.solve(by_x, by_t)), rel=2e-3)
