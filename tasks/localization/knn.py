"""The `knn` method: Delgado-Aguiñaga et al.'s classifier, which names the leaking pipe.

The residual r is the measured inflow at each end of the network, less the inflow that the measured
heads would drive without the leak (their eq. 18). Its direction depends on the leak's pipe, and its
size on the leak's rate. So the k simulated leaks at the smallest angle to r vote for their pipes.
"""

import numpy as np
import polars as pl

from leakflow.schemas.frames import instant
from leakflow.schemas.notes import note
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.search import FEWEST_BLOCKS_TO_PLACE
from leakflow.tasks.localization.fitted_leak import FittedLeak
from leakflow.tasks.localization.locator import MethodEstimate, abstain, second_opinion
from leakflow.tasks.model.classifier_inputs import labelled_residuals, why_no_classifier
from leakflow.tasks.model.end_flows import (
    LEARNT_LEAK_SHARES,
    is_flowing,
    needed_sensors,
    residuals_kg_s,
)
from leakflow.tasks.model.pipe_classes import pipe_classes

_NAMED = 3  # pipes in the note


def _locate(leak: FittedLeak) -> MethodEstimate:
    """Name the pipe, with each pipe's share of the nearest neighbours (eq. 19 and 20)."""
    from sklearn.neighbors import KNeighborsClassifier

    model, problem = leak.model, leak.fit.problem
    own = pl.col("baseline_start") == instant(problem.calibration.start_s)
    own &= pl.col("section").eq_missing(model.section)
    if leak.classifier is None or (trained := leak.classifier.classifiers.filter(own)).is_empty():
        return abstain("no_classifier")
    if (neighbours := trained["neighbours"].item()) is None:
        return abstain("no_simulated_leaks")
    usual_kg_s = problem.calibration.profile.throughput_kg_s
    rows = leak.steady_rows() & is_flowing(model, leak.fit.linearised.values, usual_kg_s)
    if rows.sum() < FEWEST_BLOCKS_TO_PLACE:
        return abstain("needs_steady_flow")
    unread = np.isnan(problem.series.value) & needed_sensors(model)
    if (rows & ~unread.any(axis=1)).sum() < FEWEST_BLOCKS_TO_PLACE:
        dead = np.flatnonzero(unread[rows].any(axis=0))
        return abstain("too_few_readings", sensors=tuple(model.sensors.name[s] for s in dead))
    residuals = _residuals_kg_s(leak, rows & ~unread.any(axis=1))
    residuals = residuals[np.isfinite(residuals).all(axis=1)]
    if residuals.sum() <= 0:
        return abstain("no_steady_loss")

    residual_kg_s = residuals.mean(axis=0)
    pipes, known = labelled_residuals(
        leak.classifier.training_set.filter(own, held_out=False), model
    )
    voters = KNeighborsClassifier(neighbours, metric="cosine").fit(known, pipes)
    classes = pipe_classes(model)
    shares = np.zeros(len(classes))
    shares[voters.classes_] = voters.predict_proba(residual_kg_s[None])[0]
    ranked = [int(i) for i in np.argsort(-shares, kind="stable")[:_NAMED] if shares[i]]
    notes = [
        note(
            "knn_votes",
            neighbours=neighbours,
            votes=tuple(f"{classes[i].span} ({shares[i]:.0%})" for i in ranked),
        )
    ]
    rate_kg_s = float(residual_kg_s.sum())
    if rate_kg_s < 0.8 * min(LEARNT_LEAK_SHARES) * usual_kg_s:
        notes.append(note("knn_smaller_than_learnt"))
    by_pipe = {
        p: share / len(one.pipes)
        for one, share in zip(classes, shares.tolist(), strict=True)
        for p in one.pipes
    }
    details = {"probability": tuple(by_pipe[pipe] for pipe in leak.pipe_order if pipe in by_pipe)}
    return MethodEstimate(None, rate_kg_s, (*notes,), details, classes[ranked[0]].name)


def _residuals_kg_s(leak: FittedLeak, rows: Bools) -> Floats:
    """Return the blocks' residuals, against a nominal in which the other leaks run."""
    model, linear = leak.model, leak.fit.linearised
    places, numbers = leak.other_leaks()
    pressure_m = linear.equations.pressure_m[rows, model.network.node_count :][:, numbers]
    leak_m3_s = linear.leak_kg_s[rows][:, numbers] / model.density_kg_m3
    orifices = leak_m3_s / np.sqrt(np.maximum(pressure_m, 1e-9))
    return residuals_kg_s(model, leak.network, linear.values[rows], places, orifices)


KNN = second_opinion("knn", "liquid", why_no_classifier, _locate)
