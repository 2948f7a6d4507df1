"""A day of a batched line, against a day of the same line with one product and no probes."""

import sys
from pathlib import Path

import polars as pl
from timing import median_seconds, report

from leakflow.schemas.site import Site
from leakflow.tasks import chain

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.sites import FUELS, START, at, oil_table, readings

DAYS = 20


def diagnosis_of(table):
    """Calibrate a site, and return a function that ingests its days and detects."""
    site, frame = Site.model_validate(table), readings(table, duration_h=24 * DAYS, interval_s=10)
    early = frame.filter(pl.col("time") < at(48))
    baseline = chain.estimate_baseline(site, chain.ingest(site, early))
    return lambda: chain.detect(site, chain.ingest(site, frame), baseline)


if __name__ == "__main__":
    batched, plain = (oil_table(p, baseline={"start": START, "end": at(48)}) for p in (FUELS, ()))
    plain["sensors"] = {name: s for name, s in plain["sensors"].items() if name[0] in "FP"}
    plain_s, batched_s = (s / DAYS for s in median_seconds(*map(diagnosis_of, (plain, batched))))
    print(f"A day takes {plain_s:.3f} s plain, and {batched_s:.3f} s batched.")
    sys.exit(not report("Batched over plain", batched_s / plain_s, at_most=2))
