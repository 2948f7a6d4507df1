"""Choose k for each distance metric, and judge it on held-out positions."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads `scipy.spatial` only when it is used

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.voting import directions
from leakflow.tasks.training.scenarios import Scenarios

NEIGHBOUR_COUNTS = (5, 9, 15, 25, 41)  # fewer would make probabilities all or nothing
# Each metric is a Minkowski distance of this power, once `_embedded` has mapped the residuals.
_POWERS = {
    "cosine": 2.0,
    "euclidean": 2.0,
    "manhattan": 1.0,
    "chebyshev": np.inf,
    "minkowski": 3.0,
    "mahalanobis": 2.0,
}
METRICS = tuple(_POWERS)
_FOLDS = 4
# With more inputs, a tree is slower than comparing all pairs. The limit is scikit-learn's.
_MOST_TREE_INPUTS = 15
_FEWEST_QUERIES, _MOST_QUERIES = 100, 800
_WORK = 1e8  # the queries times the stored numbers; a large network is judged on fewer queries


@dataclass(frozen=True)
class MetricScore:
    """How one metric did, at its best k. Accuracies are over all sizes and noise levels."""

    metric: str
    neighbours: int
    cross_validated: float
    held_out: float


def try_metric(
    metric: str,
    training: Scenarios,
    held_out: Scenarios,
    seed: int,
    fewest_queries: int = _FEWEST_QUERIES,
    counts: tuple[int, ...] = NEIGHBOUR_COUNTS,
) -> MetricScore:
    """Cross-validate k with each position wholly in one fold; all metrics get the same queries."""
    rng = np.random.default_rng(seed)
    queries = int(np.clip(_WORK / training.residual_kg_s.size, fewest_queries, _MOST_QUERIES))
    positions = np.unique(training.pipe + training.fraction, return_inverse=True)[1]
    folds = rng.permutation(positions.max() + 1)[positions] % _FOLDS
    right = []
    for fold in range(_FOLDS):
        kept, left_out = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        asked = training[rng.permutation(left_out)[: queries // _FOLDS]]
        nearest = _nearest_pipes(metric, training[kept], asked, max(counts))
        right.append([_majority(nearest[:, :k]) == asked.pipe for k in counts])
    accuracy = np.hstack(right).mean(axis=1)
    best = len(accuracy) - 1 - int(accuracy[::-1].argmax())  # on a tie, the smoother vote
    asked = held_out[rng.permutation(len(held_out))[:queries]]
    found = predict(metric, counts[best], training, asked)
    return MetricScore(
        metric, counts[best], float(accuracy[best]), float(np.mean(found == asked.pipe))
    )


def predict(metric: str, neighbours: int, training: Scenarios, asked: Scenarios) -> Ints:
    """Return the pipe that wins the vote, for each scenario asked about."""
    return _majority(_nearest_pipes(metric, training, asked, neighbours))


def _nearest_pipes(metric: str, training: Scenarios, asked: Scenarios, count: int) -> Ints:
    known, queries = _embedded(metric, training.residual_kg_s, asked.residual_kg_s)
    count, power = min(count, len(known)), _POWERS[metric]
    if known.shape[1] <= _MOST_TREE_INPUTS:
        # SciPy's tree spares a run the import of scikit-learn, which takes longer than training.
        _, nearest = scipy.spatial.KDTree(known).query(queries, [*range(1, count + 1)], p=power)
    else:
        from sklearn.neighbors import NearestNeighbors

        _, nearest = NearestNeighbors(n_neighbors=count, p=power).fit(known).kneighbors(queries)
    pipes: Ints = training.pipe[nearest]
    return pipes


def _embedded(metric: str, known: Floats, queries: Floats) -> list[Floats]:
    """Map the residuals so that the metric becomes a Minkowski distance, which a tree can search.

    On the unit sphere, the Euclidean distance ranks the neighbours as the cosine distance does.
    """
    if metric == "cosine":
        return [directions(known), directions(queries)]
    if metric == "mahalanobis":
        variances, axes = np.linalg.eigh(np.cov(known.T))
        whitening = axes / np.sqrt(np.maximum(variances, 1e-12 * variances.max()))
        return [known @ whitening, queries @ whitening]
    return [known, queries]


def _majority(pipes: Ints) -> Ints:
    votes = np.zeros((len(pipes), pipes.max() + 1), np.int64)
    np.add.at(votes, (np.arange(len(pipes))[:, None], pipes), 1)
    winner: Ints = votes.argmax(axis=1)
    return winner
