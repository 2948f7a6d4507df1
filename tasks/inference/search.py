"""Find the pipes on which a leak fits, without running the full fit on every pipe.

To first order, a leak at the fraction f of a pipe acts as two leaks at that pipe's ends, of 1 - f
and f times its flow. One whitening pass over the effect of a leak at every node therefore gives
the chi-square of every place in the network, as a parabola in f on each pipe. This is the linear
screen. The pipes that come close to the best then get the full, nonlinear fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.fitting import Fit, fit_events
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.model.conventions import OUTLIER_SD
from leakflow.tasks.model.events import Event

# A bound on the work, not on the answer: the other pipes keep the screen's parabola.
_MOST_FITS = 10
# A leak has two unknowns, its place and its size, and a third block checks them.
FEWEST_BLOCKS_TO_PLACE = 3


@dataclass(frozen=True)
class Screen:
    """By pipe: a leak at the fraction f adds excess + ((f - centre) / sd)^2 to a fit's misfit."""

    centre: Floats
    sd: Floats
    excess: Floats

    @property
    def best_fraction(self) -> Floats:
        return self.centre.clip(0, 1)

    @property
    def least_excess(self) -> Floats:
        """The excess at the best place that lies on each pipe."""
        return self.excess + ((self.best_fraction - self.centre) / self.sd) ** 2


def sees_head_loss(problem: Problem, start_s: float, end_s: float = np.inf) -> bool:
    """Whether heads at two nodes of a zone were read during the interval."""
    model, series = problem.model, problem.series
    known = np.isfinite(series.value[series.overlaps(start_s, end_s)][:, model.heads])
    return int(model.shows_head_loss(known).sum()) >= FEWEST_BLOCKS_TO_PLACE


def fit_pipes(problem: Problem, events: Sequence[Event], leak: int) -> list[Fit]:
    """Return full fits, best first, with the leak on each pipe where it might lie."""
    if events[leak].place is None:
        screen = screen_pipes(fit_events(problem, events, iterations=1), leak)
        pipe = int(screen.least_excess.argmin())
        events = _moved(events, leak, Place(pipe, float(screen.best_fraction[pipe])))
    first = fit_events(problem, events)
    fits = {place_of(first, leak).pipe: first}
    screened, best = None, first

    def ranked() -> list[Fit]:
        carrying = [fit for fit in fits.values() if carries_the_loss(fit, leak)]
        return sorted(carrying or fits.values(), key=lambda fit: fit.misfit)

    while len(fits) < min(_MOST_FITS, len(problem.model.runs)) and not events[leak].is_pinned:
        if screened is not best:
            screened, screen = best, screen_pipes(best, leak)
        excess = screen.least_excess
        hopeful = [
            pipe
            for pipe in np.argsort(excess).tolist()
            if pipe not in fits and excess[pipe] < OUTLIER_SD**2 * best.misfit_scale
        ]
        if not hopeful:
            break
        place = Place(hopeful[0], float(screen.best_fraction[hopeful[0]]))
        fits[place.pipe] = fit_events(problem, _moved(best.events, leak, place))
        best = ranked()[0]
    return ranked()


def carries_the_loss(fit: Fit, leak: int) -> bool:
    """Whether a fit's leak passes about the flow that the balance showed when it was detected.

    Among unmetered customers, a fit can shrink a leak to nothing and put the loss down to them.
    Its place then means nothing, however low its misfit is. Such a fit has lost most of the flow,
    and more than the detected size's error explains.
    """
    event, series = fit.events[leak], fit.problem.series
    shapes = event.shapes(series.start_s, series.end_s).sum(axis=0)
    detected, error = shapes @ np.array([(c.size, c.size_sd) for c in event.changes])
    fitted = np.nansum(fit.linearised.leak_kg_s[:, fit.leak_number(leak)])
    return bool(detected - fitted <= max(fitted, OUTLIER_SD * error))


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


def screen_pipes(fit: Fit, leak: int) -> Screen:
    """Return how the misfit would change if the leak moved and the other unknowns were refitted."""
    model, linear, number = fit.problem.model, fit.linearised, fit.leak_number(leak)
    nodes, by_draw = model.network.node_count, linear.equations.by_draw
    leak_kg_s = linear.leak_kg_s[:, number, None, None]
    moved = (by_draw[:, :, :nodes] - by_draw[:, :, nodes + number, None]) * leak_kg_s
    free = np.arange(len(fit.estimate)) != fit.columns[leak][0]
    gram, _ = linear.gram(fit.problem, linear.residual, moved, linear.by_parameter[:, :, free])
    # The Schur complement: the residual and the nodes' effects, less what the unknowns can absorb.
    count = 1 + nodes
    coupling = gram[count:, :count].copy()
    coupling[:, 0] += fit.prior_offset[free]
    information = gram[count:, count:] + np.eye(free.sum())
    left = gram[:count, :count] - coupling.T @ np.linalg.solve(information, coupling)
    start, end = (1 + ends[: len(model.runs)] for ends in (model.network.start, model.network.end))
    constant = 2 * left[0, start] + left[start, start]
    half_slope = left[0, end] - left[0, start] + left[start, end] - left[start, start]
    # Where the readings say nothing of the place along a pipe, the curvature is only rounding.
    curvature = np.maximum(left[start, start] - 2 * left[start, end] + left[end, end], 1e-6)
    centre = -half_slope / curvature
    return Screen(centre, curvature**-0.5, constant + half_slope * centre)
