"""The `fit` method: the most probable pipe, and a 95% interval along it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.estimation.events import Event
from leakflow.tasks.estimation.fitting import Fit
from leakflow.tasks.estimation.problem import Problem
from leakflow.tasks.estimation.search import fit_pipes
from leakflow.tasks.hydraulics.network import Place, distances_m
from leakflow.tasks.hydraulics.numerics import Bools

_CONFIDENCE = 0.95
_WORTH_A_NOTE = 0.05
_POOR_FIT = 2.0
_SMALLEST_PRESSURE_M = 0.05


@dataclass(frozen=True)
class Placement:
    """Where a leak is. The interval is in metres from the start of its pipe."""

    place: Place
    low_m: float
    high_m: float
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _OnPipe:
    """The posterior of the leak's place, given the pipe: a normal cut off at the pipe's ends."""

    fit: Fit
    place: Place
    low: float
    high: float
    log_mass: float


def place_leak(
    problem: Problem, events: Sequence[Event], leak: int
) -> tuple[Fit, Placement | None]:
    """Return the fit on the most probable pipe, and the place, unless it could not leak there."""
    fits = fit_pipes(problem, events, leak)
    scale, model = fits[0].misfit_scale, problem.model
    pipes = sorted((_on_pipe(fit, leak, scale) for fit in fits), key=lambda on: -on.log_mass)
    best = pipes[0]
    running = best.fit.events[leak].shapes(problem.series.start_s, problem.series.end_s)[:, 0] > 0
    node = model.network.node_count + best.fit.leak_number(leak)
    if (
        best.fit.linearised.equations.pressure_m[running, node].max(initial=0)
        < _SMALLEST_PRESSURE_M
    ):
        return best.fit, None

    if events[leak].is_pinned:
        at_m = model.position_m(best.place)
        return best.fit, Placement(best.place, at_m, at_m, ())

    weights = np.exp([on.log_mass - best.log_mass for on in pipes])
    notes = [
        f"It may instead be on pipe {model.pipe_name(on.place.pipe)}, near "
        f"{model.position_m(on.place):.0f} m ({share:.0%} likely)."
        for on, share in zip(pipes[1:], weights[1:] / weights.sum(), strict=True)
        if share >= _WORTH_A_NOTE
    ]
    length_m = float(model.network.length_m[best.place.pipe])
    low_m, high_m = best.low * length_m, best.high * length_m
    reach_m = 0.75 * (high_m - low_m)
    distance_m = distances_m(model.network, best.place)
    notes += [
        f"A leak this close to meter {model.sensors.name[meter]} cannot be told from that meter "
        "going wrong: check it before digging."
        for meter in model.meters
        if distance_m[model.sensors.node[meter]] <= reach_m
    ]
    notes += [
        "An earlier leak lies about here too; this may be the same one widening."
        for event in best.fit.events
        if event.place
        and event.onset_s < events[leak].onset_s < event.end_s
        and event.place.pipe == best.place.pipe
        and low_m <= model.position_m(event.place) <= high_m
    ][:1]
    notes += _fallback_notes(problem, running)
    if scale > _POOR_FIT:
        notes.append(
            "One leak fits the readings poorly: two may have opened together, or the site file "
            "may be wrong, so treat the position with caution."
        )
    return best.fit, Placement(best.place, low_m, high_m, tuple(notes))


def why_unplaced(problem: Problem, event: Event, heads_were_read: bool) -> str:
    """Return why a leak has no position, and what would give one."""
    model = problem.model
    if heads_were_read:
        return (
            "No position: by the readings the pipe is not under pressure; check the elevations "
            "and whether the pressure units are gauge or absolute."
        )
    if failed := _failed_gauges(problem, problem.series.overlaps(event.onset_s, event.end_s)):
        names = " and ".join(model.sensors.name[gauge] for gauge in failed)
        return f"No position: that takes {names}, which gave no usable readings while it ran."
    nodes = list(model.site.nodes)
    lacking = set(model.sensors.node[model.meters]) - set(model.sensors.node[model.heads])
    if not lacking:
        return "No position: it ran too briefly, or while the line was at rest."
    return (
        "No position: that takes a pressure sensor at "
        + " and ".join(nodes[node] for node in sorted(lacking))
        + ", or else a head_m or pump_curve there in the site file."
    )


def _failed_gauges(problem: Problem, rows: Bools) -> list[int]:
    """Return the pressure sensors that were out for a quarter of these blocks or more."""
    lost = np.isnan(problem.series.value[rows]).sum(axis=0)
    return [g for g in problem.model.gauges.tolist() if lost[g] >= max(1, rows.sum() / 4)]


def _fallback_notes(problem: Problem, rows: Bools) -> list[str]:
    model = problem.model
    given = {model.sensors.node[s]: s for s in model.stated_heads}
    return [
        f"While {model.sensors.name[gauge]} was out, the position falls back on "
        + (
            f"the flows and {model.sensors.name[given[node]]}."
            if node in given
            else "the other sensors."
        )
        for gauge in _failed_gauges(problem, rows)
        for node in [model.sensors.node[gauge]]
    ]


def _on_pipe(fit: Fit, leak: int, misfit_scale: float) -> _OnPipe:
    place, column = fit.events[leak].place, fit.columns[leak][0]
    assert place is not None
    mean, sd = fit.unbounded[column], np.sqrt(fit.covariance[column, column] * misfit_scale)
    fractions = np.linspace(max(0, place.fraction - 6 * sd), min(1, place.fraction + 6 * sd), 2001)
    misfit = fit.unbounded_misfit / misfit_scale + ((fractions - mean) / sd) ** 2
    density = np.exp(-0.5 * (misfit - misfit.min()))
    ranked = np.argsort(-density)
    inside = ranked[: np.searchsorted(np.cumsum(density[ranked]), _CONFIDENCE * density.sum()) + 1]
    step_m = (fractions[1] - fractions[0]) * fit.problem.model.network.length_m[place.pipe]
    return _OnPipe(
        fit=fit,
        place=place,
        low=min(float(fractions[inside].min()), place.fraction),
        high=max(float(fractions[inside].max()), place.fraction),
        log_mass=float(np.log(density.sum() * step_m) - 0.5 * misfit.min()),
    )
