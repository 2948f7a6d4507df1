"""The `knn` method for a district: name the groups of pipes whose simulated leaks look the same.

Detection measures how a loss changed each logger's residual in each period of the day. The k
simulated leaks at the smallest angle to that change vote for their groups of pipes. The angle is
taken after the whitening of `inference/district/features.py`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.frames import instant
from leakflow.schemas.notes import note
from leakflow.schemas.stages import Baseline, Classifier
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.features import (
    feature_names,
    group_numbers,
    unit_residuals,
    whitening_within,
)
from leakflow.tasks.inference.district.state import Loss, district_calibrations
from leakflow.tasks.inference.voting import Estimator, class_shares, fitted_copy
from leakflow.tasks.localization.knn import (
    SMALLER_THAN_LEARNT,
    named_classes,
    nearest_neighbours,
    vote_note,
)
from leakflow.tasks.localization.locator import MethodEstimate, abstain
from leakflow.tasks.model.classifier_inputs import why_no_district_classifier
from leakflow.tasks.model.district.layout import District
from leakflow.tasks.model.district.network import build_district_network

_FEWEST_FEATURES = 2  # a single residual has no direction


@dataclass(frozen=True)
class DistrictVoter:
    """Classifies a district's losses. Losses with the same loggers in service share one fit."""

    district: District
    baseline: Baseline
    classifier: Classifier | None
    estimator: Estimator | None
    _fits: dict[tuple[object, ...], tuple[Floats, Any]] = field(default_factory=dict)

    @cached_property
    def _starts_s(self) -> list[float]:
        return [one.start_s for one in district_calibrations(self.baseline)]

    @cached_property
    def _features(self) -> list[str]:
        model = build_district_network(self.district)
        return feature_names(model) if model else []

    def estimate(self, loss: Loss, by_fit: MethodEstimate) -> MethodEstimate:
        """Return the vote on a loss. A change that `fit` cannot place is too faint for it too."""
        if reason := why_no_district_classifier(self.district):
            return MethodEstimate(why_unplaced=(reason,))
        if loss.fit is None or by_fit.likelihood is None:
            return MethodEstimate(why_unplaced=by_fit.why_unplaced)
        start_s = max(
            at_s for at_s in self._starts_s if at_s <= max(loss.onset_s, self._starts_s[0])
        )
        section = self.district.sections[loss.section]
        own = pl.col("baseline_start") == instant(start_s)
        own &= pl.col("section").eq_missing(section.name)
        if (
            self.classifier is None
            or (trained := self.classifier.classifiers.filter(own)).is_empty()
        ):
            return abstain("no_classifier")
        data = self.classifier.training_set.filter(own, held_out=False)
        if (neighbours := trained["neighbours"].item()) is None:
            return abstain("one_group" if len(data) else "no_logged_baseline")
        measured = dict(zip(self._features, loss.fit.change.ravel().tolist(), strict=True))
        change = np.array([measured.get(name, np.nan) for name in data["features"][0]])
        if (is_read := np.isfinite(change)).sum() < _FEWEST_FEATURES:
            return abstain("unplaced_loggers_out")

        groups, labels = group_numbers(data)
        if (key := (start_s, loss.section, is_read.tobytes())) not in self._fits:
            known = unit_residuals(data)[:, is_read]
            whitening = whitening_within(known, labels)
            voter = nearest_neighbours(neighbours) if self.estimator is None else self.estimator
            self._fits[key] = whitening, fitted_copy(voter, known @ whitening, labels)
        whitening, fitted = self._fits[key]
        shares = class_shares(fitted, change[is_read] @ whitening, len(groups))

        group_of = dict(zip(data["pipe"], labels.tolist(), strict=True))
        of_pipe = np.array([group_of[pipe] for pipe in section.site.pipes])
        counts, ranked = np.bincount(of_pipe), named_classes(shares)
        votes = [
            f"the {counts[i]} pipes around " * bool(counts[i] > 1)
            + f"{groups[i]} ({shares[i]:.0%})"
            for i in ranked
        ]
        notes = [vote_note(votes, neighbours, self.estimator)]
        if 0 < loss.rate_kg_s < SMALLER_THAN_LEARNT * data["rate_kg_s"].to_numpy().min():
            notes.append(note("knn_smaller_than_learnt"))
        details = {"probability": tuple((shares / counts)[of_pipe].tolist())}
        return MethodEstimate(notes=(*notes,), details=details, pipe=groups[ranked[0]])
