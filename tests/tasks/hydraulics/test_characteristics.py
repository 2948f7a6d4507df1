"""The transient solver against closed forms, the steady solver and the method of lines."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from leakflow.tasks.hydraulics.characteristics import Transient
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2, head_gradients
from leakflow.tasks.hydraulics.network import Place, cut_at
from leakflow.tasks.hydraulics.steady import solve_steady
from support.networks import network_of, random_network

INLET, HEAD_M = np.array([0]), np.array([100.0])


def slick(pipes, nodes):
    """A network with next to no friction."""
    network = network_of(pipes, np.zeros(nodes))
    network.friction_scale[:] = 1e-6
    return network


@pytest.mark.parametrize("length_m", [1000.0, 1004.0])
def test_a_slam_gives_joukowskys_rise_and_period(length_m):
    network = slick([(0, 1, length_m, 0.3)], 2)
    transient = Transient(network, 0.01, INLET, HEAD_M, np.array([0, 0.5 * network.area_m2[0]]))
    rise_m = transient.advance(demand_m3_s=np.zeros((2300, 2))).head_m[:, 1] - 100
    assert rise_m[[50, 150, 250, 350]] == pytest.approx(
        1000 * 0.5 / GRAVITY_M_S2 * np.array([1, 1, -1, -1]), rel=1e-4
    )
    falls = np.flatnonzero((rise_m[:-1] > 0) & (rise_m[1:] <= 0)) + 1
    assert 0.01 * falls[5] == pytest.approx(22 * length_m / 1000, abs=0.011)


def test_a_junction_passes_a_wave_in_proportion_to_the_areas():
    network = slick([(0, 1, 1000, 0.3), (1, 2, 2000, 0.2), (3, 1, 2000, 0.4)], 4)
    trace = Transient(network, 0.01, INLET, HEAD_M).advance(np.full((200, 1), 110.0))
    assert trace.head_m[150, 1] - 100 == pytest.approx(10 * 2 * 9 / (9 + 4 + 16), rel=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_it_starts_at_rest_and_settles_on_the_steady_state(seed):
    rng = np.random.default_rng(seed)
    places = [Place(0, 1e-9), Place(2, 1.0), Place(3, 0.4), Place(3, 0.4)]
    network = cut_at(random_network(rng, 8, loops=seed % 3), places).network
    fixed, heads_m = np.array([0, 5]), rng.uniform(70, 90, (2, 2))
    demand, orifice = rng.uniform(0, [[[0.005]], [[0.001]]], (2, 2, network.node_count))
    steady = solve_steady(network, fixed, heads_m, demand, orifice)
    transient = Transient(network, 0.05, fixed, heads_m[0], demand[0], orifice[0])
    still = transient.advance(heads_m[:1].repeat(500, axis=0))
    assert np.abs(still.head_m - steady.head_m[0]).max() < 1e-5
    rows = [1] * 20
    moved = transient.advance(heads_m[rows], demand[rows], orifice[rows], steps_per_row=2000)
    assert moved.head_m[-1] == pytest.approx(steady.head_m[1], abs=1e-3)
    assert moved.outflow_m3_s[-1] == pytest.approx(
        steady.flow_m3_s[1] @ network.incidence(), abs=1e-5
    )


def method_of_lines(network, state, conditions, time_s, cell_m=10.0):
    """Return the nodes' heads, from short rigid columns between small tanks."""
    places = [
        Place(pipe, fraction)
        for pipe, length_m in enumerate(network.length_m)
        for fraction in np.linspace(0, 1, round(length_m / cell_m) + 1)[1:-1]
    ]
    cut = cut_at(network, places)
    fine, nodes = cut.network, network.node_count
    incidence = fine.incidence()
    tank_m2 = 0.5 * fine.storage_m2 @ np.abs(incidence)
    begin_m, end_m = (state.head_m[0, ends[cut.parent]] for ends in (network.start, network.end))
    first_m = np.empty(fine.node_count)
    first_m[fine.end] = begin_m + cut.ends * (end_m - begin_m)
    first_m[:nodes] = state.head_m[0]

    def rates(t, y):
        head_m, flow = y[: fine.node_count].copy(), y[fine.node_count :]
        head_m[0], orifice = conditions(t)
        net = flow @ incidence
        net[:nodes] -= orifice * np.sqrt(np.maximum(head_m[:nodes] - network.elevation_m, 0))
        loss = head_gradients(flow[None], fine.diameter_m, fine.roughness_m, fine.viscosity_m2_s)
        drive_m = head_m[fine.start] - head_m[fine.end] - loss[0, 0] * fine.length_m
        return np.concatenate([net / tank_m2, drive_m / fine.inertance_s2_m2])

    first = np.concatenate([first_m, state.flow_m3_s[0, cut.parent]])
    return solve_ivp(rates, (0, time_s[-1]), first, t_eval=time_s, rtol=1e-7, atol=1e-8).y[:nodes].T


def test_a_looped_network_agrees_with_the_method_of_lines():
    pipes = [(0, 1, 413, 0.3), (1, 2, 327, 0.2), (3, 1, 251, 0.2), (2, 3, 198, 0.15)]
    network = network_of(pipes, [0, 10, 25, 5], wave_speed_m_s=np.array([1100, 900, 1000, 430]))

    def conditions(t):
        shut, raised = np.sin(np.pi / 2 * np.clip([t, t - 2], 0, 1)) ** 2
        return 100 + 15 * raised, np.array([0, 4e-4, 4e-3 * (1 - shut), 3e-3])

    time_s = 0.002 * np.arange(1, 3001)
    heads_m, orifices = map(np.array, zip(*map(conditions, time_s), strict=True))
    transient = Transient(network, 0.002, INLET, HEAD_M, None, conditions(0)[1])
    expected_m = method_of_lines(network, transient.start, conditions, time_s)[:, 1:]
    found_m = transient.advance(heads_m[:, None], None, orifices, watched_node=np.arange(1, 4))
    assert np.ptp(expected_m) > 50
    assert np.abs(found_m.head_m - expected_m).max() < 0.003 * np.ptp(expected_m)


def test_stretches_join_exactly():
    rng = np.random.default_rng(1)
    network, heads_m = random_network(rng, 6, loops=1), rng.uniform(80, 120, (90, 1))
    whole, parts = (Transient(network, 0.07, INLET, HEAD_M, None, np.full(6, 1e-3)) for _ in "ab")
    pieces = [parts.advance(rows, steps_per_row=3).head_m for rows in np.split(heads_m, [1, 40])]
    assert np.array_equal(np.vstack(pieces), whole.advance(heads_m, steps_per_row=3).head_m)


def test_an_orifice_never_sucks():
    network = network_of([(0, 1, 500, 0.2)], [0, 90])
    transient = Transient(network, 0.01, INLET, HEAD_M, None, np.array([0, 1e-3]))
    trace = transient.advance(np.full((600, 1), 60.0))
    assert trace.head_m[:, 1].min() < 80
    expected = 1e-3 * np.sqrt(np.maximum(trace.head_m[:, 1] - 90, 0))
    assert trace.outflow_m3_s[:, 1] == pytest.approx(expected, abs=1e-12)


def test_a_sealed_pipe_drains_as_a_tank_does():
    network = network_of([(0, 1, 1030, 0.3)], [0, 0])
    transient = Transient(network, 0.1, INLET, HEAD_M, None, np.array([0, 1e-5]))
    trace = transient.advance(np.full((600, 1), np.nan), steps_per_row=10)
    expected_m = (10 - 1e-5 * 600 / (2 * network.storage_m2[0])) ** 2
    assert trace.head_m[-1] == pytest.approx(expected_m, abs=0.15)
    assert np.abs(trace.outflow_m3_s[:, 0]).max() < 1e-12


def test_what_cannot_be_run_is_refused():
    network = network_of([(0, 1, 9000, 0.05)], [0, 0], viscosity_m2_s=1e-3)
    with pytest.raises(ValueError, match="give a step up to"):
        Transient(network, 1.0, INLET, HEAD_M)
    with pytest.raises(ValueError, match="equally many rows"):
        Transient(network, 0.01, INLET, HEAD_M).advance(np.ones((3, 1)), np.zeros((2, 2)))
