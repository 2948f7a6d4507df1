"""Kim's search of one pipe: identify it, then its single-path and its dual-path section."""

import numpy as np
from scipy.optimize import differential_evolution, nnls

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.transient.bench import BLUR_STEPS, Bench, Hole
from leakflow.tasks.transient.paths import single_path_section
from leakflow.tasks.transient.signatures import Signatures

_MOST_DUAL_PATH_LEAKS = 4


def fit_sizes(columns: Floats, signal_m: Floats) -> tuple[Floats, Floats]:
    """Return the orifices, none negative, whose signals best add up to this one; and the rest."""
    if not columns.shape[1]:
        return np.zeros(0), signal_m
    scale = np.maximum(np.linalg.norm(columns, axis=0), 1e-12)
    orifices = nnls(columns / scale, signal_m, maxiter=50 * len(scale))[0] / scale
    return orifices, signal_m - columns @ orifices


def identify_pipe(signatures: Signatures, signal_m: Floats) -> tuple[int, Floats]:
    """Return the pipe whose leaks could explain most of the signal, and what they would leave."""
    left_m = {
        pipe: fit_sizes(signatures.columns[:, signatures.pipe == pipe], signal_m)[1]
        for pipe in np.unique(signatures.pipe).tolist()
    }
    return min(left_m.items(), key=lambda item: float(item[1] @ item[1]))


def search_pipe(
    bench: Bench, signatures: Signatures, signal_m: Floats, pipe: int, worth: float, seed: int
) -> list[Hole]:
    """Return the pipe's leaks. Each must lower the sum of squares by `worth`."""
    own = signatures[np.flatnonzero(signatures.pipe == pipe)]
    low, high = single_path_section(bench, pipe)
    single = own[np.flatnonzero((own.fraction >= low) & (own.fraction <= high))]
    places = _single_path(bench, single, signal_m, worth)
    if high - low < 1 - 1e-9:
        dual = (high, 1.0) if low == 0 else (0.0, low)
        places += _dual_path(own, signal_m, places, dual, worth, seed)
    orifices, _ = fit_sizes(_columns(own, places, len(signal_m)), signal_m)
    return [Hole(place, size) for place, size in zip(places, orifices, strict=True) if size > 0]


def _columns(signatures: Signatures, places: list[Place], samples: int) -> Floats:
    return np.array([signatures.at(place) for place in places]).reshape(-1, samples).T


def _single_path(bench: Bench, section: Signatures, signal_m: Floats, worth: float) -> list[Place]:
    """Follow the echoes in time: fit each front by itself, take its leak away, and go on."""
    order, laplace = np.argsort(section.echo_s), bench.laplace
    front_s = bench.closing_time_s + 4 * BLUR_STEPS * bench.step_s
    time_s = np.repeat(laplace.step_s * np.arange(laplace.count), len(bench.sensor_node))
    found: list[int] = []
    passed_s = -np.inf
    for index in order.tolist():
        if (echo_s := section.echo_s[index]) < passed_s:
            continue
        heard = time_s <= bench.closes_at_s + echo_s + 2 * front_s
        near = order[
            (section.echo_s[order] >= echo_s) & (section.echo_s[order] <= echo_s + 1.5 * front_s)
        ]

        def misfit(extra: list[int], heard: Bools = heard) -> float:
            columns = section.columns[:, found + extra][heard]
            _, left_m = fit_sizes(
                columns - columns.mean(axis=0), signal_m[heard] - signal_m[heard].mean()
            )
            return float(left_m @ left_m)

        before = misfit([])
        if (
            before > worth
            and (after := [misfit([other]) for other in near.tolist()])
            and before - min(after) > worth
        ):
            best = int(near[np.argmin(after)])
            if section.echo_s[best] <= echo_s + 0.5 * front_s:  # its whole front has been heard
                found.append(best)
                passed_s = section.echo_s[best] + 0.5 * front_s
    return [section.place(index) for index in found]


def _dual_path(
    own: Signatures,
    signal_m: Floats,
    known: list[Place],
    section: tuple[float, float],
    worth: float,
    seed: int,
) -> list[Place]:
    """Suppose one leak more at a time, placed by differential evolution on the whole signal."""
    pipe = int(own.pipe[0])
    basis, small = np.linalg.qr(own.columns)  # the search then works on a few dozen numbers
    reduced = Signatures(own.pipe, own.fraction, own.echo_s, own.root_pressure, small)
    signal = basis.T @ signal_m

    def misfit(fractions: Floats) -> float:
        places = known + [Place(pipe, fraction) for fraction in fractions.tolist()]
        _, left = fit_sizes(_columns(reduced, places, len(signal)), signal)
        return float(left @ left)

    best, least = np.zeros(0), misfit(np.zeros(0))
    for count in range(1, _MOST_DUAL_PATH_LEAKS + 1):
        found = differential_evolution(
            misfit, [section] * count, rng=seed, maxiter=40, polish=False
        )
        if least - found.fun < worth:
            break
        best, least = found.x, found.fun
    return [Place(pipe, fraction) for fraction in best.tolist()]
