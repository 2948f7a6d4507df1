"""Choose the number of leaks and their pipes.

Kim's search proposes leaks in one pipe; a sparse fit over every pipe proposes others. The nonlinear
model refines each proposal. A leak stays only if it lowers chi-square by `WORTH_A_LEAK`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import orth

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.transient.fitting import Target, TraceFit, fit_trace, slow_variance
from leakflow.tasks.transient.kim import fit_sizes, identify_pipe, search_pipe
from leakflow.tasks.transient.model import Orifice
from leakflow.tasks.transient.signatures import Signatures

# Schwarz's criterion is 16 for two unknowns and a few thousand samples; the rest is for searching.
WORTH_A_LEAK = 30.0
# The remaining constants are engineering judgement.
_WORTH_A_TRIAL = WORTH_A_LEAK / 3  # for a proposal, which the nonlinear fit then checks
LEAST_SHARE = 0.003  # the smallest leak that is reported, as a share of the flow that is stopped
_HINT_SHARE = 0.1  # the search goes on while some place shows this share of a leak's gain and size
_MOST_LEAKS = 12
_ROUNDS = 6  # in each, the explanation may be replaced by a better one
_SAME_LEAK_PLACES = 3  # places of a sparse fit that are this near to each other are one leak
_SAME_FRACTION = 0.02  # leaks within this share of a pipe's length are at the same place
_ONE_PIPE_VARIANCE = 3  # one pipe is searched if it leaves under this multiple of what all leave


def find_orifices(target: Target, signatures: Signatures, sound: TraceFit, seed: int) -> TraceFit:
    """Return the best explanation, which may be the one without leaks."""
    best = sound
    for _ in range(_ROUNDS):
        trials = (
            _refine(target, best, orifices)
            for orifices in _proposals(target, signatures, best, seed)
        )
        if (better := next((trial for trial in trials if _is_better(trial, best)), None)) is None:
            break
        best = better
    return best


def _proposals(
    target: Target, signatures: Signatures, fit: TraceFit, seed: int
) -> Iterator[list[Orifice]]:
    """Yield sets of leaks that may explain the trace better, while anything is left to explain."""
    least = _least_m3_s(target) / np.maximum(signatures.root_pressure, 1e-9)
    added, gain = best_addition(fit, signatures)
    if (
        gain := gain * (added > _HINT_SHARE * least)
    ).max() < _HINT_SHARE * WORTH_A_LEAK * fit.variance:
        return
    seen = signatures.without(fit.nuisance)
    signal_m = fit.residual_m + sum(seen.at(place) * size for place, size in fit.orifices)
    sizes, anywhere_m = fit_sizes(seen.columns, signal_m)
    variance = max(slow_variance(anywhere_m), fit.least_variance)
    if not fit.orifices:
        pipe, left_m = identify_pipe(seen, signal_m)
        if slow_variance(left_m) < _ONE_PIPE_VARIANCE * variance:
            yield search_pipe(target.model, seen, signal_m, pipe, _WORTH_A_TRIAL * variance, seed)
    large = [orifice for orifice in _gather(seen, sizes) if orifice.orifice_m2_5_s > least.min()]
    if not _is_same(sparse := _simplify(large, seen, signal_m, variance), fit.orifices):
        yield sparse
    if (gain := gain * (added > least)).max() > _WORTH_A_TRIAL * fit.variance:
        yield [
            *fit.orifices,
            Orifice(signatures.place(int(gain.argmax())), float(added[gain.argmax()])),
        ]


def _least_m3_s(target: Target) -> float:
    return LEAST_SHARE * target.model.stopped_m3_s


def _is_same(orifices: Sequence[Orifice], others: Sequence[Orifice]) -> bool:
    return len(orifices) == len(others) and all(
        a.place.pipe == b.place.pipe and abs(a.place.fraction - b.place.fraction) < _SAME_FRACTION
        for a, b in zip(sorted(orifices), sorted(others), strict=True)
    )


def best_addition(
    fit: TraceFit, signatures: Signatures, leaving: int | None = None
) -> tuple[Floats, Floats]:
    """Return, by place, the size of one more leak and the fall in misfit that it would bring.

    With `leaving`, the leak would take the place of that orifice.
    """
    staying = [index for index in range(len(fit.orifices)) if index != leaving]
    slopes = fit.by_orifice[:, staying].reshape(len(fit.residual_m), -1)
    directions = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-30)
    basis = orth(np.hstack([fit.nuisance, directions]))
    columns, signal_m = signatures.without(basis).columns, fit.residual_m
    if leaving is not None:
        place, coefficient = fit.orifices[leaving]
        signal_m = signal_m + signatures.at(place) * coefficient
    score = np.maximum(signal_m @ columns, 0.0)
    sizes = score / np.maximum((columns**2).sum(axis=0), 1e-30)
    return sizes, sizes * score


def _is_better(trial: TraceFit, best: TraceFit) -> bool:
    """Return whether a trial lowers chi-square by more than its further leaks cost."""
    more = len(trial.orifices) - len(best.orifices)
    fall = (best.misfit - trial.misfit) / min(trial.variance, best.variance)
    return fall > WORTH_A_LEAK * more + 1


def _gather(signatures: Signatures, sizes: Floats) -> list[Orifice]:
    """Join neighbouring places of a sparse fit into leaks."""
    used = np.flatnonzero(sizes)
    apart = (np.diff(used) > _SAME_LEAK_PLACES) | (np.diff(signatures.pipe[used]) != 0)
    orifices = []
    for group in filter(len, np.split(used, np.flatnonzero(apart) + 1)):
        centre = float(np.average(signatures.fraction[group], weights=sizes[group]))
        place = Place(int(signatures.pipe[group[0]]), centre)
        orifices.append(Orifice(place, float(sizes[group].sum())))
    return orifices


def _simplify(
    orifices: Sequence[Orifice], signatures: Signatures, signal_m: Floats, variance: float
) -> list[Orifice]:
    """Drop, by the linear model, the leaks that the others can stand in for."""
    places = [orifice.place for orifice in orifices]
    while places:
        columns = np.transpose([signatures.at(place) for place in places])
        sizes, left_m = fit_sizes(columns, signal_m)
        loss = _loss_without(columns[:, :, None], sizes)
        enough = _WORTH_A_TRIAL * max(variance, slow_variance(left_m))
        if len(places) <= _MOST_LEAKS and loss.min() > enough:
            return list(map(Orifice, places, sizes.tolist()))
        del places[int(loss.argmin())]
    return []


def orifice_covariance(by_orifice: Floats) -> Floats:
    """Return the variances [orifice, unknown] of the unknowns, for errors of unit variance."""
    slopes = by_orifice.reshape(len(by_orifice), -1)
    scale = np.maximum(np.linalg.norm(slopes, axis=0), 1e-30)
    information = (slopes / scale).T @ (slopes / scale) + 1e-10 * np.eye(len(scale))
    variances: Floats = np.diag(np.linalg.inv(information)) / scale**2
    return variances.reshape(by_orifice.shape[1:])


def _loss_without(by_orifice: Floats, sizes: Floats) -> Floats:
    """Return, for each leak, how much the misfit would rise without it, by the linear model."""
    return sizes**2 / orifice_covariance(by_orifice)[:, -1]


def _refine(target: Target, start: TraceFit, orifices: Sequence[Orifice]) -> TraceFit:
    """Calibrate all leaks at once, dropping one by one those that gain too little."""
    model, least_m3_s = target.model, _least_m3_s(target)
    while True:
        fit = fit_trace(target, start.tuning, orifices)
        if not fit.orifices:
            return fit
        sizes = np.array([orifice.orifice_m2_5_s for orifice in fit.orifices])
        worth = _loss_without(fit.by_orifice, sizes) / fit.variance
        worth *= model.steady(fit.orifices).leak_m3_s[0, -len(sizes) :] > least_m3_s
        if worth.min() > WORTH_A_LEAK:
            return fit
        dropped = {int(worth.argmin()), *np.flatnonzero(worth == 0).tolist()}
        orifices = [orifice for index, orifice in enumerate(fit.orifices) if index not in dropped]
        start = fit
