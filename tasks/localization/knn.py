"""The `knn` method: the pipe whose simulated leaks point the same way as the flow residual."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.estimation.end_flows import is_flowing, needed_sensors, residuals_kg_s
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.localization.locator import FittedLeak, MethodEstimate
from leakflow.tasks.training.classifier import Classifier
from leakflow.tasks.training.scenarios import TRAINING

_METHOD = "knn"
_FEWEST_BLOCKS = 3
_NAMED = 3


@dataclass(frozen=True)
class KnnLocator:
    """A `Locator` over a site's classifiers, one for each baseline."""

    classifiers: Sequence[Classifier]

    def __call__(self, leak: FittedLeak) -> list[MethodEstimate]:
        """Name the pipe, with each pipe's probability in the details."""
        identity = leak.model.site.name, leak.fit.problem.calibration.start_s
        for classifier in self.classifiers:
            if (classifier.site, classifier.baseline_start_s) == identity:
                return [_classify(leak, classifier)]
        return [MethodEstimate(_METHOD, note="No classifier was trained for this baseline.")]


def _classify(leak: FittedLeak, classifier: Classifier) -> MethodEstimate:
    if classifier.skipped:
        return MethodEstimate(_METHOD, note=classifier.skipped)
    model, problem = leak.model, leak.fit.problem
    usual_kg_s = problem.calibration.profile.throughput_kg_s
    rows = leak.steady_rows() & is_flowing(model, leak.fit.linearised.values, usual_kg_s)
    if rows.sum() < _FEWEST_BLOCKS:
        return MethodEstimate(_METHOD, note="It needs steady flow while the leak runs.")
    unread = np.isnan(problem.series.value) & needed_sensors(model)
    if (rows & ~unread.any(axis=1)).sum() < _FEWEST_BLOCKS:
        dead = ", ".join(model.sensor_names[s] for s in np.flatnonzero(unread[rows].any(axis=0)))
        return MethodEstimate(
            _METHOD, note=f"Too few usable readings of {dead} while the leak ran."
        )
    residuals = _residuals_kg_s(leak, rows & ~unread.any(axis=1))
    residuals = residuals[np.isfinite(residuals).all(axis=1)]
    if residuals.sum() <= 0:
        return MethodEstimate(_METHOD, note="No flow is lost in its steady blocks.")

    residual_kg_s = residuals.mean(axis=0)
    shares = classifier.probabilities(residual_kg_s, model.network.pipe_count)
    ranked = [int(pipe) for pipe in np.argsort(-shares, kind="stable")[:_NAMED] if shares[pipe]]
    votes = ", ".join(f"{model.pipe_name(pipe)} ({shares[pipe]:.0%})" for pipe in ranked)
    note = f"Likeliest by the {classifier.neighbours} nearest simulated leaks: {votes}."
    rate_kg_s = float(residual_kg_s.sum())
    if rate_kg_s < 0.8 * min(TRAINING.leak_shares) * usual_kg_s:
        note += " It is smaller than any of them, so the pipe is less sure than that."
    details = {"probability": tuple(shares.tolist())}
    return MethodEstimate(_METHOD, rate_kg_s=rate_kg_s, note=note, details=details, pipe=ranked[0])


def _residuals_kg_s(leak: FittedLeak, rows: Bools) -> Floats:
    """Return the blocks' residuals, against a nominal in which the other leaks run."""
    model, linear = leak.model, leak.fit.linearised
    places, numbers = leak.other_leaks()
    pressure_m = linear.equations.pressure_m[rows, model.network.node_count :][:, numbers]
    leak_m3_s = linear.leak_kg_s[rows][:, numbers] / model.density_kg_m3
    orifices = leak_m3_s / np.sqrt(np.maximum(pressure_m, 1e-9))
    return residuals_kg_s(model, leak.network, linear.values[rows], places, orifices)
