"""A district's labelled leaks, and the groups of pipes that its loggers cannot tell apart.

A leak of q kg/s at the share f of a pipe's length changes the loggers' residuals by

    r = q ((1 - f) s(start) + f s(end)) + noise,

where s is a node's signature (see `model/district/network.py`). The signatures come from several
models whose friction, demand and loggers are each wrong in another way. A model costs one
factorisation and one adjoint solve for each logger in each period of the day, so the work is
proportional to the number of pipes.
"""

from collections.abc import Iterator
from datetime import datetime
from itertools import product

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.frames import instant
from leakflow.schemas.units import DAY_S
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.inference.district.features import feature_names, whitening_of
from leakflow.tasks.inference.district.state import PERIOD_EDGES, PERIODS, DistrictCalibration
from leakflow.tasks.inference.voting import directions
from leakflow.tasks.model.district.network import DistrictNetwork
from leakflow.tasks.model.missing_values import known_mean
from leakflow.tasks.training.scenarios import NOISE_SCALES

# Shares of the section's supply. No model and no size is both trained on and held out.
_TRAINING_SHARES, _HELD_OUT_SHARES = (0.025, 0.05, 0.1, 0.2), (0.035, 0.07, 0.14)
_TRAINING_MODELS, _HELD_OUT_MODELS = 12, 4
# A small district gets more leaks on each pipe, so that every group has enough to vote.
_FEWEST_LEAKS, _FEWEST_LEAKS_ON_A_PIPE = 12_000, 8
# Engineering judgement, as in calibration: an error of 5% in a bore is 25% in its friction, and a
# node's demand may differ from its bills by a third. The season moves the whole demand.
_LN_FRICTION_SD, _LN_SHARE_SD, _LN_DEMAND_SD, _GAIN_SD = 0.25, 0.3, 0.15, 0.02
# The remaining constants are engineering judgement too.
_NOISE_DAYS = 14  # the end of the baseline, from which the noise is learnt
_SHRINKAGE = 0.1  # of the noise's covariance towards its diagonal, because it rests on few days
_LEAST_SD = 1e-3  # [m or kg/s], a tenth of a usual logger's resolution
_UNKNOWN_HEAD_SD_M = 1.0  # how far a source of unknown head may move all its loggers together
# A group holds the pipes on which a leak of this share of the supply looks like one on the group's
# central pipe, to within this many standard deviations of the errors.
_GROUPED_SHARE, _GROUP_RADIUS_SD = 0.1, 3.0
_MOST_GROUPS = 100  # in a section; with this limit, grouping is linear in the pipes


def simulate_district_leaks(
    model: DistrictNetwork, calibration: DistrictCalibration, blocks: pl.DataFrame, seed: int
) -> Iterator[pl.DataFrame]:
    """Yield the rows of `TrainingSet` for one baseline, section by section."""
    district, rng = model.district, np.random.default_rng(seed)
    is_read, noise = _noise(model, calibration, blocks)
    if not is_read.any():
        return
    count = _TRAINING_MODELS + _HELD_OUT_MODELS
    signatures = np.empty((count, 2, len(model.pipe_sections), is_read.sum()), np.float32)
    for own in signatures:
        own[:] = _uncertain_signatures(model, calibration, rng)[:, :, is_read]
    names, root = pl.Series([*district.site.pipes]), np.linalg.cholesky(noise)
    length_m = np.array([pipe.length_m for pipe in district.site.pipes.values()])
    for number, section in enumerate(district.sections):
        pipes = np.flatnonzero(model.pipe_sections == number)
        supply_kg_s = calibration.supply_kg_s[number]
        middles = signatures[:_TRAINING_MODELS].mean(axis=1)[:, pipes]
        centres = pipes[group_pipes(middles, noise / (_GROUPED_SHARE * supply_kg_s) ** 2)]
        each = max(_FEWEST_LEAKS_ON_A_PIPE, -(-_FEWEST_LEAKS // len(model.pipe_sections)))
        pipe, turn = np.repeat(pipes, each), np.tile(np.arange(each), len(pipes))
        is_held_out = turn % 4 == 3  # every fourth leak on each pipe
        drawn, share, noise_scale = np.zeros((3, len(pipe)))
        for rows, models, shares in (
            (~is_held_out, range(_TRAINING_MODELS), _TRAINING_SHARES),
            (is_held_out, range(_TRAINING_MODELS, count), _HELD_OUT_SHARES),
        ):
            cases = np.array([*product(models, shares, NOISE_SCALES)])
            chosen = np.resize(rng.permutation(len(cases)), rows.sum())
            drawn[rows], share[rows], noise_scale[rows] = cases[rng.permutation(chosen)].T
        fraction, variant = rng.random(len(pipe)), drawn.astype(np.int64)
        residuals = signatures[variant, 0, pipe] * (share * supply_kg_s * (1 - fraction))[:, None]
        residuals += signatures[variant, 1, pipe] * (share * supply_kg_s * fraction)[:, None]
        residuals += noise_scale[:, None] * (rng.standard_normal(residuals.shape) @ root.T)
        columns = {
            "pipe": names.gather(pipe),
            "group": names.gather(np.repeat(centres, each)),
            "position_m": fraction * length_m[pipe],
            "leak_share": share,
            "rate_kg_s": share * supply_kg_s,
            "operating_point": variant,
            "noise_scale": noise_scale,
            "held_out": is_held_out,
            "residuals": pl.Series(residuals).arr.to_list(),
        }
        yield pl.DataFrame(columns).with_columns(
            site=pl.lit(district.site.name),
            baseline_start=instant(calibration.start_s),
            section=pl.lit(section.name, pl.String),
            features=pl.lit(np.array(feature_names(model))[is_read].tolist()),
        )


def leak_signatures(model: DistrictNetwork, period_states: Floats) -> Floats:
    """Return [2, pipe, feature]: the residuals of 1 kg/s at each pipe's start, and at its end."""
    by_period = [model.signatures(model.linearise(state)) for state in period_states]
    return np.concatenate(by_period, axis=1).swapaxes(1, 2)


def _uncertain_signatures(
    model: DistrictNetwork, calibration: DistrictCalibration, rng: np.random.Generator
) -> Floats:
    """Return `leak_signatures` for one draw of the friction, the demand and the loggers' gains."""
    friction = model.network.friction_scale * rng.lognormal(
        0, _LN_FRICTION_SD, model.network.pipe_count
    )
    shares = model.shares * rng.lognormal(0, _LN_SHARE_SD, model.network.node_count)
    shares /= shares.sum(axis=1, keepdims=True)
    states, sections = calibration.period_states.copy(), len(shares)
    states[:, -sections:] *= rng.lognormal(0, _LN_DEMAND_SD, (PERIODS, 1))
    # The leak adds to the inflow, and the head losses are linearised with half of it running.
    states[:, -sections:] += 0.5 * rng.choice(_TRAINING_SHARES) * calibration.supply_kg_s
    gains = np.tile(rng.normal(1, _GAIN_SD, model.output_count), PERIODS)
    signatures = leak_signatures(model.adjusted(friction, shares, model.background_kg_s), states)
    return np.asarray(np.nan_to_num(signatures) * gains)


def _noise(
    model: DistrictNetwork, calibration: DistrictCalibration, blocks: pl.DataFrame
) -> tuple[Bools, Floats]:
    """Return which features the baseline has, and the covariance of one day's means of those.

    A baseline has fewer days than features. The covariance of the days is therefore averaged with
    that of the single readings, which is scaled to the same size.
    """
    district, step_s = model.district, calibration.step_s
    from_s = max(calibration.start_s, calibration.end_s - _NOISE_DAYS * DAY_S)
    by_day = _daily_residuals(model, calibration, blocks, from_s)
    if np.isnan(by_day).all(axis=(0, 1)).any():  # a logger may have been read only earlier
        by_day = _daily_residuals(model, calibration, blocks, calibration.start_s)
    for flags in model.floating:
        by_day[:, :, flags] -= known_mean(by_day[:, :, flags], axis=2)[:, :, None]
    periods = np.split(
        by_day, np.round(np.array(PERIOD_EDGES[1:-1]) * DAY_S / step_s).astype(int), 1
    )
    means = np.hstack([known_mean(own, axis=1) for own in periods])
    daily = _covariance(means)
    single = block_diag(
        *(_covariance(own.reshape(-1, model.output_count)) / own.shape[1] for own in periods)
    )
    is_logger = np.tile(np.arange(model.output_count) < len(district.gauges), PERIODS)
    is_read = np.asarray(np.isfinite(means).any(axis=0))
    scale = np.diag(daily)[is_logger].sum() / max(np.diag(single)[is_logger].sum(), 1e-300)
    both = 0.5 * (daily + max(scale, 1.0) * single)
    both = (1 - _SHRINKAGE) * both + np.diag(_SHRINKAGE * np.diag(both) + _LEAST_SD**2)
    # Under a source of unknown head, all the loggers may move together.
    together = model.floating.T.astype(float) @ model.floating
    both += _UNKNOWN_HEAD_SD_M**2 * np.kron(np.eye(PERIODS), together)
    return is_read, both[np.ix_(is_read, is_read)]


def _daily_residuals(
    model: DistrictNetwork, calibration: DistrictCalibration, blocks: pl.DataFrame, from_s: float
) -> Floats:
    """Return the baseline's residuals [day, step, output], from a time on."""
    district, zone = model.district, model.district.site.zone
    midnight_s = day_bounds(datetime.fromtimestamp(from_s, zone).date(), zone)[0].timestamp()
    days = int(np.ceil((calibration.end_s - midnight_s) / DAY_S))
    own = blocks.filter(
        pl.col("time").is_between(instant(from_s), instant(calibration.end_s), closed="left")
    )
    readings = district.readings(own, midnight_s, midnight_s + days * DAY_S, calibration.step_s)
    by_day = np.split(district.states(readings), days)  # one day at a time, to bound the memory
    return np.array([model.measured(states) - model.predict(states) for states in by_day])


def _covariance(values: Floats) -> Floats:
    """Return the covariance of values [row, column], in which an unknown value counts as usual."""
    count = np.isfinite(values).sum(axis=0)
    scaled = np.nan_to_num(values - known_mean(values)) / np.sqrt(np.maximum(count - 1, 1))
    return np.asarray(scaled.T @ scaled)


def group_pipes(signatures: Floats, noise: Floats) -> Ints:
    """Return, for each pipe, the central pipe of its group.

    `signatures` are [model, pipe, feature], and `noise` is a covariance in the same units. Two
    pipes are as far apart as the chord between their whitened signatures' directions, at the length
    of the signature. The farthest pipe from all the groups founds the next one.
    """
    mean = signatures.mean(axis=0, dtype=float)
    by_models = sum(errors.T @ errors for errors in (own - mean for own in signatures))
    white = mean @ whitening_of(noise + by_models / (len(signatures) * len(mean)))
    size, unit = np.linalg.norm(white, axis=1), directions(white)
    group, distance = np.zeros(len(mean), np.int64), np.full(len(mean), np.inf)
    founder = int(size.argmax())
    for number in range(_MOST_GROUPS):
        to_founder = size * np.sqrt((2 - 2 * unit @ unit[founder]).clip(0))
        group[to_founder < distance], distance = number, np.minimum(to_founder, distance)
        if distance[founder := int(distance.argmax())] < _GROUP_RADIUS_SD:
            break
    centres = np.zeros(len(mean), np.int64)
    for members in (np.flatnonzero(group == number) for number in np.unique(group)):
        centres[members] = members[(unit[members] @ unit[members].mean(axis=0)).argmax()]
    return centres
