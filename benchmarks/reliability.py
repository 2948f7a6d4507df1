"""False alarms in leak-free years, and how often the 95% interval holds. All is simulated."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from timing import report

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from diagnosis import diagnose

from support import START, leak, simulated, site_table

LEAK_SHARES = (0.005, 0.01, 0.02, 0.05)
SEASONS = {"season": 0.015, "weather": 0.002, "fouling_per_year": 0.08}


def random_site(rng):
    """A main of one to four pipes in series, or with one to three branches."""
    branches = int(rng.choice([0, 0, 0, 1, 2, 3]))
    count = branches + 1 if branches else int(rng.integers(1, 5))
    trunk = ["IN", *(f"J{n}" for n in range(1, count)), "OUT"]
    elevations_m, pipes = {node: rng.normal(100, 6) for node in trunk}, {}
    for n in range(count):
        diameter_m = np.sqrt(0.05 * (count - n)) if branches else rng.choice([0.3, 0.35])
        pipes[f"P{n + 1}"] = (
            trunk[n],
            trunk[n + 1],
            rng.uniform(8e3, 16e3) / count,
            float(diameter_m),
        )
        if n < branches:
            elevations_m[f"D{n + 1}"] = rng.normal(100, 6)
            pipes[f"B{n + 1}"] = (trunk[n + 1], f"D{n + 1}", rng.uniform(800, 2400), 0.2)
    return site_table(elevations_m, pipes)


def quiet_year(seed):
    """Return a year's false leaks, false sensor faults and assessed share."""
    table = random_site(rng := np.random.default_rng([0, seed]))
    friction = SEASONS | {"cleanings": [{"at_h": rng.uniform(2000, 8000), "by": 0.05}]}
    tables = diagnose(table, seed=seed, duration_h=366 * 24, interval_s=60, friction=friction)
    assessed = np.mean([day["assessed_share"] for day in tables["days"]])
    return len(tables["leaks"]), len(tables["sensor_faults"]), assessed


def one_leak(seed, wait_days):
    """Return its share of the flow, and if it was found once, how well."""
    rng = np.random.default_rng([1, seed])
    table, share = random_site(rng), LEAK_SHARES[seed % len(LEAK_SHARES)]
    lengths_m = np.array([pipe["length_m"] for pipe in table["pipes"].values()])
    index = rng.choice(len(lengths_m), p=lengths_m / lengths_m.sum())
    inflow_kg_s = simulated(table, duration_h=0.2)[0].readings["F_IN"].median() / 3.6
    start = START + timedelta(days=int(rng.integers(365)))
    table["baseline"] = {"start": start, "end": start + timedelta(days=1)}
    true = leak(
        list(table["pipes"])[index],
        rng.uniform(0, lengths_m[index]),
        share * inflow_kg_s,
        rng.uniform(26, 48) + 24 * wait_days,
    )
    scenario = {"start": start, "duration_h": 72 + 24 * wait_days, "friction": SEASONS}
    leaks = diagnose(table, seed=seed, leaks=[true], **scenario)["leaks"]
    if len(leaks) != 1:
        return share, False, False, np.nan, np.nan
    (found,) = leaks
    is_right = found["pipe"] == true["pipe"]
    is_inside = (
        is_right and found["position_low_m"] <= true["position_m"] <= found["position_high_m"]
    )
    miss = abs(found["position_m"] - true["position_m"]) / lengths_m.sum() if is_right else np.inf
    delay = found["detected_at"] - start - timedelta(hours=true["start_h"])
    return share, True, is_inside, miss, delay / timedelta(minutes=1)


def coverage(pool, count, wait_days):
    """Print a row for each size of leak, and return the share of the intervals that held."""
    trials = np.array(list(pool.map(one_leak, range(count), [wait_days] * count)), float)
    print(f"{wait_days} days on:\nleak  found once  inside  median miss  median delay [min]")
    for share in LEAK_SHARES:
        _, once, inside, miss, delay = trials[trials[:, 0] == share].T
        print(
            f"{share:4.1%}  {once.sum():4.0f} of {len(once)}  {inside.mean():6.0%}  "
            f"{np.nanmedian(miss):11.2%}  {np.nanmedian(delay):8.0f}",
            flush=True,
        )
    return trials[trials[:, 1] == 1, 2].mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=6)
    parser.add_argument("--leaks", type=int, default=120, help="on the day after the baseline")
    parser.add_argument("--late-leaks", type=int, default=48, help="a month after it")
    parser.add_argument("--workers", type=int, default=2)
    arguments, holds = parser.parse_args(), []
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        for count, wait_days in ((arguments.leaks, 0), (arguments.late_leaks, 30)):
            if count:
                held = coverage(pool, count, wait_days)
                holds += [report("Coverage", held, at_least=0.9)]
                holds += [report("Coverage", held, at_most=0.99)]
        years = np.array(list(pool.map(quiet_year, range(arguments.years)))).reshape(-1, 3)
    if len(years):
        print(
            f"{len(years)} years, {years[:, 2].mean():.1%} assessed; "
            f"false sensor faults: {years[:, 1].sum():.0f}"
        )
        holds.append(report("False alarms", years[:, 0].sum(), at_most=1))
    sys.exit(not all(holds))
