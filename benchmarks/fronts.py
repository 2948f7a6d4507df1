"""Scanning a day of fast gauges for fronts, against condensing that day without the scan."""

import sys
from pathlib import Path

import numpy as np
import polars as pl
from timing import median_seconds, report

from leakflow.schemas.site import Site
from leakflow.tasks import chain

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.sites import START, at, line_table
from support.wave_rig import record, stepping, without_meters

if __name__ == "__main__":
    table = without_meters(line_table(baseline={"start": START, "end": at(24)}))
    rng, time_s = np.random.default_rng(0), np.arange(0, 86_400, 0.05)
    heads_m = {"IN": stepping(time_s, 330, rng, 1800), "OUT": stepping(time_s, -40, rng, 1800)}
    frame, site = record(table, time_s, heads_m)[0], Site.model_validate(table)
    # Gauges at one node are not scanned.
    together = {name: sensor | {"node": "IN"} for name, sensor in table["sensors"].items()}
    unscanned = Site.model_validate(table | {"sensors": together})
    blocks = chain.ingest(site, frame)
    baseline = chain.estimate_baseline(site, blocks)
    condense_s, scan_s = median_seconds(
        lambda: chain.ingest(unscanned, frame),
        lambda: chain.detect(site, chain.ingest(site, frame), baseline),
    )
    fronts = blocks.select(pl.col("fronts").list.len().sum()).item()
    print(f"Two gauges at 20 Hz, {fronts} fronts: condensed in {condense_s:.3f} s.")
    sys.exit(not report("Scanning and sorting over condensing", scan_s / condense_s - 1, at_most=2))
