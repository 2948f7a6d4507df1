"""Trials as the published tables."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import polars as pl

from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.frames import (
    EvaluationEstimates,
    EvaluationMethods,
    EvaluationRanking,
    EvaluationSetup,
    EvaluationTrials,
    frame_of,
)
from leakflow.tasks.evaluation.batch import BatchResult
from leakflow.tasks.evaluation.conditions import Conditions
from leakflow.tasks.evaluation.pareto import rank
from leakflow.tasks.wording.evaluation import overall

# Abstentions count, or a method would gain by passing over the hard cases.
_PRECISION = (
    "size_bias_share",
    "size_sd_share",
    "position_bias_m",
    "position_sd_m",
    "abstention_rate",
)
CRITERIA = {"precision": _PRECISION, "precision_and_time": (*_PRECISION, "compute_s")}


def evaluation_tables(
    conditions: Conditions, grid: TrialGrid, results: Sequence[BatchResult]
) -> dict[str, pl.DataFrame]:
    """Return the evaluation's tables, the same in whatever order the batches come."""
    trials = frame_of(EvaluationTrials, (row for r in results for row in r.trials)).sort("trial")
    rows = (row for result in results for row in result.estimates)
    estimates = frame_of(EvaluationEstimates, rows).sort("trial", "method")
    methods = method_table(trials, estimates)
    setup = {
        "site": conditions.site.name,
        "calibrated": conditions.is_calibrated,
        "inflow_kg_s": conditions.inflow_kg_s,
        "interval_s": conditions.scenario.interval_s,
        "meter_noise": conditions.scenario.errors.meter_noise,
        "pressure_noise": conditions.scenario.errors.pressure_noise,
        "baseline_h": conditions.baseline_h,
        "leak_h": conditions.leak_h,
        "positions": grid.positions,
        "runs": grid.runs,
        "seed": grid.seed,
        "note": f"From simulation. {conditions.note}",
    }
    return {
        "evaluation_setup": frame_of(EvaluationSetup, [setup]),
        "evaluation_trials": trials,
        "evaluation_estimates": estimates,
        "evaluation_methods": methods,
        "evaluation_ranking": ranking_table(methods),
    }


def method_table(trials: pl.DataFrame, estimates: pl.DataFrame) -> pl.DataFrame:
    """Return each method's figures overall, by noise, by size, and by both."""
    done = trials.filter(pl.col("false_alarms").is_not_null())
    sizes = sorted({*trials["leak_share"]} - {0.0})
    rows = []
    for scale, share in product([None, *sorted({*trials["noise_scale"]})], [None, *sizes]):
        cell = done if scale is None else done.filter(noise_scale=scale)
        leaks = cell.filter(
            pl.col("leak_share") > 0 if share is None else pl.col("leak_share") == share
        )
        shared = {"site": trials["site"][0], "leak_share": share, "noise_scale": scale}
        shared |= _detection(leaks, cell.filter(leak_share=0.0))
        own = estimates.filter(pl.col("trial").is_in(leaks["trial"].to_list()))
        rows += [
            {**shared, "method": method, **_accuracy(own.filter(method=method), shared["detected"])}
            for method in sorted({"fit", *estimates["method"]})
        ]
    return frame_of(EvaluationMethods, rows)


def _detection(leaks: pl.DataFrame, leak_free: pl.DataFrame) -> dict[str, Any]:
    return {
        "leaks": len(leaks),
        "detected": leaks["detected"].sum(),
        "detection_rate": leaks["detected"].mean(),
        "delay_s": leaks["delay_s"].median(),
        "false_alarms": leak_free["false_alarms"].sum(),
        "leak_free_h": leak_free["watched_h"].sum(),
        "extra_alarms": leaks["false_alarms"].sum(),
    }


def _accuracy(estimates: pl.DataFrame, detected: int) -> dict[str, Any]:
    position_m = estimates["position_error_m"]
    reasons = estimates.filter(pl.col("pipe").is_null())["note"].drop_nulls()
    return {
        "abstention_rate": 1 - estimates["pipe"].count() / detected if detected else None,
        "right_pipe_rate": estimates["right_pipe"].mean(),
        "size_bias_kg_s": estimates["size_error_kg_s"].mean(),
        "size_sd_kg_s": estimates["size_error_kg_s"].std(),
        "size_bias_share": estimates["size_error_share"].mean(),
        "size_sd_share": estimates["size_error_share"].std(),
        "position_bias_m": position_m.mean(),
        "position_sd_m": position_m.std(),
        "median_miss_m": position_m.abs().median(),
        "p90_miss_m": position_m.abs().quantile(0.9, "higher"),
        "coverage": estimates["covered"].mean(),
        "compute_s": estimates["compute_s"].median(),  # a mean would count compiling
        "note": reasons.mode().min(),
    }


def ranking_table(methods: pl.DataFrame) -> pl.DataFrame:
    """Rank the methods that give sizes and positions, the nearest to the ideal first."""
    rows = []
    for name, criteria in CRITERIA.items():
        if (rivals := overall(methods).drop_nulls(criteria)).is_empty():
            continue
        ranking = rank(rivals.select(criteria).to_numpy())
        figures = {key: getattr(ranking, key) for key in ("on_front", "gol", "aoi", "dra")}
        ranked = rivals.select("site", "method").with_columns(criteria=pl.lit(name), **figures)
        rows += ranked.sort("dra", "method").to_dicts()
    return frame_of(EvaluationRanking, rows)
