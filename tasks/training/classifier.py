"""Train the k-NN classifier of Delgado-Aguiñaga et al. (section 3) on one baseline."""

from dataclasses import dataclass, field

import numpy as np

from leakflow.tasks.estimation.end_flows import end_nodes
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.estimation.problem import Calibration
from leakflow.tasks.estimation.series import BlockSeries
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.training.scenarios import Scenarios, build_scenarios, operating_points
from leakflow.tasks.training.selection import METRICS, MetricScore, predict, try_metric

_FEWEST_POSITIONS = 8  # enough to fill the folds


@dataclass(frozen=True)
class Classifier:
    """A k-NN model is its labelled residuals and its k. Without them, `skipped` says why."""

    site: str
    baseline_start_s: float
    skipped: str | None = None
    neighbours: int = 0
    residual_kg_s: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    pipe: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    def probabilities(self, residual_kg_s: Floats, pipe_count: int) -> Floats:
        """Return each pipe's share of the residual's nearest neighbours (eq. 19 and 20)."""
        from sklearn.neighbors import KNeighborsClassifier

        model = KNeighborsClassifier(self.neighbours, metric="cosine")
        model.fit(self.residual_kg_s, self.pipe)
        shares = np.zeros(pipe_count)
        shares[model.classes_] = model.predict_proba(residual_kg_s[None])[0]
        return shares


@dataclass(frozen=True)
class Assessment:
    """The data set, and how the classifier and its rivals did on it."""

    scenarios: Scenarios
    predicted: Ints  # for the held-out scenarios, in order
    scores: tuple[MetricScore, ...]  # cosine first


@dataclass(frozen=True)
class Training:
    """What one baseline gave."""

    classifier: Classifier
    assessment: Assessment | None = None


def train_classifier(
    model: PipelineModel, calibration: Calibration, series: BlockSeries, seed: int = 0
) -> Training:
    """Simulate leaks at the operating points of a baseline's record, and learn from them."""
    identity = model.site.name, calibration.start_s
    if reason := why_unsuited(model):
        return Training(Classifier(*identity, reason))
    if not len(points := operating_points(model, calibration, series)):
        reason = "The baseline has no time with flow in which every end's pressure was read."
        return Training(Classifier(*identity, reason))
    scenarios = build_scenarios(model, calibration, points, seed)
    training, held_out = scenarios[~scenarios.is_held_out], scenarios[scenarios.is_held_out]
    if len(np.unique(training.pipe + training.fraction)) < _FEWEST_POSITIONS:
        reason = "By the readings the pipes are not under pressure; check elevations and units."
        return Training(Classifier(*identity, reason))
    scores = tuple(try_metric(metric, training, held_out, seed) for metric in METRICS)
    neighbours = scores[0].neighbours
    return Training(
        Classifier(*identity, None, neighbours, training.residual_kg_s, training.pipe),
        Assessment(scenarios, predict("cosine", neighbours, training, held_out), scores),
    )


def why_unsuited(model: PipelineModel) -> str | None:
    if model.site.is_gas:
        return "It is for liquids."
    if model.network.pipe_count == 1:
        return "The site has one pipe, so there is none to choose between."
    if len(end_nodes(model)) < 2:
        return "It needs both a flow meter and a pressure sensor or fixed head at two nodes."
    return None
