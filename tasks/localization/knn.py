"""The `knn` method: Delgado-Aguiñaga et al.'s classifier, which names the leaking pipe.

The residual r is the measured inflow at each end of the network, less the inflow that the measured
heads would drive without the leak (their eq. 18). Its direction depends on the leak's pipe, and its
size on the leak's rate. So the k simulated leaks at the smallest angle to r vote for their pipes.
"""

import numpy as np
import polars as pl

from leakflow.schemas.frames import instant
from leakflow.schemas.notes import Note, note
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.search import FEWEST_BLOCKS_TO_PLACE
from leakflow.tasks.inference.voting import Estimator, class_shares, estimator_name, fitted_copy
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
# A note warns of a leak below this share of the smallest simulated one. Engineering judgement.
SMALLER_THAN_LEARNT = 0.8


def nearest_neighbours(neighbours: int) -> Estimator:
    """Return the paper's classifier."""
    from sklearn.neighbors import KNeighborsClassifier

    voter: Estimator = KNeighborsClassifier(neighbours, metric="cosine")
    return voter


def named_classes(shares: Floats) -> list[int]:
    """Return the classes that the note names, the likeliest first."""
    return [int(i) for i in np.argsort(-shares, kind="stable")[:_NAMED] if shares[i]]


def vote_note(votes: list[str], neighbours: int, estimator: Estimator | None) -> Note:
    """Return the note that says which classifier voted, and for what."""
    if estimator is None:
        return note("knn_votes", neighbours=neighbours, votes=(*votes,))
    return note("estimator_votes", estimator=estimator_name(estimator), votes=(*votes,))


def _locate(leak: FittedLeak) -> MethodEstimate:
    """Name the pipe, with each pipe's share of the nearest neighbours (eq. 19 and 20)."""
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
    voter = nearest_neighbours(neighbours) if leak.estimator is None else leak.estimator
    classes = pipe_classes(model)
    shares = class_shares(fitted_copy(voter, known, pipes), residual_kg_s, len(classes))
    ranked = named_classes(shares)
    votes = [f"{classes[i].span} ({shares[i]:.0%})" for i in ranked]
    notes = [vote_note(votes, neighbours, leak.estimator)]
    rate_kg_s = float(residual_kg_s.sum())
    if rate_kg_s < SMALLER_THAN_LEARNT * min(LEARNT_LEAK_SHARES) * usual_kg_s:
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
