"""False alarms in leak-free years, and how often the 95% interval holds. All is simulated.

Each site-year is run without a leak. Three leaks then branch off from it, each by itself: one on
the day after the baseline, and one in each half of the year. Each gas leak has a run of its own.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta
from itertools import islice, pairwise
from multiprocessing import get_context

import numpy as np
import polars as pl
from site_years import DAYS, site_year
from timing import report

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.simulation.archive import nominal_inflow_kg_s, simulate

from support.sites import gas_table, leak  # isort: skip (site_years puts the tests on the path)

LEAK_SHARES = (0.005, 0.01, 0.02, 0.05)
_LEAK_DAYS = 2  # the day of its onset, and the next
_AGES_DAYS = {"next day": (1, 2), "first half-year": (4, 181), "second half-year": (184, DAYS - 1)}
_MARGIN = timedelta(hours=6)


def random_leak(rng, site, scenario, share, start_h, **more):
    lengths_m = np.array([pipe.length_m for pipe in site.pipes.values()])
    index = rng.choice(len(lengths_m), p=lengths_m / lengths_m.sum())
    rate_kg_s = share * nominal_inflow_kg_s(site, Scenario.model_validate(scenario))
    return leak([*site.pipes][index], rng.uniform(0, lengths_m[index]), rate_kg_s, start_h, **more)


def days_of(site, scenario):
    return (day.readings for day in simulate(site, Scenario.model_validate(scenario)))


def scored(site, leaks, true, onset):
    """Return how a leak was found, given the rows of `leaks` that are not the leak-free run's."""
    if len(leaks) != 1:
        return {"once": False}
    found = leaks.row(0, named=True)
    row = {"once": True, "delay_min": (found["detected_at"] - onset) / timedelta(minutes=1)}
    if found["pipe"] is None:
        return row
    length_m = sum(pipe.length_m for pipe in site.pipes.values())
    is_right, at_m = found["pipe"] == true["pipe"], true["position_m"]
    return row | {
        "inside": is_right and found["position_low_m"] <= at_m <= found["position_high_m"],
        "miss": abs(found["position_m"] - at_m) / length_m if is_right else np.inf,
    }


def is_true(spell, scenario):
    """Whether a published spell names a sensor that was then at fault."""
    start, hour = scenario["start"], timedelta(hours=1)
    return any(
        fault["sensor"] in spell["suspects"]
        and spell["start"] < start + fault["end_h"] * hour + _MARGIN
        and start + fault["start_h"] * hour - _MARGIN < (spell["end"] or start + 24 * DAYS * hour)
        for fault in scenario["faults"]
    )


def one_year(seed):
    """Return the leak-free year's figures, and a row for each of its leaks."""
    (table, scenario), rng = site_year(seed), np.random.default_rng([1, seed])
    site, start = Site.model_validate(table), scenario["start"]
    blocks = chain.ingest(site, pl.concat(days_of(site, scenario)))
    baseline = chain.estimate_baseline(site, blocks)
    firsts = [int(rng.integers(*ages)) for ages in _AGES_DAYS.values()]
    checkpoints, parts, state = {}, [], None
    for first, stop in pairwise([0, *firsts, DAYS]):
        checkpoints[first] = state
        days = [start.date() + timedelta(n) for n in range(first, stop)]
        parts.append(chain.detect(site, blocks, baseline, days=days, resume=state))
        state = parts[-1].latest_snapshots
    alarms, spells = parts[-1].alarms, parts[-1].fault_spells.to_dicts()
    year = {
        "seed": seed,
        "false_leaks": len(alarms),
        "false_faults": sum(not is_true(spell, scenario) for spell in spells),
        "assessed": pl.concat(part.coverage for part in parts)["assessed_share"].mean(),
    }

    shares = [LEAK_SHARES[(seed // 2 + n) % len(LEAK_SHARES)] for n in range(len(firsts))]
    leaks = [
        random_leak(
            rng,
            site,
            scenario,
            share,
            24 * (first + rng.uniform(0.05, 1)),
            end_h=24 * (first + _LEAK_DAYS),
        )
        for first, share in zip(firsts, shares, strict=True)
    ]
    # The same seed gives the same instruments, operation and noise.
    leaking, rows = (
        [*islice(days_of(site, scenario | {"leaks": leaks}), firsts[-1] + _LEAK_DAYS)],
        [],
    )
    timed = site.model_copy(
        update={"detection": site.detection.model_copy(update={"block_s": blocks["duration_s"][0]})}
    )
    for age, first, share, true in zip(_AGES_DAYS, firsts, shares, leaks, strict=True):
        own = chain.ingest(timed, pl.concat(leaking[first : first + _LEAK_DAYS]))
        detection = chain.detect(site, own, baseline, resume=checkpoints[first])
        found = chain.locate(site, baseline, None, detection, methods=()).leaks
        onset = start + timedelta(hours=true["start_h"])
        row = scored(site, found.filter(pl.col("detected_at") > onset), true, onset)
        rows.append(row | {"seed": seed, "age": age, "share": share})
    return year, rows


def one_gas_leak(seed):
    """Return a row for a leak on the second day of a gas line of 50 to 130 km."""
    rng, table = np.random.default_rng([2, seed]), gas_table()
    for pipe in table["pipes"].values():
        pipe["length_m"] *= rng.uniform(0.6, 1.6)
    site, scenario = Site.model_validate(table), {"seed": seed, "interval_s": 60}
    share = LEAK_SHARES[1 + seed % 3]  # the smallest is beyond this line's sensors
    true = random_leak(rng, site, scenario, share, rng.uniform(26, 48))
    readings = pl.concat(days_of(site, scenario | {"leaks": [true]}))
    onset = site.baseline[0].start + timedelta(hours=true["start_h"])
    row = scored(site, chain.diagnose(site, readings, methods=())["leaks"], true, onset)
    return row | {"seed": seed, "share": share}


def coverage_holds(label, rows, *keys):
    """Print the leaks by each key, and hold the share of the intervals that held to its target."""
    trials = pl.DataFrame(rows, infer_schema_length=None)
    figures = {
        "leaks": pl.len(),
        "found once": pl.col("once").sum(),
        "placed": pl.col("inside").count(),
        "inside": pl.col("inside").mean().round(3),
        "median miss [%]": (100 * pl.col("miss").median()).round(2),
        "median delay [min]": pl.col("delay_min").median().round(),
    }
    for key in keys:
        print(trials.group_by(key).agg(**figures).sort(key))
    held, label = trials["inside"].mean(), f"{label}: coverage of {trials['inside'].count()} leaks"
    return [report(label, held, at_least=0.9), report(label, held, at_most=0.99)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=100)
    parser.add_argument("--gas-leaks", type=int, default=120)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    options, holds, years, leaks = parser.parse_args(), [], [], []
    first = options.first_seed
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        for year, rows in pool.map(one_year, range(first, first + options.years)):
            years.append(year)
            leaks += rows
            missed = [row["age"] for row in rows if not (row["once"] and row.get("inside"))]
            print(year, *missed, flush=True)
        gas = [*pool.map(one_gas_leak, range(first, first + options.gas_leaks))]
    if years:
        mean = pl.DataFrame(years).mean().row(0, named=True)
        holds += coverage_holds("Liquid", leaks, "share", "age")
        print(f"{len(years)} site-years, of which {mean['assessed']:.1%} was assessed")
        holds.append(report("False leaks a site-year", mean["false_leaks"], at_most=0.1))
        holds.append(report("False sensor faults a site-year", mean["false_faults"], at_most=1))
    return all(holds + (coverage_holds("Gas", gas, "share") if gas else []))


if __name__ == "__main__":
    sys.exit(not main())
