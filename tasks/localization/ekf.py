"""The `ekf` method: Delgado-Aguiñaga et al.'s two observers, on the calibrated blocks.

For a suspect pipe, EKF 1 estimates the heads at its ends from the sound network on either side,
and the meters on either side give its end flows (eq. 26). EKF 2 then estimates the state

    [flow before the leak, head at the leak, flow after it, distance, orifice coefficient]

A filter's surprise is its squared innovation over the expected variance, and averages 1 if the
model is right. The search starts on the classifier's pipe, and moves to a neighbouring pipe while
that surprises the filters less. The filters themselves are in `hydraulics`.
"""

from dataclasses import dataclass, replace

import numpy as np

from leakflow.schemas.notes import Note, note
from leakflow.tasks.hydraulics.head_observer import Uncertain, track_heads
from leakflow.tasks.hydraulics.leak_observer import Conduit, track_leak
from leakflow.tasks.hydraulics.network import Network, Place, cut_at
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.localization.fitted_leak import FittedLeak
from leakflow.tasks.localization.locator import (
    TRACK_POINTS,
    MethodEstimate,
    abstain,
    second_opinion,
    why_no_tree,
)
from leakflow.tasks.model.conventions import CLEAR_SD, EVEN_RANGE_SD, POOR_FIT
from leakflow.tasks.model.pipeline import PipelineModel

# The constants are engineering judgement.
_FEWEST_BLOCKS = 6  # one more than EKF 2 has states
_MOST_PIPES = 60  # EKF 1 has a dense covariance, so its cost grows as the cube of the pipes
_BURN_IN = 0.2  # the share of the track in which the filter is still converging from mid-pipe
_DISTANCE_WANDER = 0.05  # of the length, over the whole run: enough to forget a poor start
_ORIFICE_WANDER = 0.3  # of its first value, over the whole run
# Every node's draw gets this share of the largest draw's variance, so that none is known exactly.
_LEAST_DRAW_VARIANCE = 1e-3


@dataclass(frozen=True)
class _Readings:
    """The leak's steady blocks, by node. Other leaks are nodes with a draw."""

    network: Network
    step_s: Floats
    is_known: Bools
    head_m: Uncertain
    draw_m3_s: Uncertain


@dataclass(frozen=True)
class _Run:
    """The filters' result for one pipe. The distance is by block."""

    distance_m: Floats
    leak_m3_s: float
    surprise: float


def _why_not(model: PipelineModel) -> Note | None:
    is_large = model.network.pipe_count > _MOST_PIPES
    return why_no_tree(model) or (note("too_many_pipes", most=_MOST_PIPES) if is_large else None)


def _locate(leak: FittedLeak) -> MethodEstimate:
    """Return the mean of the position's track, after its first fifth."""
    model, series = leak.model, leak.fit.problem.series
    rows, heads = leak.rows_with_heads()
    if not len(heads) or rows.sum() < _FEWEST_BLOCKS:
        return abstain("needs_steady_heads")
    cut = cut_at(leak.network, leak.other_leaks()[0])
    network = cut.network
    readings = _by_node(leak, network, rows, heads)
    suspect = leak.suspect_pipe
    runs = _search(readings, int(np.argmax(network.length_m * (cut.parent == suspect))))
    if not runs:
        return abstain("needs_gauge_each_side")
    pipe, run = min(runs.items(), key=lambda item: item[1].surprise)
    shown = np.unique(np.linspace(0, rows.sum() - 1, TRACK_POINTS).astype(int))
    places = [cut.on_whole(Place(pipe, d / network.length_m[pipe])) for d in run.distance_m]
    fraction = np.mean([place.fraction for place in places[int(_BURN_IN * len(places)) :]])
    place, whole = Place(places[0].pipe, float(fraction)), model.runs[places[0].pipe]
    drawn = whole.index_at(place.fraction * whole.length_m)
    details = {
        "time_s": tuple(series.end_s[rows][shown].tolist()),
        "position_m": tuple(
            whole.position_m(drawn, places[i].fraction * whole.length_m) for i in shown
        ),
    }
    # The surprise is the mean square of the innovations, in their expected standard deviations.
    if run.surprise > CLEAR_SD**2 or run.leak_m3_s <= 0:
        return replace(abstain("diverged"), details=details)
    return MethodEstimate(place, run.leak_m3_s * model.density_kg_m3, details=details)


def _search(readings: _Readings, first: int) -> dict[int, _Run]:
    """Try the neighbours of the best pipe so far, until that pipe is good and none is better."""
    network, runs = readings.network, dict[int, _Run]()
    tried, expanded, centre = set[int](), set[int](), first
    while True:
        expanded.add(centre)
        ends = [network.start[centre], network.end[centre]]
        for device in network.devices:  # the pipes beyond a pump or valve are neighbours too
            if {*(across := [network.start[device], network.end[device]])} & {*ends}:
                ends += across
        near = np.flatnonzero(np.isin(network.start, ends) | np.isin(network.end, ends)).tolist()
        runs |= {
            pipe: run for pipe in near if pipe not in tried and (run := _observe(readings, pipe))
        }
        tried.update(near)
        ranked = sorted(
            tried, key=lambda pipe: (runs[pipe].surprise if pipe in runs else np.inf, pipe)
        )
        is_found = (
            ranked[0] in expanded and ranked[0] in runs and runs[ranked[0]].surprise < POOR_FIT
        )
        if is_found or tried == expanded:
            return runs
        centre = next(pipe for pipe in ranked if pipe not in expanded)


def _by_node(leak: FittedLeak, network: Network, rows: Bools, heads: Ints) -> _Readings:
    model, problem, values = leak.model, leak.fit.problem, leak.fit.linearised.values[rows]
    variance = problem.scatter[rows] + problem.calibration.noise.drift_sd**2
    head_m, head_variance, draw_variance = np.zeros((3, len(values), network.node_count))
    nodes = model.sensors.node[model.heads][heads]
    # Where a node has both, the sensor overrules the stated head.
    head_m[:, nodes[::-1]] = leak.heads_m(rows)[:, heads[::-1]]
    head_variance[:, nodes[::-1]] = variance[:, model.heads][:, heads[::-1]] / model.pa_per_m**2
    draw_variance[:, : model.network.node_count] = (
        variance[:, model.flows] @ np.abs(model.draw_shares) / model.density_kg_m3**2
    )
    draw_variance += _LEAST_DRAW_VARIANCE * draw_variance.max(axis=1, keepdims=True)
    time_s = problem.series.middle_s[rows]
    return _Readings(
        network=network,
        step_s=np.diff(time_s, prepend=time_s[0] - problem.calibration.block_s),
        is_known=np.isin(np.arange(network.node_count), nodes),
        head_m=Uncertain(head_m, head_variance),
        draw_m3_s=Uncertain(leak.draws_m3_s(rows), draw_variance),
    )


def _observe(readings: _Readings, pipe: int) -> _Run | None:
    """Run both filters for one pipe, unless a side of it has no known head."""
    network, step_s = readings.network, readings.step_s
    if pipe in network.devices:
        return None
    ends = [int(network.start[pipe]), int(network.end[pipe])]
    tree = hang_from(network, ends[0])
    assert tree is not None
    beyond = tree.flows(np.eye(network.node_count))[:, pipe] > 0
    if not (readings.is_known[beyond].any() and readings.is_known[~beyond].any()):
        return None
    draw, draw_variance = (values.copy() for values in readings.draw_m3_s)
    flow = np.column_stack([-draw[:, ~beyond].sum(axis=1), draw[:, beyond].sum(axis=1)])
    flow_variance = np.column_stack(
        [draw_variance[:, side].sum(axis=1) for side in (~beyond, beyond)]
    )
    draw[:, ends] += flow * [1, -1]
    draw_variance[:, ends] += flow_variance
    others = np.flatnonzero(np.arange(network.pipe_count) != pipe)
    heads, head_surprise = track_heads(
        network, others, readings.is_known, step_s, readings.head_m, Uncertain(draw, draw_variance)
    )

    conduit, end_heads_m = Conduit.of(network, pipe), heads.value[:, ends]
    middle_m = network.elevation_m[ends].mean()
    lost_m3_s = flow[:, 0] - flow[:, 1]
    coefficient = abs(lost_m3_s.mean()) / np.sqrt(max(end_heads_m.mean() - middle_m, 0.1))
    first = [flow[0, 0], end_heads_m[0].mean(), flow[0, 1], conduit.length_m / 2, coefficient]
    flow_sd, head_sd = np.sqrt(flow_variance[0]), np.ptp(end_heads_m[0])
    track = track_leak(
        conduit,
        step_s,
        np.hstack([end_heads_m, flow]),
        np.hstack([heads.variance[:, ends], flow_variance]),
        np.array(first),
        np.array([flow_sd[0], head_sd, flow_sd[1], conduit.length_m / EVEN_RANGE_SD, coefficient]),
        np.array([_DISTANCE_WANDER * conduit.length_m, _ORIFICE_WANDER * coefficient]) ** 2
        / step_s.sum(),
    )
    settled = slice(int(_BURN_IN * len(step_s)), None)
    surprise = (head_surprise + 2 * track.surprise)[settled].mean() / readings.is_known.sum()
    leak_m3_s = (track.state[:, 0] - track.state[:, 2])[settled].mean()
    return _Run(track.state[:, 3], float(leak_m3_s), float(np.nan_to_num(surprise, nan=np.inf)))


EKF = second_opinion("ekf", "liquid", _why_not, _locate)
