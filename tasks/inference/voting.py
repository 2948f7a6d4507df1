"""Prepare a leak classifier's inputs, and read its probabilities, for both training and `knn`.

A district's loggers move together when the demand shifts, so their raw residuals point the same way
for most leaks. The residuals for each kg/s of leak, x, are therefore whitened as z = W^(-1/2) x,
where W is their covariance within the groups of pipes. This is the metric of Fisher's linear
discriminant: it counts a direction by how well that direction tells the groups apart.
"""

from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import polars as pl

from leakflow.schemas.errors import InputError
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.district.state import PERIOD_EDGES
from leakflow.tasks.model.district.network import DistrictNetwork

_LEAST_VARIANCE = 1e-9  # as a share of the largest; this keeps rounding errors from being whitened


class Estimator(Protocol):
    """A scikit-learn classifier, or a pipeline that ends in one."""

    def fit(self, inputs: Any, labels: Any, /) -> Any: ...

    def predict(self, inputs: Any, /) -> Any: ...


def estimator_name(estimator: Estimator) -> str:
    """Return the name of a classifier's class. Raise InputError if it is not a classifier."""
    from sklearn.base import BaseEstimator, is_classifier
    from sklearn.pipeline import Pipeline

    if not (isinstance(estimator, BaseEstimator) and is_classifier(estimator)):
        raise InputError(
            f"estimator: {estimator!r} is not a scikit-learn classifier; "
            "give an instance of one, such as RandomForestClassifier()"
        )
    return type(estimator[-1] if isinstance(estimator, Pipeline) else estimator).__name__


def fitted_copy(estimator: Estimator, inputs: Floats, labels: Ints) -> Any:
    """Return a copy of the estimator that has learnt the directions of the inputs [row, input]."""
    from sklearn.base import clone

    return clone(estimator).fit(directions(inputs), labels)


def class_shares(fitted: Any, inputs: Floats, class_count: int) -> Floats:
    """Return each class's probability for one leak. A classifier without any gives 0 or 1."""
    shares, asked = np.zeros(class_count), directions(inputs[None])
    if hasattr(fitted, "predict_proba"):
        shares[fitted.classes_] = fitted.predict_proba(asked)[0]
    else:
        shares[fitted.predict(asked)[0]] = 1.0
    return shares


def directions(inputs: Floats) -> Floats:
    """Return each row scaled to a length of one, which removes the leak's size."""
    return np.asarray(inputs / np.linalg.norm(inputs, axis=1, keepdims=True).clip(1e-300))


def feature_names(model: DistrictNetwork) -> list[str]:
    """Return a name for each output in each period of the day, such as `P1_00_06h_m`."""
    district = model.district
    return [
        f"{district.sensors.name[sensor]}_{24 * start:02.0f}_{24 * end:02.0f}h_"
        + ("m" if output < len(district.gauges) else "kg_s")
        for start, end in pairwise(PERIOD_EDGES)
        for output, sensor in enumerate(model.output_sensors.tolist())
    ]


def unit_residuals(training_set: pl.DataFrame) -> Floats:
    """Return a district's simulated residuals [leak, feature], for each kg/s of the leak."""
    residuals = training_set["residuals"].list.to_array(len(training_set["features"][0]))
    return np.asarray(residuals.to_numpy() / training_set["rate_kg_s"].to_numpy()[:, None])


def group_numbers(training_set: pl.DataFrame) -> tuple[list[str], Ints]:
    """Return the names of the groups in order, and the index of each row's group."""
    groups = training_set["group"]
    return groups.unique().sort().to_list(), groups.rank("dense").cast(pl.Int64).to_numpy() - 1


def whitening_within(inputs: Floats, labels: Ints) -> Floats:
    """Return the matrix that whitens the scatter of inputs [row, input] about their groups."""
    means = np.zeros((labels.max() + 1, inputs.shape[1]))
    np.add.at(means, labels, inputs)
    scatter = inputs - (means / np.bincount(labels).clip(1)[:, None])[labels]
    return whitening_of(scatter.T @ scatter / len(scatter))


def whitening_of(covariance: Floats) -> Floats:
    """Return the inverse square root of a covariance."""
    variances, axes = np.linalg.eigh(covariance)
    least = _LEAST_VARIANCE * variances.max() + 1e-300
    return np.asarray(axes / np.sqrt(np.maximum(variances, least)) @ axes.T)
