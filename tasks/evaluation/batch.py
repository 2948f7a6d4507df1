"""Simulate, diagnose and score one batch of trials."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import polars as pl

from leakflow.schemas.errors import BaselineError, InputError
from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Baseline, Classifier
from leakflow.tasks import chain
from leakflow.tasks.evaluation.conditions import Conditions
from leakflow.tasks.evaluation.grid import Trial, batch_trials
from leakflow.tasks.evaluation.scoring import score
from leakflow.tasks.simulation.archive import simulate

Row = dict[str, Any]
Timer = Callable[[], float]  # seconds from any origin


@dataclass(frozen=True)
class BatchResult:
    """Rows of `EvaluationTrials` and `EvaluationEstimates`."""

    trials: tuple[Row, ...]
    estimates: tuple[Row, ...]


def run_batch(conditions: Conditions, grid: TrialGrid, batch: int, timer: Timer) -> BatchResult:
    """Run a batch. Its trials have one baseline, so they share its calibration and classifier.

    A trial that cannot be simulated or calibrated gets a note, and no result.
    """
    site, trials = conditions.site, batch_trials(conditions, grid, batch)
    try:
        blocks = chain.ingest(site, _simulate(site, trials[0])[0])
        baseline = chain.estimate_baseline(site, blocks)
        learnt = chain.train_knn(
            site, baseline, chain.simulate_training_set(site, blocks, baseline)
        )
    except (InputError, BaselineError) as error:
        return BatchResult(tuple({**_asked(site, t), "note": str(error)} for t in trials), ())
    rows, estimates = [], []
    for trial in trials:
        try:
            outcome, scored = _run_trial(site, baseline, learnt, trial, timer)
        except InputError as error:
            outcome, scored = {"note": str(error)}, []
        rows.append(_asked(site, trial) | outcome)
        estimates += [{"trial": trial.number, **row} for row in scored]
    return BatchResult(tuple(rows), tuple(estimates))


def _asked(site: Site, trial: Trial) -> Row:
    row = {
        "site": site.name,
        "trial": trial.number,
        "run": trial.run,
        "noise_scale": trial.noise_scale,
        "leak_share": trial.leak_share,
    }
    for leak in trial.scenario.leaks:
        row |= leak.model_dump(
            include={"pipe", "position_m", "rate_kg_s"} if leak.pipe else {"rate_kg_s"}
        )
    return row


def _simulate(site: Site, trial: Trial) -> tuple[pl.DataFrame, pl.DataFrame]:
    days = list(simulate(site, trial.scenario))
    return pl.concat(day.readings for day in days), pl.concat(day.leak_flows for day in days)


def _run_trial(
    site: Site, baseline: Baseline, classifier: Classifier, trial: Trial, timer: Timer
) -> tuple[Row, list[Row]]:
    scenario, (readings, flows) = trial.scenario, _simulate(site, trial)
    spent_s, last_s = defaultdict[str, float](float), timer()

    def lap(method: str) -> None:
        nonlocal last_s
        spent_s[method] += (now_s := timer()) - last_s
        last_s = now_s

    tables = chain.diagnose(site, readings, baseline=baseline, classifier=classifier, lap=lap)
    leaks, watched = tables["leaks"], site.baseline[0].end - scenario.start
    outcome: Row = {"false_alarms": len(leaks)}
    outcome["watched_h"] = scenario.duration_h - watched / timedelta(hours=1)
    if not scenario.leaks:
        return outcome, []
    [leak] = scenario.leaks
    onset = scenario.start + timedelta(hours=leak.start_h)
    if (later := leaks.filter(pl.col("detected_at") >= onset)).is_empty():
        return outcome | {"detected": False}, []
    found = later.row(0, named=True)
    delay_s = (found["detected_at"] - onset).total_seconds()
    flow_kg_s = flows.filter(pl.col("time") >= onset)["leak_1_kg_s"].to_numpy()
    return outcome | {"detected": True, "delay_s": delay_s, "false_alarms": len(leaks) - 1}, [
        score(row, tables["search_areas"].filter(leak_id=found["leak_id"]), site, leak, flow_kg_s)
        | {"compute_s": spent_s[row["method"]] / len(leaks)}
        for row in tables["estimates"].filter(leak_id=found["leak_id"]).to_dicts()
    ]
