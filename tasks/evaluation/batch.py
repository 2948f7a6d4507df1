"""Simulate, diagnose and score one batch of trials."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any

import polars as pl

from leakflow.schemas.errors import BaselineError, InputError
from leakflow.schemas.evaluation import Plan
from leakflow.tasks.baseline.calibrate import calibrate
from leakflow.tasks.detection.detector import Monitor, register
from leakflow.tasks.estimation.pipeline import PipelineModel, build_model
from leakflow.tasks.estimation.series import BlockSeries, joined
from leakflow.tasks.evaluation.conditions import Conditions
from leakflow.tasks.evaluation.grid import Trial, batch_trials
from leakflow.tasks.evaluation.scoring import score
from leakflow.tasks.evaluation.trial import condense_readings, watch
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.localization.knn import KnnLocator
from leakflow.tasks.localization.leaks import LeakEstimate
from leakflow.tasks.localization.locator import FittedLeak, Locator, MethodEstimate
from leakflow.tasks.localization.methods import locators
from leakflow.tasks.simulation.archive import simulate
from leakflow.tasks.simulation.operation import HOUR_S
from leakflow.tasks.training.classifier import train_classifier

Row = dict[str, Any]
Timer = Callable[[], float]  # seconds from any origin


@dataclass(frozen=True)
class BatchResult:
    """Rows of `EvaluationTrials` and `EvaluationEstimates`."""

    trials: tuple[Row, ...]
    estimates: tuple[Row, ...]


def run_batch(conditions: Conditions, plan: Plan, batch: int, timer: Timer) -> BatchResult:
    """Run a batch. Its trials have one baseline, so they share its calibration and classifier.

    A trial that cannot be simulated or calibrated gets a note, and no verdict.
    """
    model, trials = build_model(conditions.site), batch_trials(conditions, plan, batch)
    try:
        monitor = _monitor(model, trials[0])
    except (InputError, BaselineError) as error:
        return BatchResult(tuple({**_asked(model, t), "note": str(error)} for t in trials), ())
    rows, estimates = [], []
    for trial in trials:
        try:
            verdict, scored = _run_trial(monitor, trial, timer)
        except InputError as error:
            verdict, scored = {"note": str(error)}, []
        rows.append(_asked(model, trial) | verdict)
        estimates += [{"site": model.site.name, "trial": trial.number, **row} for row in scored]
    return BatchResult(tuple(rows), tuple(estimates))


def _asked(model: PipelineModel, trial: Trial) -> Row:
    row = {
        "site": model.site.name,
        "trial": trial.number,
        "run": trial.run,
        "noise_scale": trial.noise_scale,
        "leak_share": trial.leak_share,
    }
    for leak in trial.scenario.leaks:
        row |= leak.model_dump(include={"pipe", "position_m", "rate_kg_s"})
    return row


def _simulate(
    model: PipelineModel, trial: Trial
) -> tuple[dict[date, BlockSeries], float, pl.DataFrame]:
    days = list(simulate(model.site, trial.scenario))
    days_series, block_s = condense_readings(model, ((day.day, day.readings) for day in days))
    return days_series, block_s, pl.concat(day.leak_flows for day in days)


def _monitor(model: PipelineModel, leak_free: Trial) -> Monitor:
    days_series, block_s, _ = _simulate(model, leak_free)
    whole = joined(days_series.values())
    calibration = calibrate(whole, model, model.site.baseline[0], block_s)
    knn = KnnLocator([train_classifier(model, calibration, whole).classifier])
    return Monitor(model, [calibration], locators(knn))


def _run_trial(monitor: Monitor, trial: Trial, timer: Timer) -> tuple[Row, list[Row]]:
    model, scenario = monitor.model, trial.scenario
    days_series, _, flows = _simulate(model, trial)
    findings, compute_s = _diagnose(monitor, days_series, timer)
    start_s = scenario.start.timestamp()
    watched_h = scenario.duration_h - (monitor.calibrations[0].end_s - start_s) / HOUR_S
    verdict: Row = {"false_alarms": len(findings), "watched_h": watched_h}
    if not scenario.leaks:
        return verdict, []
    [leak] = scenario.leaks
    onset_s = start_s + leak.start_h * HOUR_S
    if not (later := [finding for finding in findings if finding.detected_s >= onset_s]):
        return verdict | {"detected": False}, []
    found = min(later, key=lambda finding: finding.detected_s)
    verdict |= {
        "detected": True,
        "delay_s": found.detected_s - onset_s,
        "false_alarms": len(findings) - 1,
    }
    true = model.place_at(leak.pipe, leak.position_m)
    running = flows.filter(pl.col("time").dt.epoch("us") >= onset_s * 1e6)
    flow_kg_s: Floats = running["leak_1_kg_s"].to_numpy()
    return verdict, [
        score(estimate, found, model, true, flow_kg_s)
        | {"compute_s": compute_s[estimate.method] / len(findings)}
        for estimate in found.estimates
    ]


def _diagnose(
    monitor: Monitor, days_series: dict[date, BlockSeries], timer: Timer
) -> tuple[Sequence[LeakEstimate], dict[str, float]]:
    """Return the leaks, and the time that each method took over them."""
    spent_s: dict[str, float] = defaultdict(float)

    def timed(locate: Locator, leak: FittedLeak) -> Sequence[MethodEstimate]:
        began_s = timer()
        estimates = locate(leak)
        took_s = timer() - began_s
        for estimate in estimates:
            spent_s[estimate.method] += took_s / len(estimates)
        return estimates

    state, _ = watch(monitor, days_series)
    timing = replace(monitor, locators=[partial(timed, locate) for locate in monitor.locators])
    began_s = timer()
    leaks = register(state, timing).leaks
    spent_s["fit"] = max(timer() - began_s - sum(spent_s.values()), 0.0)
    return leaks, spent_s
