"""Seeded years of liquid mains, with seasons, fouling, pump cycles and failing instruments."""

import sys
from datetime import timedelta
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.sites import START, site_table

DAYS = 366
SEASONS = {"season": 0.015, "weather": 0.002, "fouling_per_year": 0.08}
_FAULTS = 4  # a year, one in each quarter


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


def pump_cycles(rng):
    """Each day the pump runs harder for some hours, at about the same time."""
    first_h, lasts_h, to = rng.uniform(1, 10), rng.uniform(4, 10), rng.uniform(1.1, 1.3)
    starts_h = 24 * np.arange(DAYS) + first_h + rng.uniform(-0.5, 0.5, DAYS)
    return [
        {"node": "IN", "at_h": start_h + after_h, "to": share}
        for start_h in starts_h.tolist()
        for after_h, share in ((0, to), (lasts_h, 1.0))
    ]


def random_fault(rng, table, start_h):
    """Return the scenario's rows for one fault, of six hours to five days."""
    sensor, sign = str(rng.choice([*table["sensors"]])), float(rng.choice([-1, 1]))
    span = {"start_h": start_h, "end_h": start_h + rng.uniform(6, 120)}
    kind = rng.choice(["frozen", "missing", "interpolated", "zero", "shift", "range", "clock"])
    if kind == "clock":
        ahead_s = float(rng.choice([300, 900, 3600]))
        return [
            span | {"sensor": s, "kind": "clock", "ahead_s": ahead_s} for s in ("F_OUT", "P_OUT")
        ]
    if kind == "shift":
        kind = "gain" if sensor[0] == "F" else "offset"
        return [span | {"sensor": sensor, "kind": kind, "size": sign * rng.uniform(0.01, 0.04)}]
    if kind == "range":
        return [span | {"sensor": "F_IN", "kind": "range", "size": rng.uniform(1.0, 1.05)}]
    return [span | {"sensor": sensor, "kind": str(kind)}]


def site_year(seed):
    """Return a site file's content, and a leak-free scenario whose first day is the baseline."""
    table = random_site(rng := np.random.default_rng([0, seed]))
    start = START + timedelta(days=int(rng.integers(365)))
    table["baseline"] = {"start": start, "end": start + timedelta(days=1)}
    starts_h = 24 * (DAYS / _FAULTS * np.arange(_FAULTS) + rng.uniform(5, 80, _FAULTS))
    return table, {
        "seed": seed,
        "start": start,
        "duration_h": 24 * DAYS,
        "interval_s": 60,
        "friction": SEASONS | {"cleanings": [{"at_h": rng.uniform(2000, 8000), "by": 0.05}]},
        "moves": pump_cycles(rng) if seed % 2 else [],
        "faults": [row for at_h in starts_h.tolist() for row in random_fault(rng, table, at_h)],
    }
