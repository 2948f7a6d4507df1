"""False alarms, found leaks and cost, over simulated lives in which troubles fall together.

`tests/support/lives.py` draws each water main and its conditions from a seed, and
`tests/support/life_scores.py` says what counts as right. Each gas leak has a short run of its own.
"""

import argparse
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl
from timing import report

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.simulation.archive import nominal_inflow_kg_s

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.life_scores import false_faults, impossible_rows, names_a_changed_meter, score_leaks
from support.lives import CHANCES, KINDS, LEAK_SHARES, Life, random_life
from support.sites import gas_table, leak

# `naming_the_meter` counts the false leaks whose note points to the meter that caused them.
_COUNTS = "false_leaks", "naming_the_meter", "false_faults", "unexplained", "impossible"
_LEAK_SCORES = {
    "kind": pl.String,
    "share": pl.Float64,
    "detectable": pl.Boolean,
    "once": pl.Boolean,
    "end_right": pl.Boolean,
    "delay_min": pl.Float64,
    "miss": pl.Float64,
    "inside": pl.Boolean,
    "searched": pl.Float64,
}


def gas_life(seed):
    """Return three days of a gas line of 50 to 130 km, with a leak from the second."""
    rng, table = np.random.default_rng([2, seed]), gas_table()
    for pipe in table["pipes"].values():
        pipe["length_m"] *= rng.uniform(0.6, 1.6)
    site, calm = Site.model_validate(table), {"seed": seed, "interval_s": 60}
    flow_kg_s = nominal_inflow_kg_s(site, Scenario.model_validate(calm))
    share = LEAK_SHARES[1 + seed % 3]  # the smallest is beyond this line's sensors
    lengths_m = np.array([pipe.length_m for pipe in site.pipes.values()])
    index = rng.choice(len(lengths_m), p=lengths_m / lengths_m.sum())
    place = [*site.pipes][index], rng.uniform(0, lengths_m[index])
    scenario = calm | {"leaks": [leak(*place, share * flow_kg_s, rng.uniform(26, 48))]}
    return Life(site, Scenario.model_validate(scenario), "gas", ("leak",), flow_kg_s)


def warm_up():
    """Compile and import what a diagnosis needs, so that no site's cost includes that."""
    for kind in KINDS:
        life = random_life(0, 4, kind=kind, conditions=["leak"], interval_s=120)
        chain.diagnose(life.site, life.readings(), methods=())


def run(life):
    """Return a life's figures, and the scores of its leaks. A failed diagnosis finds no leak."""
    readings, baseline = life.readings(), life.site.baseline[0]
    watched_days = life.scenario.duration_h / 24 - (baseline.end - baseline.start).days
    row = {"seed": life.scenario.seed, "kind": life.kind, "years": watched_days / 365.25}
    started = time.process_time()
    try:
        tables = chain.diagnose(life.site, readings, methods=())
    except Exception:
        traceback.print_exc()
        missed = {"kind": life.kind, "once": False}
        return row | {"failed": 1, "assessed": 0.0}, [missed] * len(life.scenario.leaks)
    row["cost_s"] = time.process_time() - started
    scores, false_leaks = score_leaks(life, tables)
    days = tables["days"]
    # A leak is detectable if it is as large as the site's own published limit on a usual day.
    least_kg_s = days["smallest_detectable_kg_s"].median() or np.inf
    for score, true in zip(scores, life.scenario.leaks, strict=True):
        score["detectable"] = bool(true.rate_kg_s >= least_kg_s)
    return row | {
        "failed": 0,
        "false_leaks": len(false_leaks),
        "naming_the_meter": sum(names_a_changed_meter(life, row) for row in false_leaks),
        "false_faults": len(false_faults(life, tables)),
        "unexplained": len(tables["sensor_faults"].filter(kind="unexplained")),
        "impossible": len(impossible_rows(life, tables)),
        "assessed": np.average(days["assessed_share"], weights=days["recorded_share"]),
    }, [score | {"kind": life.kind} for score in scores]


def run_all(pool, lives):
    """Print a line for each life as it ends, and return the sites' and the leaks' scores."""
    sites, leaks = [], []
    for life, (row, scores) in zip(lives, pool.map(run, lives), strict=True):
        sites.append(row)
        leaks += scores
        counts = ("failed", "false_leaks", "naming_the_meter", "false_faults", "impossible")
        wrong = [f"{name} {row[name]}" for name in counts if row.get(name)]
        for name in ("once", "end_right", "inside"):
            wrong += [f"not {name} ({s.get('share')})" for s in scores if s.get(name) is False]
        print(
            f"seed {row['seed']} {life.kind}: {len(scores)} leaks, {row['assessed']:.0%} assessed, "
            f"{row.get('cost_s', np.nan):.1f} s; {', '.join(wrong) or 'all right'} "
            f"[{' '.join(life.conditions)}]",
            flush=True,
        )
    numbers = *_COUNTS, "cost_s"
    sites = pl.DataFrame(
        [dict.fromkeys(numbers, 0) | row for row in sites], infer_schema_length=None
    )
    return sites, pl.DataFrame(leaks, schema=_LEAK_SCORES)


def report_sites(sites):
    """Print the sites by kind, and return whether each figure holds its target."""
    counts = pl.col("years", *_COUNTS).sum()
    by_kind = sites.group_by("kind").agg(
        pl.len(), counts, pl.col("assessed").mean(), pl.col("cost_s").median()
    )
    print(by_kind.sort("kind"))
    done = sites.filter(failed=0)
    holds = [report("Sites whose diagnosis failed", sites["failed"].sum(), at_most=0)]
    if done.is_empty():
        return holds
    years, cost_s = done["years"].sum(), done["cost_s"]
    print(f"{len(done)} sites, {years:.2f} site-years after their baselines")
    return [
        *holds,
        report("False leaks a site-year", done["false_leaks"].sum() / years, at_most=0.1),
        report("False sensor faults a site-year", done["false_faults"].sum() / years, at_most=1),
        report("Impossible rows", done["impossible"].sum(), at_most=0),
        report("Share of the time assessed", sites["assessed"].mean(), at_least=0.7),
        report(
            "Cost of the dearest site over the median", cost_s.max() / cost_s.median(), at_most=3
        ),
    ]


def report_leaks(fluid, leaks, *keys):
    """Print the leaks by each key, and return whether each figure holds its target."""
    figures = {
        "leaks": pl.len(),
        "found once": pl.col("once").sum(),
        "end right": pl.col("end_right").sum(),
        "placed": pl.col("miss").count(),
        "inside": pl.col("inside").sum(),
        "median area [%]": (100 * pl.col("searched").median()).round(1),
        "median miss [%]": (100 * pl.col("miss").median()).round(2),
        "median delay [min]": pl.col("delay_min").median().round(),
    }
    for key in keys:
        print(leaks.group_by(key).agg(**figures).sort(key))

    def share(column, label, **target):
        judged = leaks[column].drop_nulls()
        value = judged.mean() if len(judged) else np.nan  # which misses any target
        return report(f"{fluid}: {label}, of {len(judged)}", value, **target)

    return [
        share("once", "leaks found once", at_least=0.95),
        share("end_right", "ends right", at_least=0.95),
        share("inside", "placed leaks inside their search areas", at_least=0.9),
        share("inside", "placed leaks inside their search areas", at_most=0.99),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=100, help="the number of water mains")
    parser.add_argument("--days", type=int, default=100, help="of each main's life")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kind", choices=KINDS, help="by default the seeds take each in turn")
    parser.add_argument("--conditions", nargs="*", choices=CHANCES, help="by default random")
    parser.add_argument("--gas-leaks", type=int, default=120)
    parser.add_argument("--workers", type=int, default=2)
    options, holds = parser.parse_args(), []
    first, chosen = options.first_seed, {"kind": options.kind, "conditions": options.conditions}
    mains = [random_life(first + n, options.days, **chosen) for n in range(options.sites)]
    gas_lines = [gas_life(first + n) for n in range(options.gas_leaks)]
    pl.Config(tbl_cols=-1, tbl_width_chars=140, float_precision=3)
    with ProcessPoolExecutor(options.workers, get_context("spawn"), warm_up) as pool:
        if mains:
            sites, leaks = run_all(pool, mains)
            holds += (
                report_leaks("Liquid", leaks, "share", "detectable", "kind") if len(leaks) else []
            )
            holds += report_sites(sites)
        if gas_lines:
            holds += report_leaks("Gas", run_all(pool, gas_lines)[1], "share", "detectable")
    return all(holds)


if __name__ == "__main__":
    sys.exit(not main())
