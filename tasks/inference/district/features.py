"""Prepare the inputs of a district's leak classifier, for both training and `knn`.

A district's loggers move together when the demand shifts, so their raw residuals point the same way
for most leaks. The residuals for each kg/s of leak, x, are therefore whitened as z = W^(-1/2) x,
where W is their covariance within the groups of pipes. This is the metric of Fisher's linear
discriminant: it counts a direction by how well that direction tells the groups apart.
"""

from itertools import pairwise

import numpy as np
import polars as pl

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.district.state import PERIOD_EDGES
from leakflow.tasks.model.district.network import DistrictNetwork

_LEAST_VARIANCE = 1e-9  # as a share of the largest; this keeps rounding errors from being whitened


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
