"""Find the pipes on which a leak fits, without running the full fit on every pipe."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.fitting import Fit, fit_events
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.model.events import Event

_WORTH_A_FIT = 25.0  # chi-square above the best, by the linear screen
_MOST_FITS = 10
_FEWEST_BLOCKS = 3
_FRACTIONS = np.linspace(0, 1, 401)


def sees_head_loss(problem: Problem, start_s: float, end_s: float = np.inf) -> bool:
    """Whether heads at two nodes of a zone were read during the interval."""
    model, series = problem.model, problem.series
    known = np.isfinite(series.value[series.overlaps(start_s, end_s)][:, model.heads])
    return int(model.shows_head_loss(known).sum()) >= _FEWEST_BLOCKS


def fit_pipes(problem: Problem, events: Sequence[Event], leak: int) -> list[Fit]:
    """Return full fits, best first, with the leak on each pipe where it might lie."""
    if events[leak].place is None:
        excess, fraction = _screen(fit_events(problem, events, iterations=1), leak)
        pipe = int(excess.argmin())
        events = _moved(events, leak, Place(pipe, float(fraction[pipe])))
    first = fit_events(problem, events)
    fits = {place_of(first, leak).pipe: first}
    screened, best = None, first
    while len(fits) < _MOST_FITS and not events[leak].is_pinned:
        if screened is not best:
            screened, (excess, fraction) = best, _screen(best, leak)
        hopeful = [
            pipe
            for pipe in np.argsort(excess).tolist()
            if pipe not in fits and excess[pipe] < _WORTH_A_FIT * best.misfit_scale
        ]
        if not hopeful:
            break
        place = Place(hopeful[0], float(fraction[hopeful[0]]))
        fits[place.pipe] = fit_events(problem, _moved(best.events, leak, place))
        best = min(fits.values(), key=lambda fit: fit.misfit)
    return sorted(fits.values(), key=lambda fit: fit.misfit)


def best_fit(problem: Problem, events: Sequence[Event], leak: int) -> Fit:
    """Return the fit with the leak on the pipe that suits it best."""
    return fit_pipes(problem, events, leak)[0]


def _moved(events: Sequence[Event], leak: int, place: Place) -> list[Event]:
    return [replace(e, place=place) if i == leak else e for i, e in enumerate(events)]


def place_of(fit: Fit, leak: int) -> Place:
    """Return where a fit has one of its leaks."""
    place = fit.events[leak].place
    assert place is not None
    return place


def _screen(fit: Fit, leak: int) -> tuple[Floats, Floats]:
    """Return each pipe's least misfit, less the present one, and where along it that is.

    To first order a leak in a pipe is two leaks, one at each end, so one pass serves all pipes.
    """
    network, linear, number = fit.problem.model.network, fit.linearised, fit.leak_number(leak)
    nodes, by_draw = network.node_count, linear.equations.by_draw
    moved = (by_draw[:, :, :nodes] - by_draw[:, :, nodes + number, None]) * linear.leak_kg_s[
        :, number, None, None
    ]
    free = np.arange(len(fit.estimate)) != fit.columns[leak][0]
    gram, _ = linear.gram(fit.problem, linear.residual, moved, linear.by_parameter[:, :, free])
    count = 1 + nodes
    coupling = gram[count:, :count].copy()
    coupling[:, 0] += fit.prior_offset[free]
    information = gram[count:, count:] + np.eye(free.sum())
    left = gram[:count, :count] - coupling.T @ np.linalg.solve(information, coupling)
    a, b, far = 1 + network.start[:, None], 1 + network.end[:, None], _FRACTIONS
    near = 1 - far
    excess = 2 * (near * left[0, a] + far * left[0, b])
    excess += near**2 * left[a, a] + 2 * near * far * left[a, b] + far**2 * left[b, b]
    excess[network.devices] = np.inf
    return excess.min(axis=1), _FRACTIONS[excess.argmin(axis=1)]
