import numpy as np
import pytest

from leakflow.tasks.hydraulics.head_observer import Uncertain, track_heads
from leakflow.tasks.hydraulics.leak_observer import track_leak
from leakflow.tasks.hydraulics.steady import solve_steady
from support.networks import network_of
from support.observers import COEFFICIENT, filterpy_track, rig_run


@pytest.mark.parametrize("step_s", [0.01, 1.0, 60.0])
def test_leak_filter_follows_filterpy_on_the_same_model(step_s):
    run = rig_run(9.0, step_s, 400)
    peer = filterpy_track(*run, newton_steps=7)
    assert track_leak(*run, tolerance=1e-13).state == pytest.approx(peer, rel=1e-6)


@pytest.mark.parametrize(("step_s", "steps"), [(0.01, 20_000), (1.0, 1000), (60.0, 1000)])
@pytest.mark.parametrize("position_m", [0.3, 6.32, 15.0, 30.3])
def test_leak_filter_is_stable_at_any_rate_and_near_the_ends(step_s, steps, position_m):
    track = track_leak(*rig_run(position_m, step_s, steps))
    settled = track.state[steps // 5 :].mean(axis=0)
    assert settled[3] == pytest.approx(position_m, abs=0.4)
    assert settled[4] == pytest.approx(COEFFICIENT, rel=0.02)
    assert track.surprise[steps // 5 :].mean() < 1.3


@pytest.mark.parametrize("step_s", [0.01, 60.0])
def test_head_filter_finds_the_junction_heads_of_the_rig(step_s):
    pipes = [(0, 1, 25.5, 0.0486), (1, 2, 33.6, 0.0486), (3, 2, 25.48, 0.0486)]
    network = network_of(pipes, np.zeros(4), 1.7e-5, 422.75, 8.03e-7)
    draw = np.array([-4.2e-3, 1.1e-3, 2.0e-3, 1.1e-3])
    true_m = solve_steady(network, np.array([0]), np.array([[5.576]]), draw[None]).head_m[0]
    noise, ones = np.random.default_rng(1).normal(size=(2, 4000, 4)), np.ones((4000, 4))
    heads, _ = track_heads(
        network,
        np.arange(3),
        np.array([True, False, False, True]),
        np.full(4000, step_s),
        Uncertain((true_m + 0.01 * noise[0]) * [1, 0, 0, 1], 1e-4 * ones),
        Uncertain(draw + 1e-5 * noise[1], 1e-10 * ones),
    )
    assert heads.value.mean(axis=0) == pytest.approx(true_m, abs=0.002)
    assert heads.value[:, 1:3].std(axis=0) == pytest.approx(
        np.sqrt(heads.variance[-1, 1:3]), rel=0.25
    )
