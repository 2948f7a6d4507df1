"""Where a leak is, given how well it fits along each pipe. Beforehand, every metre is as likely."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakflow.schemas.site import Site

_CONFIDENCE = 0.95
_WORTH_A_NOTE = 0.05
_POINTS = 2001
_NEAR_MISFIT = 9.0
_UNFITTED_MISFIT = 25.0  # above the best, on a pipe that the screen ruled out
_SHARED_ERROR = 0.1  # of one opening's variance, which the calibration puts into all of them


@dataclass(frozen=True)
class Likelihood:
    """A leak at x on this pipe has a chi-square of misfit + ((x - centre) / sd)^2."""

    pipe: str
    centre_m: float  # it may lie beyond the pipe's ends
    sd_m: float
    misfit: float

    def at(self, position_m: float) -> float:
        """Return the chi-square of a place."""
        return self.misfit + ((position_m - self.centre_m) / self.sd_m) ** 2

    def best_m(self, site: Site) -> float:
        """Return the best place that is on the pipe."""
        return min(max(self.centre_m, 0.0), site.pipes[self.pipe].length_m)


@dataclass(frozen=True)
class Candidate:
    """A pipe, its best place, and its part of the 95% region."""

    pipe: str
    position_m: float
    low_m: float
    high_m: float
    probability: float


def candidates(likelihoods: Sequence[Likelihood], site: Site) -> list[Candidate]:
    """Return the pipes, the most probable first."""
    grids, misfits, best_m = [], [], []
    for one in likelihoods:
        length_m = site.pipes[one.pipe].length_m
        best_m.append(at_m := one.best_m(site))
        reach_m = max(6 * one.sd_m, 1e-6 * length_m)
        grids.append(np.linspace(max(0, at_m - reach_m), min(length_m, at_m + reach_m), _POINTS))
        misfits.append(one.misfit + ((grids[-1] - one.centre_m) / one.sd_m) ** 2)
    misfit = np.array(misfits) - np.min(misfits)
    mass = np.exp(-0.5 * misfit) * np.ptp(grids, axis=1, keepdims=True)
    mass /= mass.sum()
    ranked = np.argsort(misfit, axis=None)
    limit = misfit.flat[ranked[np.searchsorted(np.cumsum(mass.flat[ranked]), _CONFIDENCE)]]
    found = [
        Candidate(
            one.pipe,
            at_m,
            float(grid[own <= limit].min(initial=at_m)),
            float(grid[own <= limit].max(initial=at_m)),
            float(share),
        )
        for one, at_m, grid, own, share in zip(
            likelihoods, best_m, grids, misfit, mass.sum(axis=1), strict=True
        )
    ]
    return sorted(found, key=lambda candidate: -candidate.probability)


def rival_notes(ranked: Sequence[Candidate]) -> list[str]:
    """Return a sentence on each other pipe that may hold the leak."""
    return [
        f"It may instead be on pipe {rival.pipe}, near {rival.position_m:.0f} m "
        f"({rival.probability:.0%} likely)."
        for rival in ranked[1:]
        if rival.probability >= _WORTH_A_NOTE
    ]


def pooled(openings: Sequence[Sequence[Likelihood]]) -> Iterator[Likelihood]:
    """Yield the likelihoods of one place, from those of several openings there."""
    tempering = 1 + _SHARED_ERROR * (len(openings) - 1)
    for pipe in dict.fromkeys(one.pipe for opening in openings for one in opening):
        own = [one for opening in openings for one in opening if one.pipe == pipe]
        centre_m, sd_m, misfit = np.array([(o.centre_m, o.sd_m, o.misfit) for o in own], float).T
        mean_m = float(np.average(centre_m, weights=sd_m**-2))
        total = (misfit + ((centre_m - mean_m) / sd_m) ** 2).sum()
        total += _UNFITTED_MISFIT * (len(openings) - len(own))
        yield Likelihood(
            pipe, mean_m, float(np.sqrt(tempering / np.sum(sd_m**-2))), total / tempering
        )


def least_misfit(likelihoods: Sequence[Likelihood], site: Site) -> float:
    """Return the chi-square at the best place that lies on a pipe."""
    return min(one.at(one.best_m(site)) for one in likelihoods)


def joined_at_nodes(likelihoods: Sequence[Likelihood], site: Site) -> list[Likelihood]:
    """Return them level where their pipes meet, as separate fits are only to within their noise."""

    def at_ends(one: Likelihood) -> dict[str, float]:
        pipe = site.pipes[one.pipe]
        return {pipe.from_node: one.at(0.0), pipe.to_node: one.at(pipe.length_m)}

    joined: list[Likelihood] = []
    for one in likelihoods:
        steps = (
            theirs - ours
            for other in joined
            for node, theirs in at_ends(other).items()
            if (ours := at_ends(one).get(node)) is not None
            # Far from both best places, a parabola says little.
            and min(ours - least_misfit([one], site), theirs - least_misfit([other], site))
            < _NEAR_MISFIT
        )
        joined.append(replace(one, misfit=one.misfit + next(steps, 0.0)))
    return joined
