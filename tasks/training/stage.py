"""The stages `simulate_training_set` and `train_knn`. See docs/classifier.md."""

from dataclasses import fields
from itertools import product
from typing import get_args

import dataframely as dy
import numpy as np
import polars as pl

from leakflow.schemas.frames import CONFUSABLE_SHARE, TrainingSet, conformed, instant
from leakflow.schemas.notes import note
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Baseline, Classifier
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.problem import calibrations_of
from leakflow.tasks.model.classifier_inputs import labelled_residuals, why_no_classifier
from leakflow.tasks.model.end_flows import end_nodes
from leakflow.tasks.model.pipe_classes import pipe_classes
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sections import section_models
from leakflow.tasks.model.series import build_series
from leakflow.tasks.training.scenarios import Scenarios, build_scenarios, operating_points
from leakflow.tasks.training.selection import METRICS, predict, try_metric
from leakflow.tasks.wording.notes import word_notes

_FEWEST_POSITIONS = 8  # enough to fill the folds


def simulate_training_set(
    site: Site, blocks: pl.DataFrame, baseline: Baseline, seed: int = 0
) -> dy.DataFrame[TrainingSet]:
    """Simulate labelled leaks of the calibrated site, at the flows that each baseline saw."""
    sections = enumerate([] if site.is_district else section_models(site))
    return conformed(
        TrainingSet,
        *(rows for n, model in sections for rows in _simulated(model, n, blocks, baseline, seed)),
    )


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
    site: Site, baseline: Baseline, training_set: pl.DataFrame, seed: int = 0
) -> Classifier:
    """Choose each baseline's k, and judge it on held-out leaks (Delgado-Aguiñaga et al.)."""
    parts = dict[str, list[pl.DataFrame]](training_set=[training_set])
    for start, model in product(
        baseline.baselines["baseline_start"], [] if site.is_district else section_models(site)
    ):
        section = pl.lit(model.section, pl.String)
        own = training_set.filter(pl.col("section").eq_missing(section), baseline_start=start)
        for name, table in _trained(model, own, seed).items():
            labelled = table.with_columns(
                site=pl.lit(site.name), baseline_start=start, section=section
            )
            parts.setdefault(name, []).append(labelled)
    return Classifier(
        *(conformed(get_args(f.type)[0], *parts.get(f.name, ())) for f in fields(Classifier))
    )


def _trained(model: PipelineModel, data: pl.DataFrame, seed: int) -> dict[str, pl.DataFrame]:
    if data.filter(~pl.col("held_out")).n_unique(["pipe", "position_m"]) < _FEWEST_POSITIONS:
        reason = why_no_classifier(model) or note("no_simulated_leaks")
        return {"classifiers": pl.DataFrame({"note": [word_notes([reason], model.site)]})}
    pipe, residual_kg_s = labelled_residuals(data, model)
    leaks = Scenarios(
        pipe,
        _position_numbers(data) / len(data),  # the folds only need each position to differ
        residual_kg_s=residual_kg_s,
        **{
            n: data[n].to_numpy()
            for n in ("leak_share", "operating_point", "rate_kg_s", "noise_scale")
        },
    )
    training, held_out = leaks[~data["held_out"].to_numpy()], leaks[data["held_out"].to_numpy()]
    scores = [try_metric(metric, training, held_out, seed) for metric in METRICS]
    predicted = predict("cosine", scores[0].neighbours, training, held_out)
    names = pl.Series([one.name for one in pipe_classes(model)])
    judged = data.filter("held_out").with_columns(
        pipe=names.gather(held_out.pipe), predicted=names.gather(predicted)
    )
    is_right, noise = pl.col("pipe") == pl.col("predicted"), pl.col("noise_scale")
    noisy, clean = _confusion(judged.filter(noise == 1)), _confusion(judged.filter(noise == 0))
    confusable = noisy.filter(~is_right, pl.col("share") >= CONFUSABLE_SHARE).join(
        clean, on=["pipe", "predicted"], how="left", suffix="_without_noise", maintain_order="left"
    )
    return {
        "classifiers": judged.filter(noise == 1).select(
            neighbours=scores[0].neighbours,
            scenarios=len(data),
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
