"""The `knn` method: the pipe whose simulated leaks point the same way as the flow residual."""

import numpy as np
import polars as pl

from leakflow.schemas.frames import instant
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.localization.locator import FittedLeak, Locator, MethodEstimate
from leakflow.tasks.model.end_flows import (
    LEARNT_LEAK_SHARES,
    is_flowing,
    needed_sensors,
    residuals_kg_s,
)
from leakflow.tasks.model.pipe_classes import labelled_residuals, why_no_classifier

_FEWEST_BLOCKS = 3
_NAMED = 3


def _locate(leak: FittedLeak) -> MethodEstimate:
    """Name the pipe, with each pipe's share of the nearest neighbours (eq. 19 and 20)."""
    from sklearn.neighbors import KNeighborsClassifier

    model, problem = leak.model, leak.fit.problem
    own = pl.col("baseline_start") == instant(problem.calibration.start_s)
    own &= pl.col("section").eq_missing(model.section)
    if leak.classifier is None or (trained := leak.classifier.classifiers.filter(own)).is_empty():
        return MethodEstimate(note="No classifier was trained for this baseline.")
    if (neighbours := trained["neighbours"].item()) is None:
        return MethodEstimate(note=trained["note"].item())
    usual_kg_s = problem.calibration.profile.throughput_kg_s
    rows = leak.steady_rows() & is_flowing(model, leak.fit.linearised.values, usual_kg_s)
    if rows.sum() < _FEWEST_BLOCKS:
        return MethodEstimate(note="It needs steady flow while the leak runs.")
    unread = np.isnan(problem.series.value) & needed_sensors(model)
    if (rows & ~unread.any(axis=1)).sum() < _FEWEST_BLOCKS:
        dead = ", ".join(model.sensors.name[s] for s in np.flatnonzero(unread[rows].any(axis=0)))
        return MethodEstimate(note=f"Too few usable readings of {dead} while the leak ran.")
    residuals = _residuals_kg_s(leak, rows & ~unread.any(axis=1))
    residuals = residuals[np.isfinite(residuals).all(axis=1)]
    if residuals.sum() <= 0:
        return MethodEstimate(note="No flow is lost in its steady blocks.")

    residual_kg_s = residuals.mean(axis=0)
    pipes, known = labelled_residuals(
        leak.classifier.training_set.filter(own, held_out=False), model
    )
    voters = KNeighborsClassifier(neighbours, metric="cosine").fit(known, pipes)
    shares = np.zeros(len(model.site.pipes))
    shares[voters.classes_] = voters.predict_proba(residual_kg_s[None])[0]
    ranked = [int(pipe) for pipe in np.argsort(-shares, kind="stable")[:_NAMED] if shares[pipe]]
    votes = ", ".join(f"{model.pipe_name(pipe)} ({shares[pipe]:.0%})" for pipe in ranked)
    note = f"Likeliest by the {neighbours} nearest simulated leaks: {votes}."
    rate_kg_s = float(residual_kg_s.sum())
    if rate_kg_s < 0.8 * min(LEARNT_LEAK_SHARES) * usual_kg_s:
        note += " It is smaller than any of them, so the pipe is less sure than that."
    details = {"probability": tuple(shares.tolist())}
    return MethodEstimate(rate_kg_s=rate_kg_s, note=note, details=details, pipe=ranked[0])


def _residuals_kg_s(leak: FittedLeak, rows: Bools) -> Floats:
    """Return the blocks' residuals, against a nominal in which the other leaks run."""
    model, linear = leak.model, leak.fit.linearised
    places, numbers = leak.other_leaks()
    pressure_m = linear.equations.pressure_m[rows, model.network.node_count :][:, numbers]
    leak_m3_s = linear.leak_kg_s[rows][:, numbers] / model.density_kg_m3
    orifices = leak_m3_s / np.sqrt(np.maximum(pressure_m, 1e-9))
    return residuals_kg_s(model, leak.network, linear.values[rows], places, orifices)


KNN = Locator("knn", "liquid", why_no_classifier, _locate)
