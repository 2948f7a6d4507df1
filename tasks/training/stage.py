"""The stages `simulate_training_set` and `train_knn`. See docs/classifier.md."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import partial
from itertools import product
from typing import get_args

import dataframely as dy
import numpy as np
import polars as pl

from leakflow.schemas.frames import CONFUSABLE_SHARE, TrainingSet, conformed, instant
from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Baseline, Classifier
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.district.features import (
    group_numbers,
    unit_residuals,
    whitening_within,
)
from leakflow.tasks.inference.district.state import district_calibrations
from leakflow.tasks.inference.problem import calibrations_of
from leakflow.tasks.inference.voting import Estimator, directions, estimator_name, fitted_copy
from leakflow.tasks.model.classifier_inputs import (
    labelled_residuals,
    why_no_classifier,
    why_no_district_classifier,
)
from leakflow.tasks.model.district.layout import District, build_district
from leakflow.tasks.model.end_flows import end_nodes
from leakflow.tasks.model.pipe_classes import pipe_classes
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sections import section_models
from leakflow.tasks.model.series import build_series
from leakflow.tasks.training.district import simulate_district_leaks
from leakflow.tasks.training.scenarios import Scenarios, build_scenarios, operating_points
from leakflow.tasks.training.selection import METRICS, MetricScore, predict, try_metric
from leakflow.tasks.wording.notes import word_notes

_FEWEST_POSITIONS = 8  # enough to fill the folds
# A district has too many features for a search tree. Only these distances are matrix products.
_DISTRICT_METRICS = ("cosine", "euclidean")
# A district is judged on a sample of its held-out leaks, so the work stays linear in its pipes.
_DISTRICT_QUERIES, _MOST_JUDGED = 800, 3000
# A district's k is half of a mean group's leaks, within these limits. Cross-validation prefers 5 to
# 15, but such a vote is too sure of itself. The groups that it named held 21 of 29 simulated leaks,
# whereas those of k = 81 held 27.
_DISTRICT_K = (25, 101)

Tables = dict[str, pl.DataFrame]


def simulate_training_set(
    site: Site, blocks: pl.DataFrame, baseline: Baseline, seed: int = 0
) -> dy.DataFrame[TrainingSet]:
    """Simulate labelled leaks of the calibrated site, at the flows that each baseline saw."""
    if site.is_district:
        return conformed(TrainingSet, *_simulated_in_district(site, blocks, baseline, seed))
    sections = enumerate(section_models(site))
    return conformed(
        TrainingSet,
        *(rows for n, model in sections for rows in _simulated(model, n, blocks, baseline, seed)),
    )


def _simulated_in_district(
    site: Site, blocks: pl.DataFrame, baseline: Baseline, seed: int
) -> Iterator[pl.DataFrame]:
    district = build_district(site)
    for calibration in district_calibrations(baseline):
        if not why_no_district_classifier(district) and (model := calibration.network(district)):
            yield from simulate_district_leaks(model, calibration, blocks, seed)


def _simulated(
    model: PipelineModel, section: int, blocks: pl.DataFrame, baseline: Baseline, seed: int
) -> list[pl.DataFrame]:
    site, parts = model.site, []
    series, classes = build_series(blocks, model), pipe_classes(model)
    for calibration in () if why_no_classifier(model) else calibrations_of(baseline, section):
        if len(points := operating_points(model, calibration, series)):
            found = build_scenarios(model, calibration, points, seed)
            places, row = np.unique([found.pipe, found.fraction], axis=1, return_inverse=True)
            drawn = [
                model.drawn_position(Place(one.run, one.begin + fraction * (one.end - one.begin)))
                for number, fraction in places.T.tolist()
                for one in [classes[int(number)]]
            ]
            columns = vars(found) | {
                "pipe": pl.Series([pipe for pipe, _ in drawn], dtype=pl.String).gather(row),
                "position_m": np.array([position_m for _, position_m in drawn])[row],
                "group": pl.Series([one.name for one in classes]).gather(found.pipe),
                "held_out": found.is_held_out,
                "residual_kg_s": pl.Series(found.residual_kg_s).arr.to_list(),
            }
            parts.append(
                pl.DataFrame(columns).with_columns(
                    site=pl.lit(site.name),
                    baseline_start=instant(calibration.start_s),
                    section=pl.lit(model.section, pl.String),
                    nodes=pl.lit([list(site.nodes)[node] for node in end_nodes(model)]),
                )
            )
    return parts


def train_knn(
    site: Site,
    baseline: Baseline,
    training_set: pl.DataFrame,
    seed: int = 0,
    *,
    estimator: Estimator | None = None,
) -> Classifier:
    """Choose each baseline's k, and judge it on held-out leaks (Delgado-Aguiñaga et al.).

    `estimator` is a scikit-learn classifier that is judged in place of the nearest neighbours.
    It is copied, and not changed. Give it to `locate` as well.
    """
    named = pl.lit(None if estimator is None else estimator_name(estimator), pl.String)
    trainers: dict[str | None, Callable[[pl.DataFrame, int, Estimator | None], Tables]]
    if site.is_district:
        district = build_district(site)
        trainers = {one.name: partial(_trained_in_district, district) for one in district.sections}
    else:
        trainers = {model.section: partial(_trained, site, model) for model in section_models(site)}
    parts = dict[str, list[pl.DataFrame]](training_set=[training_set])
    for start, (name, trained) in product(baseline.baselines["baseline_start"], trainers.items()):
        section = pl.lit(name, pl.String)
        own = training_set.filter(pl.col("section").eq_missing(section), baseline_start=start)
        for key, table in trained(own, seed, estimator).items():
            labelled = table.with_columns(
                site=pl.lit(site.name), baseline_start=start, section=section, estimator=named
            )
            parts.setdefault(key, []).append(labelled)
    return Classifier(
        *(conformed(get_args(f.type)[0], *parts.get(f.name, ())) for f in fields(Classifier))
    )


def _trained(
    site: Site, model: PipelineModel, data: pl.DataFrame, seed: int, estimator: Estimator | None
) -> Tables:
    if data.filter(~pl.col("held_out")).n_unique(["pipe", "position_m"]) < _FEWEST_POSITIONS:
        return _untrained(why_no_classifier(model) or note("no_simulated_leaks"), model.site)
    training, held_out = _split(data, *labelled_residuals(data, model))
    scores = [try_metric(metric, training, held_out, seed) for metric in METRICS]
    classes = pipe_classes(model)
    judged = _judged(training, held_out, [one.name for one in classes], scores[0], estimator)
    group_of = {pipe: one.name for one in classes for pipe in one.pipes}
    return _score_tables(judged, scores, len(data)) | _group_table(group_of, site)


def _trained_in_district(
    district: District, data: pl.DataFrame, seed: int, estimator: Estimator | None
) -> Tables:
    site = district.site
    if data.is_empty():
        return _untrained(why_no_district_classifier(district) or note("no_logged_baseline"), site)
    groups = _group_table(dict(data.select("pipe", "group").iter_rows()), site)
    names, labels = group_numbers(data)
    if len(names) == 1:
        return _untrained(note("one_group"), site) | groups
    inputs, is_learnt = unit_residuals(data), ~data["held_out"].to_numpy()
    inputs = inputs @ whitening_within(inputs[is_learnt], labels[is_learnt])
    training, held_out = _split(data, labels, inputs)
    held_out = held_out[np.random.default_rng(seed).permutation(len(held_out))[:_MOST_JUDGED]]
    neighbours = min(int(np.clip(len(training) / len(names) / 2, *_DISTRICT_K)), len(training))
    scores = [
        try_metric(metric, training, held_out, seed, _DISTRICT_QUERIES, (neighbours,))
        for metric in _DISTRICT_METRICS
    ]
    judged = _judged(training, held_out, names, scores[0], estimator)
    return _score_tables(judged, scores, len(data)) | groups


def _untrained(reason: Note, site: Site) -> Tables:
    return {"classifiers": pl.DataFrame({"note": [word_notes([reason], site)]})}


def _group_table(group_of: dict[str, str], site: Site) -> Tables:
    lengths_m = [site.pipes[pipe].length_m for pipe in group_of]
    columns = {"pipe": [*group_of], "group": [*group_of.values()], "length_m": lengths_m}
    return {"pipe_groups": pl.DataFrame(columns)}


def _split(data: pl.DataFrame, labels: Ints, inputs: Floats) -> tuple[Scenarios, Scenarios]:
    """Return the leaks to train on, and those that are held out."""
    leaks = Scenarios(
        labels,
        _position_numbers(data) / (len(data) + 1),  # the folds only need each position to differ
        residual_kg_s=inputs,
        **{
            n: data[n].to_numpy()
            for n in ("leak_share", "operating_point", "rate_kg_s", "noise_scale")
        },
    )
    return leaks[~data["held_out"].to_numpy()], leaks[data["held_out"].to_numpy()]


def _judged(
    training: Scenarios,
    held_out: Scenarios,
    names: list[str],
    cosine: MetricScore,
    estimator: Estimator | None,
) -> pl.DataFrame:
    """Return each held-out leak's true and predicted class."""
    if estimator is None:
        predicted = predict("cosine", cosine.neighbours, training, held_out)
    else:
        fitted = fitted_copy(estimator, training.residual_kg_s, training.pipe)
        predicted = fitted.predict(directions(held_out.residual_kg_s))
    return pl.DataFrame(
        {
            "pipe": pl.Series(names).gather(held_out.pipe),
            "predicted": pl.Series(names).gather(predicted),
            "leak_share": held_out.leak_share,
            "noise_scale": held_out.noise_scale,
        }
    )


def _score_tables(judged: pl.DataFrame, scores: list[MetricScore], scenarios: int) -> Tables:
    is_right, noise = pl.col("pipe") == pl.col("predicted"), pl.col("noise_scale")
    noisy, clean = _confusion(judged.filter(noise == 1)), _confusion(judged.filter(noise == 0))
    confusable = noisy.filter(~is_right, pl.col("share") >= CONFUSABLE_SHARE).join(
        clean, on=["pipe", "predicted"], how="left", suffix="_without_noise", maintain_order="left"
    )
    return {
        "classifiers": judged.filter(noise == 1).select(
            neighbours=scores[0].neighbours,
            scenarios=scenarios,
            accuracy=is_right.mean(),
        ),
        "classifier_accuracy": judged.group_by("leak_share", "noise_scale")
        .agg(scenarios=pl.len(), accuracy=is_right.mean())
        .sort("leak_share", "noise_scale"),
        "classifier_confusion": noisy,
        "classifier_metrics": pl.DataFrame([vars(score) for score in scores]),
        "confusable_pipes": confusable.select(
            "pipe", "predicted", "share", pl.col("share_without_noise").fill_null(0.0)
        ),
    }


def _position_numbers(data: pl.DataFrame) -> Floats:
    return np.array(data.select(pl.struct("position_m", "pipe").rank("dense")).to_series(), float)


def _confusion(judged: pl.DataFrame) -> pl.DataFrame:
    counts = judged.group_by("pipe", "predicted").len("scenarios").sort("pipe", "predicted")
    return counts.with_columns(share=pl.col("scenarios") / pl.col("scenarios").sum().over("pipe"))
