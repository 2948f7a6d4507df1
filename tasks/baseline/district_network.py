"""Adjust a district's drawn model so that it gives the baseline's pressures.

The loggers cannot tell the friction of one pipe. Each pipe's friction, each node's share of the
demand and each node's background leakage therefore keep their priors, and move only in the few
combinations that the loggers see. With J the Jacobian of the outputs, scaled by the priors, that
smallest adjustment is

    x = J' (J J' + C)^-1 r,

for residuals r with the covariance C. The system has a row for each output in each of a few typical
states, so its cost is proportional to the number of pipes. Gauss-Newton steps repeat it.
"""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.district.network import DistrictNetwork

# Head loss goes with the fifth power of the bore, so an error of 5% in the bore gives a quarter.
# The roughness of all the pipes together may be as wrong.
_LN_FRICTION_SD = 0.25
# Engineering judgement: a node's share of the demand may differ from its bills by a third, and the
# background leakage of a quarter of the district by 3% of the inflow.
_LN_SHARE_SD, _BACKGROUND_SD = 0.3, 0.06
# A logger's height may be wrong by metres, and the head of a source may be unknown.
_OFFSET_SD = 100.0
# What no adjustment explains, as a share of an output's scatter from one reading to the next.
# With a tenth, the fit followed the demand's own errors, and misplaced leaks on street grids.
_UNEXPLAINED_SHARE = 0.4
_FLOW_BANDS, _STEPS = 4, 5


def calibrate_network(drawn: DistrictNetwork, states: Floats) -> DistrictNetwork:
    """Return the adjusted model, given the baseline's states [step, column]."""
    states = states[np.isfinite(states[:, drawn.drivers]).all(axis=1)]
    measured, groups = drawn.measured(states), _typical_states(drawn, states)
    means = np.array([np.nan_to_num(states[rows]).mean(axis=0) for rows in groups])
    net_kg_s = means[:, -len(drawn.shares) :]
    has_customers = drawn.shares > 0
    background_sd = (
        _BACKGROUND_SD * np.abs(net_kg_s).mean(axis=0) / has_customers.sum(axis=1) ** 0.5
    )
    pipes, nodes = drawn.network.pipe_count, drawn.network.node_count
    model, unknowns = drawn, np.zeros(1 + pipes + 2 * nodes)
    for step in range(_STEPS):
        if step in (0, _STEPS - 1):
            # A group's mean output is not that of its mean state, and this corrects for that.
            residual = np.ma.masked_invalid(measured - model.predict(states))
            means_read = np.ma.array([residual[rows].mean(axis=0) for rows in groups])
            target = (model.predict(means) + means_read).filled(np.nan)
            scatter = np.ma.mean([residual[rows].var(axis=0) for rows in groups], axis=0)
            counts = np.array([len(rows) for rows in groups])[:, None]
            variance = np.ma.filled(scatter, 1.0) * (1 / counts + _UNEXPLAINED_SHARE**2) + 1e-8
        jacobian = np.vstack(
            [_jacobian(model, *one, background_sd) for one in zip(means, net_kg_s, strict=True)]
        )
        misfit = (target - model.predict(means)).ravel() + jacobian @ unknowns
        shared = np.kron(np.ones((len(means),) * 2), np.eye(drawn.output_count))
        shared += np.kron(np.eye(len(means)), drawn.floating.T @ drawn.floating)
        covariance = jacobian @ jacobian.T + np.diag(variance.ravel()) + _OFFSET_SD**2 * shared
        known = np.flatnonzero(np.isfinite(misfit))
        wanted = jacobian[known].T @ np.linalg.solve(
            covariance[np.ix_(known, known)], misfit[known]
        )
        unknowns += (wanted - unknowns) * (0.5 if step == 0 else 1.0)
        model = _adjusted(drawn, unknowns, background_sd)
    return model


def _typical_states(model: DistrictNetwork, states: Floats) -> list[Ints]:
    """Group the steps by the inflow, and by the one transfer between sections that varies most."""
    total_kg_s = states[:, -len(model.shares) :].sum(axis=1)
    transfers = states[:, np.flatnonzero((model.metered_draws != 0).sum(axis=1) == 2)]
    is_pumping = np.zeros(len(states), bool)
    if transfers.size:
        is_pumping = (transfers > transfers.mean(axis=0))[:, transfers.std(axis=0).argmax()]
    order = np.argsort(total_kg_s)
    parts = (order[is_pumping[order] == flag] for flag in (False, True))
    return [rows for part in parts for rows in np.array_split(part, _FLOW_BANDS) if len(rows) > 1]


def _jacobian(
    model: DistrictNetwork, state: Floats, net_kg_s: Floats, background_sd: Floats
) -> Floats:
    linear = model.linearise(state)
    by_friction = _LN_FRICTION_SD * linear.by_loss * linear.loss_m
    by_share, by_background = np.zeros((2, *linear.by_inflow.shape))
    for shares, flow_kg_s, sd_kg_s in zip(model.shares, net_kg_s, background_sd, strict=True):
        signature = (linear.by_inflow @ shares)[:, None] - linear.by_inflow
        by_share += _LN_SHARE_SD * flow_kg_s * shares * signature
        by_background += sd_kg_s * (shares > 0) * signature
    return np.hstack([by_friction.sum(axis=1, keepdims=True), by_friction, by_share, by_background])


def _adjusted(drawn: DistrictNetwork, unknowns: Floats, background_sd: Floats) -> DistrictNetwork:
    edges = np.cumsum([1, drawn.network.pipe_count, drawn.network.node_count])
    common, friction, by_share, background = np.split(unknowns.clip(-8, 8), edges)
    shares = drawn.shares * np.exp(_LN_SHARE_SD * by_share)
    shares /= shares.sum(axis=1, keepdims=True)
    leakage_kg_s = background_sd[:, None] * (shares > 0) * background
    return drawn.adjusted(
        np.exp(_LN_FRICTION_SD * (common + friction)),
        shares,
        leakage_kg_s.sum(axis=0) - leakage_kg_s.sum(axis=1) @ shares,
    )
