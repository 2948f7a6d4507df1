"""Learn from the leaks that were dug up how friction is spread along a line.

Between two gauges, the fit in fact finds the share of the line's resistance that lies before the
leak. If the friction is uneven, that differs from the share f of the length L by an error w(f). The
error is zero at both gauges, and is the sum of many small differences between them. It is therefore
modelled as a Brownian bridge:

    cov(w(f), w(g)) = (u L)^2 (min(f, g) - f g)

Each dig measures w at one place: its miss m is the true position less the predicted one, with the
prediction's own variance. With K the covariance of the misses, and k their covariance with w at the
next leak, Gaussian conditioning gives that leak's correction and the variance to add:

    correction = k' K^-1 m,   variance = (u L)^2 f (1 - f) - k' K^-1 k

The unevenness u is estimated from the misses by maximum likelihood. It is zero while the misses are
within the predictions' own errors, so a dig that confirms a prediction changes nothing.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.posterior import Likelihood
from leakflow.tasks.model.pipe_runs import PipeRun, pipes_in_series

# The grid of u: none, and from a thousandth of the length to all of it, in steps of 12%.
_UNEVENNESS = np.r_[0.0, np.geomspace(0.001, 1, 61)]


@dataclass(frozen=True)
class Dig:
    """One leak's predicted and true distances along a stretch of line."""

    leak_id: str
    stretch: tuple[str, ...]  # its pipes
    predicted_m: float
    sd_m: float
    found_m: float


def stretches_of(site: Site) -> dict[str, PipeRun]:
    """Return, by pipe, the pipes in series with it as far as a known head or a branch."""
    known = {s.node for s in site.sensors.values() if s.measures in ("pressure", "level")}
    known |= {name for name, node in site.nodes.items() if node.gives_head}
    stretches = pipes_in_series(site, lambda node, *_: node not in known)
    return {pipe: stretch for stretch in stretches for pipe in stretch.pipes}


def dig_of(
    leak_id: str, predicted: Likelihood, pipe: str, position_m: float, stretches: dict[str, PipeRun]
) -> Dig | None:
    """Return a dig; None if the leak was found on another stretch than the predicted one."""
    best_pipe, best_m, sd_m = _best(predicted)
    if pipe not in (stretch := stretches[best_pipe]).pipes:
        return None
    predicted_m, found_m = (
        stretch.distance_m(best_pipe, best_m),
        stretch.distance_m(pipe, position_m),
    )
    return Dig(leak_id, stretch.pipes, predicted_m, sd_m, found_m)


def corrected(
    likelihood: Likelihood, digs: Iterable[Dig], stretches: dict[str, PipeRun]
) -> tuple[Likelihood, float]:
    """Return a likelihood corrected by the digs on its best stretch, and how far it moved [m]."""
    pipe, position_m, _ = _best(likelihood)
    stretch = stretches[pipe]
    if not (own := [dig for dig in digs if dig.stretch == stretch.pipes]):
        return likelihood, 0.0
    shift_m, variance = bridge_at(stretch.distance_m(pipe, position_m), own, stretch.length_m)
    signs = {p: 1 if way else -1 for p, way in zip(stretch.pipes, stretch.is_forward, strict=True)}
    sign = np.array([signs.get(name, 0) for name in likelihood.pipes])
    moved = replace(
        likelihood,
        centre_m=likelihood.centre_m + sign * shift_m,
        sd_m=np.sqrt(likelihood.sd_m**2 + np.abs(sign) * variance),
    )
    return moved, abs(shift_m)


def bridge_at(distance_m: float, digs: Sequence[Dig], length_m: float) -> tuple[float, float]:
    """Return the correction [m] of a predicted distance, and its variance, by the module's model.

    One exact dig at the middle, 400 m short of its prediction, moves a quarter point half as far:

    >>> round(bridge_at(2500, [Dig("a", (), 5000, 1, 4600)], 10_000)[0])
    -200
    """
    places_m = np.array([*(dig.predicted_m for dig in digs), distance_m])
    # A prediction at a gauge may miss too, so each is taken to lie within its error of the gauge.
    margins_m = np.minimum([*(dig.sd_m for dig in digs), 0.0], length_m / 2)
    shares = places_m.clip(margins_m, length_m - margins_m) / length_m
    bridge = length_m**2 * (np.minimum.outer(shares, shares) - np.outer(shares, shares))
    misses_m = np.array([dig.found_m - dig.predicted_m for dig in digs])

    def of_misses(unevenness: float) -> Floats:
        own = np.diag([dig.sd_m**2 for dig in digs])
        return np.asarray(unevenness**2 * bridge[:-1, :-1] + own)

    def deviance(unevenness: float) -> float:
        covariance = of_misses(unevenness)
        misfit = misses_m @ np.linalg.solve(covariance, misses_m)
        return float(misfit + np.linalg.slogdet(covariance)[1])

    unevenness = min(_UNEVENNESS.tolist(), key=deviance)
    shared = unevenness**2 * bridge[-1]
    weights = np.linalg.solve(of_misses(unevenness), shared[:-1])
    return float(weights @ misses_m), max(float(shared[-1] - weights @ shared[:-1]), 0.0)


def _best(likelihood: Likelihood) -> tuple[str, float, float]:
    """Return the pipe and the position that fit best, and the position's standard deviation."""
    best = int(likelihood.at(likelihood.best_m).argmin())
    return likelihood.pipes[best], float(likelihood.best_m[best]), float(likelihood.sd_m[best])
