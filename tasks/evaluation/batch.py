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
from leakflow.tasks.detection.findings import LeakFinding
from leakflow.tasks.detection.fold import Monitor, register
from leakflow.tasks.evaluation.conditions import Conditions
from leakflow.tasks.evaluation.grid import Trial, batch_trials
from leakflow.tasks.evaluation.scoring import score
from leakflow.tasks.evaluation.trial import condense_readings, watch
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.localization.evidence import Estimate, Evidence, Locator
from leakflow.tasks.localization.knn import KnnLocator
from leakflow.tasks.localization.methods import locators
from leakflow.tasks.model.plant import Plant, build_plant
from leakflow.tasks.model.record import Record, joined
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
    plant, trials = build_plant(conditions.site), batch_trials(conditions, plan, batch)
    try:
        monitor = _monitor(plant, trials[0])
    except (InputError, BaselineError) as error:
        return BatchResult(tuple({**_asked(plant, t), "note": str(error)} for t in trials), ())
    rows, estimates = [], []
    for trial in trials:
        try:
            verdict, scored = _run_trial(monitor, trial, timer)
        except InputError as error:
            verdict, scored = {"note": str(error)}, []
        rows.append(_asked(plant, trial) | verdict)
        estimates += [{"site": plant.site.name, "trial": trial.number, **row} for row in scored]
    return BatchResult(tuple(rows), tuple(estimates))


def _asked(plant: Plant, trial: Trial) -> Row:
    row = {
        "site": plant.site.name,
        "trial": trial.number,
        "run": trial.run,
        "noise_scale": trial.noise_scale,
        "leak_share": trial.leak_share,
    }
    for leak in trial.scenario.leaks:
        row |= leak.model_dump(include={"pipe", "position_m", "rate_kg_s"})
    return row


def _simulate(plant: Plant, trial: Trial) -> tuple[dict[date, Record], float, pl.DataFrame]:
    days = list(simulate(plant.site, trial.scenario))
    records, block_s = condense_readings(plant, ((day.day, day.readings) for day in days))
    return records, block_s, pl.concat(day.leak_flows for day in days)


def _monitor(plant: Plant, leak_free: Trial) -> Monitor:
    records, block_s, _ = _simulate(plant, leak_free)
    whole = joined(records.values())
    calibration = calibrate(whole, plant, plant.site.baseline[0], block_s)
    knn = KnnLocator([train_classifier(plant, calibration, whole).classifier])
    return Monitor(plant, [calibration], locators(knn))


def _run_trial(monitor: Monitor, trial: Trial, timer: Timer) -> tuple[Row, list[Row]]:
    plant, scenario = monitor.plant, trial.scenario
    records, _, flows = _simulate(plant, trial)
    findings, compute_s = _diagnose(monitor, records, timer)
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
    true = plant.place_at(leak.pipe, leak.position_m)
    running = flows.filter(pl.col("time").dt.epoch("us") >= onset_s * 1e6)
    flow_kg_s: Floats = running["leak_1_kg_s"].to_numpy()
    return verdict, [
        score(estimate, found, plant, true, flow_kg_s)
        | {"compute_s": compute_s[estimate.method] / len(findings)}
        for estimate in found.estimates
    ]


def _diagnose(
    monitor: Monitor, records: dict[date, Record], timer: Timer
) -> tuple[Sequence[LeakFinding], dict[str, float]]:
    """Return the leaks, and the time that each method took over them."""
    spent_s: dict[str, float] = defaultdict(float)

    def timed(locate: Locator, evidence: Evidence) -> Sequence[Estimate]:
        began_s = timer()
        estimates = locate(evidence)
        took_s = timer() - began_s
        for estimate in estimates:
            spent_s[estimate.method] += took_s / len(estimates)
        return estimates

    state, _ = watch(monitor, records)
    timing = replace(monitor, locators=[partial(timed, locate) for locate in monitor.locators])
    began_s = timer()
    leaks = register(state, timing).leaks
    spent_s["fit"] = max(timer() - began_s - sum(spent_s.values()), 0.0)
    return leaks, spent_s
