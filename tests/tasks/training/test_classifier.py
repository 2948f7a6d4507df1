"""The data set and the classifier, against closed forms, scikit-learn and the paper's rig."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsClassifier

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.model.end_flows import OperatingPoints, respond
from leakflow.tasks.training.scenarios import HELD_OUT, TRAINING, Grid, simulate_leaks
from leakflow.tasks.training.selection import predict, try_metric
from support.networks import network_of, random_network

RIG_FLOW_M3_S = 0.0042


def held_at(network, heads_m):
    ends = np.array(list(heads_m))
    return OperatingPoints(
        ends, np.array([list(heads_m.values())]), np.zeros((1, network.node_count))
    )


@pytest.fixture(scope="module")
def rig():
    """A laboratory rig with two branches, like that of Delgado-Aguiñaga et al."""
    pipes = [(0, 1, 25.5), (1, 2, 33.6), (2, 3, 25.48), (1, 4, 12.6), (2, 5, 12.6)]
    network = network_of([(*pipe, 0.0486) for pipe in pipes], np.zeros(6), roughness_m=2e-5)
    points = held_at(network, {0: 5.576, 3: 1.683, 4: 1.728, 5: 1.692})
    grids = (simulate_leaks(network, points, g, RIG_FLOW_M3_S, 1e3) for g in (TRAINING, HELD_OUT))
    return network, points, *grids


def test_in_laminar_flow_the_ends_share_a_leak_by_the_lever_rule():
    network = network_of([(0, 1, 100, 0.05)], [0, 0], viscosity_m2_s=1e-3)
    found = simulate_leaks(network, held_at(network, {0: 30.0, 1: 10.0}), TRAINING, 1e-4, 900.0)
    shares = found.residual_kg_s / found.rate_kg_s[:, None]
    np.testing.assert_allclose(shares.T, [1 - found.fraction, found.fraction], atol=1e-6)
    np.testing.assert_allclose(found.rate_kg_s, 0.09 * found.leak_share, rtol=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_on_any_network_the_residual_adds_up_to_the_leak(seed):
    network = random_network(np.random.default_rng(seed), nodes=8, loops=seed % 3)
    points = held_at(network, {0: 80.0, 5: 50.0, 7: 60.0})
    found = simulate_leaks(network, points, HELD_OUT, 0.05, 1e3)
    assert len(found) == network.pipe_count * 8 * 4
    np.testing.assert_allclose(found.residual_kg_s.sum(axis=1), found.rate_kg_s, rtol=1e-4)


def test_a_place_above_the_head_line_cannot_leak():
    network = network_of([(0, 1, 1000, 0.2)], [0, 40])
    points = held_at(network, {0: 30.0, 1: 10.0})  # the lines cross half way
    found = simulate_leaks(network, points, Grid((0.2, 0.4, 0.6, 0.8), (0.01,)), 0.05, 1e3)
    assert found.fraction.tolist() == [0.2, 0.4]


@pytest.mark.parametrize(
    "metric", ["cosine", "euclidean", "manhattan", "chebyshev", "minkowski", "mahalanobis"]
)
def test_each_metric_votes_as_scikit_learn_s_own_does(rig, metric):
    rng = np.random.default_rng(1)
    known, asked = (
        replace(s, residual_kg_s=s.residual_kg_s + rng.normal(0, 0.01, s.residual_kg_s.shape))
        for s in rig[2:]
    )
    options = {
        "minkowski": {"p": 3},
        "mahalanobis": {
            "metric_params": {"V": np.cov(known.residual_kg_s.T)},
            "algorithm": "ball_tree",
        },
    }.get(metric, {})
    model = KNeighborsClassifier(9, metric=metric, **options).fit(known.residual_kg_s, known.pipe)
    assert predict(metric, 9, known, asked).tolist() == model.predict(asked.residual_kg_s).tolist()


def test_cosine_is_nearly_always_right_and_beats_euclid(rig):
    cosine, euclid = (try_metric(metric, *rig[2:], seed=0) for metric in ("cosine", "euclidean"))
    assert cosine.held_out >= 0.97
    assert cosine.held_out > euclid.held_out


def test_cross_validation_never_sees_the_position_it_is_asked_about(rig):
    """Each position has 20 copies of a random direction: only a leak between folds could score."""
    copies = rig[2][np.repeat(np.arange(len(rig[2])), 5)]
    position = np.unique(copies.pipe + copies.fraction, return_inverse=True)[1]
    directions = np.random.default_rng(0).normal(size=(position.max() + 1, 4))
    senseless = replace(copies, residual_kg_s=directions[position])
    assert try_metric("cosine", senseless, rig[3], seed=0).cross_validated < 0.5


def test_a_second_leak_needs_the_first_in_its_nominal(rig):
    network, points, known, held_out = rig
    first, orifice = Place(4, 0.5), 2.5e-4
    seconds = [Place(pipe, f) for pipe in range(4) for f in (0.2, 0.4, 0.6, 0.8)]
    measured = np.vstack(
        [
            respond(network, points, [first, s], np.array([[orifice, 1e-4]])).inflow_m3_s
            for s in seconds
        ]
    )

    def accuracy(nominal):
        asked = replace(held_out, residual_kg_s=measured - nominal.inflow_m3_s)
        return np.mean(predict("cosine", 5, known, asked) == [place.pipe for place in seconds])

    assert accuracy(respond(network, points, [first], np.array([[orifice]]))) == 1
    assert accuracy(respond(network, points)) < 0.5
