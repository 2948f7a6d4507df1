import numpy as np
import pytest
import wntr

from leakflow.tasks.hydraulics.links import Pump
from leakflow.tasks.hydraulics.network import Place, cut_at, distances_m
from leakflow.tasks.hydraulics.steady import solve_steady
from support.networks import epanet_model, network_of, random_network


@pytest.mark.parametrize(("seed", "loops"), [(0, 0), (1, 0), (2, 2), (3, 5)])
def test_agrees_with_epanet_on_trees_and_loops(seed, loops, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(seed)
    network = random_network(rng, 10, loops)
    demand, orifice = rng.uniform(0.002, 0.01, 10), np.zeros(10)
    demand[[0, 9]], orifice[[3, 6]] = 0, 5e-4
    model = epanet_model(network, {0: 120.0, 9: 105.0}, demand, orifice)
    peer = wntr.sim.EpanetSimulator(model).run_sim()
    ours = solve_steady(
        network, np.array([0, 9]), np.array([[120.0, 105.0]]), demand[None], orifice[None]
    )
    heads = peer.node["head"].loc[0, [f"n{n}" for n in range(10)]].to_numpy(float)
    flows = (
        peer.link["flowrate"].loc[0, [f"p{p}" for p in range(network.pipe_count)]].to_numpy(float)
    )
    # EPANET uses Swamee and Jain's approximation, which is within 1% of Colebrook here.
    assert ours.head_m[0] == pytest.approx(heads, abs=0.01 * np.ptp(heads))
    assert ours.flow_m3_s[0] == pytest.approx(flows, abs=0.006 * np.abs(flows).max())


@pytest.mark.parametrize("seed", range(20))
def test_any_network_conserves_mass_and_energy(seed):
    rng = np.random.default_rng(seed)
    network = random_network(rng, 12, int(rng.integers(4)))
    demand = rng.normal(0, 0.01, (30, 12)) * 10.0 ** rng.integers(-4, 1, (30, 1))
    orifice = rng.choice([0, 0, 1e-4, 1e-2], (30, 12))
    state = solve_steady(network, np.array([0]), rng.uniform(-5, 60, (30, 1)), demand, orifice)
    assert state.converged.all()
    arriving = state.flow_m3_s @ network.incidence()
    assert arriving[:, 1:] == pytest.approx((demand + state.leak_m3_s)[:, 1:], abs=1e-7)
    assert network.head_losses(state.flow_m3_s)[0] == pytest.approx(
        -state.head_m @ network.incidence().T, abs=1e-6
    )
    assert (state.leak_m3_s[state.head_m <= network.elevation_m] == 0).all()


def test_equal_heads_give_no_flow_and_a_hole_under_suction_draws_nothing():
    network = network_of([(0, 1, 100, 0.2), (1, 2, 100, 0.2)], [0, 15, 0])
    state = solve_steady(
        network, np.array([0, 2]), np.array([[10.0, 10.0]]), None, np.array([[0, 0.01, 0]])
    )
    assert state.converged.all()
    assert state.flow_m3_s == pytest.approx(0, abs=1e-10)


def test_cutting_keeps_lengths_and_slopes():
    network = network_of([(0, 1, 1000, 0.2), (1, 2, 500, 0.2)], [0, 10, 0])
    cut = cut_at(network, [Place(0, 0.7), Place(0, 0.2)])
    assert cut.network.length_m == pytest.approx([200, 500, 300, 500])
    assert cut.network.elevation_m[3:] == pytest.approx([7, 2])
    assert cut.on_whole(Place(3, 0.5)) == pytest.approx((0, 0.45))
    assert distances_m(network, Place(0, 0.7))[:3] == pytest.approx([700, 300, 800])


@pytest.mark.parametrize("shut_off_m", [30.0, 80.0])
def test_a_pump_meets_a_laminar_pipe_where_their_curves_cross(shut_off_m):
    network = network_of([(1, 2, 500, 0.1)], [0, 0, 0], viscosity_m2_s=1e-3)
    pump = Pump.through([0.0, 0.01], [shut_off_m, shut_off_m - 20])
    state = solve_steady(network, np.array([0, 2]), np.array([[0.0, 10.0]]), links={(0, 1): pump})
    resistance = 128 * 1e-3 * 500 / (np.pi * 9.80665 * 0.1**4)  # Hagen and Poiseuille
    assert state.flow_m3_s.item() == pytest.approx(
        max(np.roots([2e5, resistance, 10 - shut_off_m]))
    )


def test_a_link_of_unknown_loss_ties_no_heads():
    network = network_of([(0, 1, 500, 0.2), (2, 3, 500, 0.2)], [0, 0, 0, 0])
    draws, heads_m = np.array([[0, 0.03, -0.03, 0]]), np.array([[50.0, 90.0]])
    state = solve_steady(network, np.array([0, 3]), heads_m, draws, links={(1, 2): Pump()})
    assert state.flow_m3_s[0] == pytest.approx([0.03, 0.03])
    assert 50 - state.head_m[0, 1] == pytest.approx(state.head_m[0, 2] - 90)
