"""Fit a leak classifier, and read its probabilities, for both training and `knn`."""

from typing import Any, Protocol

import numpy as np

from leakflow.schemas.errors import InputError
from leakflow.tasks.hydraulics.numerics import Floats, Ints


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
