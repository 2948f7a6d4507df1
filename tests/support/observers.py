"""Delgado-Aguiñaga's eq. 25 written out plainly for filterpy: the peer of tests and benchmarks."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2, head_gradient
from leakflow.tasks.hydraulics.leak_observer import END_MARGIN, Conduit
from leakflow.tasks.hydraulics.network import Place, cut_at
from leakflow.tasks.hydraulics.steady import solve_steady
from support.networks import network_of

# A branch of the paper's rig, rising one metre.
BRANCH = network_of([(0, 1, 30.6, 0.0486)], [0, 1], 1.7e-5, 422.75, 8.03e-7)
HEADS_M = np.array([5.0, 3.5])
COEFFICIENT = 1.5e-4
NOISE_SD = np.array([0.01, 0.01, 1e-5, 1e-5])


def rig_run(position_m, step_s, steps, seed=0):
    """Return the arguments of `track_leak` for a noisy, steady leak in the branch."""
    cut = cut_at(BRANCH, [Place(0, position_m / 30.6)])
    state = solve_steady(
        cut.network, np.array([0, 1]), HEADS_M[None], None, np.array([[0, 0, COEFFICIENT]])
    )
    flows = state.flow_m3_s[0]
    measured = np.array([*HEADS_M, *flows]) + NOISE_SD * np.random.default_rng(seed).normal(
        size=(steps, 4)
    )
    return (
        Conduit.of(BRANCH, 0),
        np.full(steps, step_s),
        measured,
        np.tile(NOISE_SD**2, (steps, 1)),
        np.array([flows[0], HEADS_M.mean(), flows[1], 15.3, 1e-4]),
        np.array([1e-5, 1.0, 1e-5, 9.0, 1e-4]),
        np.array([1.5, 3e-5]) ** 2 / (steps * step_s),
    )


def _rates(pipe, x, heads):
    """Return dx/dt, and its derivatives by the state and by the end heads."""
    q_in, head, q_out, z, coefficient = x
    rest, rise = pipe.length_m - z, (pipe.end_elevation_m - pipe.start_elevation_m) / pipe.length_m
    g_a, root = GRAVITY_M_S2 * np.pi * pipe.diameter_m**2 / 4, np.sqrt(head - rise * z)
    (loss_in, slope_in, _), (loss_out, slope_out, _) = (
        head_gradient(q, pipe.diameter_m, pipe.roughness_m, pipe.viscosity_m2_s)
        for q in (q_in, q_out)
    )
    rates = [
        g_a * ((heads[0] - head) / z - loss_in),
        (q_in - q_out - coefficient * root) / pipe.storage_m2,
        g_a * ((head - heads[1]) / rest - loss_out),
        0,
        0,
    ]
    by_state, by_heads, opening = np.zeros((5, 5)), np.zeros((5, 2)), coefficient / (2 * root)
    by_state[0] = g_a * np.array([-slope_in, -1 / z, 0, (head - heads[0]) / z**2, 0])
    by_state[1] = np.array([1, -opening, -1, opening * rise, -root]) / pipe.storage_m2
    by_state[2] = g_a * np.array([0, 1 / rest, -slope_out, (head - heads[1]) / rest**2, 0])
    by_heads[0, 0], by_heads[2, 1] = g_a / z, -g_a / rest
    return np.array(rates), by_state, by_heads


class _BackwardEuler(ExtendedKalmanFilter):
    def predict_x(self, u=0):
        self.x = u


def filterpy_track(pipe, step_s, measured, variance, first_state, first_sd, wander, newton_steps=3):
    """Return the state after each step."""
    peer, seen, states = _BackwardEuler(5, 2), np.eye(5)[[0, 2]], []
    peer.x, peer.P = first_state.copy(), np.diag(first_sd**2)
    for dt, row, noise in zip(step_s, measured, variance, strict=True):
        new = peer.x
        for _ in range(newton_steps):
            rates, by_state, by_heads = _rates(pipe, new, row[:2])
            peer.F = np.linalg.inv(np.eye(5) - dt * by_state)
            new = new + peer.F @ (peer.x + dt * rates - new)
        driven = dt * peer.F @ by_heads
        peer.Q = driven * noise[:2] @ driven.T + np.diag([0, 0, 0, *wander]) * dt
        peer.predict(new)
        peer.update(row[2:], lambda _: seen, lambda x: seen @ x, R=np.diag(noise[2:]))
        peer.x[3] = min(
            max(peer.x[3], END_MARGIN * pipe.length_m), (1 - END_MARGIN) * pipe.length_m
        )
        states.append(peer.x.copy())
    return np.array(states)
