"""Kim's search of one pipe: identify it, then its single-path and its dual-path section.

A small leak adds a signal in proportion to its size, so for leaks at the places x_i

    signal(t) = sum of size_i * signature(x_i, t),        size_i >= 0.

The sizes follow from non-negative least squares, and only the places need a search. In the
single-path section, an echo's time gives one place. In the dual-path section, it gives two (Kim
2020). docs/valve-test-method.md lists the departures from the paper.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth
from scipy.optimize import differential_evolution, least_squares, nnls

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.transient.fitting import slow_variance, without
from leakflow.tasks.transient.model import BLUR_STEPS, Orifice, ValveTestModel
from leakflow.tasks.transient.paths import single_path_section
from leakflow.tasks.transient.signatures import Signatures

# The constants are engineering judgement.
_MOST_DUAL_PATH_LEAKS = 4
_MOST_CORRECTIONS = 4  # the leaks that may be added after both sections have been searched
# A front alone must gain this share of what a whole leak must. Most of a leak's gain comes later.
_LEAST_FRONT = 1e-3
_FRONT_OVER_NOISE = 20.0  # it must also gain this chi-square, by the noise before the first echo


def fit_sizes(columns: Floats, signal_m: Floats) -> tuple[Floats, Floats]:
    """Return the sizes, none negative, whose signals best add up to this one; and the rest."""
    if not columns.shape[1]:
        return np.zeros(0), signal_m
    scale = np.maximum(np.linalg.norm(columns, axis=0), 1e-12)
    sizes = nnls(columns / scale, signal_m, maxiter=50 * len(scale))[0] / scale
    return sizes, signal_m - columns @ sizes


def identify_pipe(signatures: Signatures, signal_m: Floats) -> tuple[int, Floats]:
    """Return the pipe whose leaks could explain most of the signal, and what they would leave."""
    left_m = {
        pipe: fit_sizes(signatures.columns[:, signatures.pipe == pipe], signal_m)[1]
        for pipe in np.unique(signatures.pipe).tolist()
    }
    return min(left_m.items(), key=lambda item: float(item[1] @ item[1]))


@dataclass(frozen=True)
class _Match:
    """One pipe's signatures against a signal. Leaks are given as fractions of the pipe."""

    grid: Floats
    columns: Floats
    signal_m: Floats

    def until(self, samples: int, nuisance: Floats) -> "_Match":
        """Return the match of the first samples alone.

        Removing the nuisance from the whole signal has spread later echoes over these samples. The
        nuisance is therefore removed from them again.
        """
        basis = orth(np.column_stack([np.ones(len(nuisance)), nuisance])[:samples], rcond=1e-3)
        columns, signal_m = self.columns[:samples], self.signal_m[:samples]
        return _Match(self.grid, without(basis, columns), without(basis, signal_m))

    def reduced(self) -> "_Match":
        """Return a smaller match, with one row for each place. Its misfits differ by a constant."""
        basis, columns = np.linalg.qr(self.columns)
        return replace(self, columns=columns, signal_m=basis.T @ self.signal_m)

    def sizes(self, fractions: Floats) -> tuple[Floats, Floats]:
        """Return the best sizes of leaks at these places, and the signal that they leave."""
        places = np.arange(len(self.grid))
        distance = np.abs(places[:, None] - np.interp(fractions, self.grid, places))
        return fit_sizes(self.columns @ np.maximum(1 - distance, 0), self.signal_m)

    def misfit(self, fractions: Floats) -> float:
        return float(np.sum(self.sizes(fractions)[1] ** 2))

    def with_best_of(self, candidates: Floats, fractions: Floats) -> Floats:
        """Return the leaks with the one candidate added that fits best."""
        return min((np.append(fractions, other) for other in candidates), key=self.misfit)

    def refitted(self, fractions: Floats) -> Floats:
        """Return the leaks moved, all at once, to where they fit best."""
        if not len(fractions):
            return fractions
        found = least_squares(
            lambda trial: self.sizes(trial)[1], fractions, bounds=(0, 1), ftol=1e-4, max_nfev=20
        )
        return np.asarray(found.x)

    def pruned(self, fractions: Floats, least_gain: float) -> Floats:
        """Return the leaks without those that the others, refitted, can stand in for."""
        while len(fractions):
            fewer = (self.refitted(np.delete(fractions, i)) for i in range(len(fractions)))
            best = min(fewer, key=self.misfit)
            if self.misfit(best) - self.misfit(fractions) > least_gain:
                break
            fractions = best
        return fractions


def search_pipe(
    model: ValveTestModel,
    signatures: Signatures,
    signal_m: Floats,
    pipe: int,
    least_gain: float,
    seed: int,
) -> list[Orifice]:
    """Return the pipe's leaks. Each must lower the sum of squares by `least_gain`."""
    own = signatures[np.flatnonzero(signatures.pipe == pipe)]
    match = _Match(own.fraction, own.columns, signal_m)
    whole = match.reduced()
    low, high = single_path_section(model, pipe)
    echo_s = np.where((own.fraction >= low) & (own.fraction <= high), own.echo_s, np.inf)
    fractions = _single_path(model, match, echo_s, own.removed, _LEAST_FRONT * least_gain)
    if high - low < 1 - 1e-9:
        fractions = _dual_path(
            whole, fractions, (0.0, low) if low else (high, 1.0), least_gain, seed
        )
    fractions = _calibrate_together(whole, fractions, least_gain)
    places = [Place(pipe, fraction) for fraction in fractions.tolist()]
    return list(map(Orifice, places, whole.sizes(fractions)[0].tolist()))


def _single_path(
    model: ValveTestModel, match: _Match, echo_s: Floats, nuisance: Floats, least_gain: float
) -> Floats:
    """Follow the echoes in time. Each front adds a leak, and those before it are refitted."""
    front_s = model.closing_time_s + 4 * BLUR_STEPS * model.step_s
    found, passed_s = np.zeros(0), -np.inf
    if not np.isfinite(echo_s).any():
        return found

    def heard_by(time_s: float) -> _Match:
        steps = int((model.closes_at_s + time_s) / model.laplace.step_s) + 1
        return match.until(steps * len(model.sensor_node), nuisance)

    least_gain = max(least_gain, _FRONT_OVER_NOISE * slow_variance(heard_by(echo_s.min()).signal_m))
    for now_s in np.sort(echo_s[np.isfinite(echo_s)]):
        if now_s < passed_s:
            continue
        heard = heard_by(now_s + front_s)
        if (before := heard.misfit(found)) <= least_gain:
            continue
        near = np.flatnonzero(np.abs(echo_s - now_s) <= front_s)
        trial = heard.with_best_of(match.grid[near], found)
        front_at_s = echo_s[np.searchsorted(match.grid, trial[-1])]
        if front_at_s <= now_s and before - heard.misfit(trial) > least_gain:  # heard in full
            found, passed_s = heard.refitted(trial), front_at_s + front_s
    return found


def _dual_path(
    match: _Match, known: Floats, section: tuple[float, float], least_gain: float, seed: int
) -> Floats:
    """Suppose one leak more at a time, placed by differential evolution on the whole signal."""
    best = known
    for count in range(1, _MOST_DUAL_PATH_LEAKS + 1):
        found = differential_evolution(
            lambda more: match.misfit(np.append(known, more)),
            [section] * count,
            rng=seed,
            maxiter=20,
            polish=False,
        )
        trial = match.refitted(np.append(known, found.x))
        if match.misfit(best) - match.misfit(trial) < least_gain:
            break
        best = trial
    return best


def _calibrate_together(match: _Match, fractions: Floats, least_gain: float) -> Floats:
    """Refit all leaks on the whole signal, add any that were missed, and drop needless ones."""
    fractions = match.refitted(fractions)
    for _ in range(_MOST_CORRECTIONS):
        trial = match.refitted(match.with_best_of(match.grid, fractions))
        if match.misfit(fractions) - match.misfit(trial) < least_gain:
            break
        fractions = trial
    return match.pruned(fractions, least_gain)
