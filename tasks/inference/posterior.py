"""The probability of a leak's place over the whole network, and the area to search.

A method gives, for each pipe, a parabola in the position x along that pipe:

    chi2(x) = misfit + ((x - centre) / sd)^2

Before the readings, every metre of pipe is equally likely. The posterior density is therefore
proportional to exp(-chi2 / 2), and its integral over a stretch of pipe is a difference of normal
distribution functions. The search area is the highest-density region (Box and Tiao): all places
whose chi2 is below the level at which they hold 95% of the probability. Nothing is sampled on a
grid, so cutting a pipe in two changes neither the area nor the most probable place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.special import log_ndtr, logsumexp

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import cost_graph
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.conventions import CONFIDENCE
from leakflow.tasks.model.pipe_runs import pipes_in_series
from leakflow.tasks.model.site_network import build_network

# Engineering judgement: a crew with correlators covers about this distance around its starting
# point in a few hours.
_WALK_M = 250.0
_MOST_CENTRES = 200  # distances are measured from only this many pipes, to bound the cost
_NEGLIGIBLE = 1e-7  # a pipe with less than this share of the highest density is left out
_FLAT_LENGTHS = 10  # a normal curve this many pipe lengths wide is flat along the pipe, to 0.5%
_BISECTIONS = 60  # enough to reach the precision of a float


@dataclass(frozen=True)
class Likelihood:
    """How well a leak fits along each of some pipes. It cannot be on any other pipe."""

    pipes: tuple[str, ...]
    length_m: Floats
    centre_m: Floats  # it may lie beyond the pipe's ends
    sd_m: Floats
    misfit: Floats

    @classmethod
    def of_rows(cls, rows: Sequence[tuple[str, float, float, float, float]]) -> "Likelihood":
        """Return the likelihood from a row of its fields for each pipe."""
        pipes, *numbers = zip(*rows, strict=True)
        return cls(pipes, *(np.array(column, float) for column in numbers))

    def on(self, pipes: Sequence[str]) -> "Likelihood":
        """Return the likelihood on some of its pipes."""
        index = {pipe: number for number, pipe in enumerate(self.pipes)}
        rows = [index[pipe] for pipe in pipes]
        numbers = self.length_m, self.centre_m, self.sd_m, self.misfit
        return Likelihood((*pipes,), *(column[rows] for column in numbers))

    def at(self, position_m: Floats) -> Floats:
        """Return the chi-square at one position on each pipe."""
        return self.misfit + ((position_m - self.centre_m) / self.sd_m) ** 2

    @property
    def best_m(self) -> Floats:
        """The position that fits best on each pipe."""
        return np.clip(self.centre_m, 0.0, self.length_m)

    def levelled(self) -> "Likelihood":
        """Return the same likelihood with a chi-square of zero at its best place."""
        return replace(self, misfit=self.misfit - self.at(self.best_m).min())

    def ln_integrals(self, from_m: Floats, to_m: Floats) -> Floats:
        """Return the logarithm of the integral of exp(-chi2 / 2) over a stretch of each pipe."""
        low, high = ((edge_m - self.centre_m) / self.sd_m for edge_m in (from_m, to_m))
        # The distribution function is accurate in its lower tail, so the upper tail is mirrored.
        low, high = np.where(low > 0, [-high, -low], [low, high])
        with np.errstate(divide="ignore"):  # an empty stretch has a logarithm of minus infinity
            share = np.log(-np.expm1(np.minimum(log_ndtr(low) - log_ndtr(high), 0.0)))
        scale = np.log(np.sqrt(2 * np.pi) * self.sd_m) - 0.5 * self.misfit
        return np.asarray(scale + log_ndtr(high) + share)

    def ln_by_pipe(self) -> Floats:
        """Return `ln_integrals` over the whole of each pipe."""
        return self.ln_integrals(0 * self.length_m, self.length_m)


@dataclass(frozen=True)
class AreaPart:
    """One pipe's part of a search area."""

    pipe: str
    from_m: float
    to_m: float
    probability: float


@dataclass(frozen=True)
class Candidate:
    """The best place on one branch, and the probability that the leak is on that branch."""

    pipe: str
    position_m: float
    probability: float


@dataclass(frozen=True)
class Placement:
    """Where a leak is, by one likelihood."""

    candidates: tuple[Candidate, ...]  # the most probable first
    area: tuple[AreaPart, ...]  # in the order of the likelihood's pipes

    @property
    def best(self) -> Candidate:
        return self.candidates[0]

    @property
    def best_part(self) -> AreaPart:
        """The part of the area that holds the best place."""
        return next(part for part in self.area if part.pipe == self.best.pipe)

    @property
    def length_m(self) -> float:
        """The length of pipe in the area."""
        return sum(part.to_m - part.from_m for part in self.area)


def place(likelihood: Likelihood, site: Site) -> Placement:
    """Return the search area, and the best place on each branch.

    A branch is all the pipe between two junctions, pumps, valves or ends. In a district, the first
    candidate is instead the best pipe from which to begin a search on foot (see `_centre`).
    """
    likelihood = likelihood.levelled()
    ln_by_pipe, best_m = likelihood.ln_by_pipe(), likelihood.best_m
    ln_total, least = float(logsumexp(ln_by_pipe)), likelihood.at(best_m)
    index, ranked = {pipe: number for number, pipe in enumerate(likelihood.pipes)}, []
    for branch in pipes_in_series(site, lambda *_: True):
        if own := [index[pipe] for pipe in branch.pipes if pipe in index]:
            ranked.append(
                (float(np.exp(ln_by_pipe[own] - ln_total).sum()), min(own, key=least.item))
            )
    ranked.sort(key=lambda branch: -branch[0])
    from_m, to_m = _highest_density_region(likelihood, ln_total)
    shares = np.exp(likelihood.ln_integrals(from_m, to_m) - ln_total)
    if site.is_district:
        centre = _centre(likelihood, shares, site)
        ranked = [(float(shares[centre]), centre), *(one for one in ranked if one[1] != centre)]
    return Placement(
        tuple(Candidate(likelihood.pipes[i], float(best_m[i]), share) for share, i in ranked),
        tuple(
            AreaPart(pipe, float(from_m[i]), float(to_m[i]), float(shares[i]))
            for i, pipe in enumerate(likelihood.pipes)
            if to_m[i] > from_m[i] or i == ranked[0][1]
        ),
    )


def _centre(likelihood: Likelihood, shares: Floats, site: Site) -> int:
    """Return the pipe that has the most probability within a short walk along the pipes.

    Among streets, many pipes fit nearly alike, and the very best is often at the area's edge.
    """
    likeliest = np.argsort(-shares)[: min(np.count_nonzero(shares), _MOST_CENTRES)]
    pipes = [likelihood.pipes[i] for i in likeliest]
    column = {name: number for number, name in enumerate(site.pipes)}
    apart_m = _apart_m(pipes, site, 3 * _WALK_M)[:, [column[pipe] for pipe in pipes]]
    return int(likeliest[(np.exp(-((apart_m / _WALK_M) ** 2)) @ shares[likeliest]).argmax()])


def _apart_m(pipes: Sequence[str], site: Site, limit_m: float) -> Floats:
    """Return the distances [given pipe, site's pipe] between the middles, along the network.

    A distance well beyond the limit is infinite.
    """
    network, index = build_network(site), {name: i for i, name in enumerate(site.pipes)}
    link_ends, own = np.array([network.start, network.end]), [index[pipe] for pipe in pipes]
    graph = cost_graph(network.node_count, link_ends, network.length_m)
    ends = link_ends[:, : len(index)]  # the pumps and valves follow the pipes
    to_nodes_m = np.minimum(*(dijkstra(graph, False, at, limit=limit_m) for at in ends[:, own]))
    half_m = network.length_m[: len(index)] / 2
    apart_m: Floats = to_nodes_m[:, ends].min(axis=1) + half_m + half_m[own, None]
    apart_m[np.arange(len(own)), own] = 0.0
    return apart_m


def blurred(likelihood: Likelihood, site: Site, sd_m: float) -> Likelihood:
    """Return the likelihood with half of its probability spread along the pipes by a normal curve.

    Each pipe of the result is about equally likely all along.
    """
    likelihood = likelihood.levelled()
    shares = np.exp(likelihood.ln_by_pipe() - logsumexp(likelihood.ln_by_pipe()))
    likeliest = np.argsort(-shares)[:_MOST_CENTRES]
    names, length_m = [*site.pipes], np.array([pipe.length_m for pipe in site.pipes.values()])
    apart_m = _apart_m([likelihood.pipes[i] for i in likeliest], site, 4 * sd_m)
    curves = np.exp(-0.5 * (apart_m / sd_m) ** 2)
    density = (shares[likeliest] / (curves @ length_m)) @ curves
    column, centre_m = {name: number for number, name in enumerate(names)}, length_m / 2
    own = [column[pipe] for pipe in likelihood.pipes]
    density[own] += shares / likelihood.length_m
    centre_m[own] = likelihood.best_m
    kept = np.flatnonzero(density > _NEGLIGIBLE * density.max())
    misfit = -2 * np.log(density[kept] / density.max())
    pipes, flat_m = tuple(names[i] for i in kept), _FLAT_LENGTHS * length_m[kept]
    return Likelihood(pipes, length_m[kept], centre_m[kept], flat_m, misfit)


def area_share(likelihood: Likelihood) -> float:
    """Return the length of the search area, as a share of the length of all the pipes."""
    likelihood = likelihood.levelled()
    from_m, to_m = _highest_density_region(likelihood, float(logsumexp(likelihood.ln_by_pipe())))
    return float((to_m - from_m).sum() / likelihood.length_m.sum())


def _highest_density_region(likelihood: Likelihood, ln_total: float) -> tuple[Floats, Floats]:
    """Return where the region begins and ends on each pipe. The two are equal where it is empty."""
    lengths_m = likelihood.length_m

    def below(level: float) -> tuple[Floats, Floats]:
        reach_m = likelihood.sd_m * np.sqrt(np.maximum(level - likelihood.misfit, 0.0))
        centre_m = likelihood.centre_m
        return (centre_m - reach_m).clip(0, lengths_m), (centre_m + reach_m).clip(0, lengths_m)

    # Above this level, all the pipes together could not hold the remaining 5%.
    low, high = 0.0, 2 * (np.log(lengths_m.sum() / (1 - CONFIDENCE)) - ln_total)
    for _ in range(_BISECTIONS):
        level = 0.5 * (low + high)
        is_enough = np.exp(likelihood.ln_integrals(*below(level)) - ln_total).sum() >= CONFIDENCE
        low, high = (low, level) if is_enough else (level, high)
    return below(high)


def product(likelihoods: Sequence[Likelihood], widening: float = 1.0) -> Likelihood | None:
    """Return the joint likelihood of one place; None if they have no pipe in common.

    The product of normal curves is a normal curve. `widening` multiplies its variance.
    """
    common = set.intersection(*({*one.pipes} for one in likelihoods))
    if not (pipes := [pipe for pipe in likelihoods[0].pipes if pipe in common]):
        return None
    factors = [one.on(pipes) for one in likelihoods]
    precision = np.sum([one.sd_m**-2 for one in factors], axis=0)
    centre_m = np.sum([one.centre_m * one.sd_m**-2 for one in factors], axis=0) / precision
    misfit = np.sum([one.at(centre_m) for one in factors], axis=0)
    return Likelihood(
        (*pipes,), factors[0].length_m, centre_m, np.sqrt(widening / precision), misfit / widening
    )


def same_place_ratio(one: Likelihood, other: Likelihood) -> float:
    """Return the Bayes factor of one place for both, against two independent places.

    For normalised densities p and q on a network of length L, that is L times the integral of p q.
    """
    if (both := product([one, other])) is None:
        return 0.0
    length_m = max(own.length_m.sum() for own in (one, other))
    together, first, second = (logsumexp(own.ln_by_pipe()) for own in (both, one, other))
    return float(length_m * np.exp(together - first - second))
