"""Training as published tables, and in plain words. See docs/classifier.md."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

import dataframely as dy
import polars as pl

from leakflow.schemas import frames
from leakflow.schemas.site import Site
from leakflow.tasks.estimation.end_flows import end_nodes
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.training.classifier import Assessment, Training
from leakflow.tasks.wording.results import local_time

SCHEMAS: dict[str, type[dy.Schema]] = {
    "classifiers": frames.Classifiers,
    "training_set": frames.TrainingSet,
    "classifier_accuracy": frames.ClassifierAccuracy,
    "classifier_confusion": frames.ClassifierConfusion,
    "classifier_metrics": frames.ClassifierMetrics,
    "confusable_pipes": frames.ConfusablePipes,
}
_CONFUSABLE_SHARE = 0.25
_LISTED = 5


def training_tables(model: PipelineModel, trainings: Sequence[Training]) -> dict[str, pl.DataFrame]:
    """Return one site's part of each table, over all its baselines."""
    parts: dict[str, list[pl.DataFrame]] = {n: [s.create_empty()] for n, s in SCHEMAS.items()}
    for training in trainings:
        classifier = training.classifier
        found = _assessed(model, training.assessment) if training.assessment else {}
        found.setdefault("classifiers", pl.DataFrame({"note": [classifier.skipped]}))
        for name, frame in found.items():
            parts[name].append(
                frame.with_columns(
                    site=pl.lit(classifier.site),
                    baseline_start=datetime.fromtimestamp(classifier.baseline_start_s, UTC),
                )
            )
    return {
        name: schema.validate(pl.concat(parts[name], how="diagonal_relaxed"), cast=True)
        for name, schema in SCHEMAS.items()
    }


def _assessed(model: PipelineModel, assessment: Assessment) -> dict[str, pl.DataFrame]:
    scenarios, names = assessment.scenarios, pl.Series(list(model.site.pipes))
    nodes = pl.Series(list(model.site.nodes)).gather(end_nodes(model))
    data = pl.DataFrame(
        {
            "pipe": names.gather(scenarios.pipe),
            "position_m": scenarios.fraction * model.network.length_m[scenarios.pipe],
            "leak_share": scenarios.leak_share,
            "rate_kg_s": scenarios.rate_kg_s,
            "operating_point": scenarios.operating_point,
            "noise_scale": scenarios.noise_scale,
            "held_out": scenarios.is_held_out,
            "residual_kg_s": pl.Series(scenarios.residual_kg_s).arr.to_list(),
        }
    ).with_columns(nodes=pl.lit(nodes.to_list()))
    judged = data.filter("held_out").with_columns(predicted=names.gather(assessment.predicted))
    is_right, noise = pl.col("pipe") == pl.col("predicted"), pl.col("noise_scale")
    noisy, clean = _confusion(judged.filter(noise == 1)), _confusion(judged.filter(noise == 0))
    confusable = noisy.filter(~is_right, pl.col("share") >= _CONFUSABLE_SHARE).join(
        clean, on=["pipe", "predicted"], how="left", suffix="_without_noise", maintain_order="left"
    )
    return {
        "classifiers": judged.filter(noise == 1).select(
            neighbours=assessment.scores[0].neighbours,
            scenarios=len(data),
            accuracy=is_right.mean(),
        ),
        "training_set": data,
        "classifier_accuracy": judged.group_by("leak_share", "noise_scale")
        .agg(scenarios=pl.len(), accuracy=is_right.mean())
        .sort("leak_share", "noise_scale"),
        "classifier_confusion": noisy,
        "classifier_metrics": pl.DataFrame([vars(score) for score in assessment.scores]),
        "confusable_pipes": confusable.select(
            "pipe", "predicted", "share", pl.col("share_without_noise").fill_null(0.0)
        ),
    }


def _confusion(judged: pl.DataFrame) -> pl.DataFrame:
    counts = judged.group_by("pipe", "predicted").len("scenarios").sort("pipe", "predicted")
    return counts.with_columns(share=pl.col("scenarios") / pl.col("scenarios").sum().over("pipe"))


def summarise_training(tables: Mapping[str, pl.DataFrame], site: Site) -> list[str]:
    """Return, for each baseline, how far its classifier can be trusted, or why there is none."""
    lines = []
    for row in tables["classifiers"].iter_rows(named=True):
        start = row["baseline_start"]
        baseline = f"Baseline from {local_time(start, site)}"
        if row["note"]:
            lines.append(f"{baseline}: no classifier. {row['note']}")
            continue
        own = {name: t.filter(pl.col("baseline_start") == start) for name, t in tables.items()}
        by_size = own["classifier_accuracy"].filter(noise_scale=1).select("leak_share", "accuracy")
        metrics = own["classifier_metrics"].select("metric", "held_out")
        pairs = own["confusable_pipes"].sort("share", descending=True, maintain_order=True)
        lines += [
            f"{baseline}: {row['scenarios']:,} simulated leaks, k = {row['neighbours']}.",
            f"With the site's noise, the pipe is right for {row['accuracy']:.1%} of held-out "
            "leaks: "
            + ", ".join(f"{right:.1%} at {size:.1%}" for size, right in by_size.iter_rows())
            + " of the usual flow.",
            "By distance, over all noise levels: "
            + ", ".join(f"{metric} {right:.1%}" for metric, right in metrics.iter_rows())
            + ".",
        ]
        lines += [
            f"A leak on {pair['pipe']} is taken for one on {pair['predicted']} {pair['share']:.0%} "
            f"of the time ({pair['share_without_noise']:.0%} without noise)."
            for pair in pairs.head(_LISTED).iter_rows(named=True)
        ] or [f"No pipe is taken for another {_CONFUSABLE_SHARE:.0%} of the time or more."]
        if len(pairs) > _LISTED:
            lines.append(f"{len(pairs) - _LISTED} more such pairs are in `confusable_pipes`.")
    return lines
