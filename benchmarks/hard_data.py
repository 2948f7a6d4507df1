"""Folders of liquid sites, each against a plain leak-free main of as many readings.

Each FOLDER holds one site in each of its subfolders, as `site.toml`. The times are those of a first
backfill without Prefect and the report, whose fixed costs would flatter the ratio.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import polars as pl
from timing import report
from workloads import START, chain_table

from leakflow.schemas.site import Site
from leakflow.storage.manifest import load_manifest
from leakflow.storage.store import Store
from leakflow.storage.toml_files import load_toml

from support.runs import run_locked  # isort: skip (workloads puts the tests on the path)
from support.sites import write_site  # isort: skip


def backfill_s(folder, store):
    started = time.process_time()
    errors = run_locked(folder, store).errors
    assert not errors, errors
    return time.process_time() - started


def write_quiet_twin(folder, store):
    """Write a main with the sensors' number and pace, the duration and the baseline of a site."""
    [part] = store.sites()
    manifest = load_manifest(part)
    site = Site.model_validate(manifest.settings)
    blocks = pl.concat(
        part.get_frame(day.blocks).select("time", "count") for day in manifest.condensed.values()
    )
    table = chain_table(max(len(site.pipes), len(site.sensors) - 3), max(len(site.sensors) - 2, 2))
    [(start, end), *_] = (
        part.read_table("baselines").select("baseline_start", "baseline_end").rows()
    )
    table["baseline"] = {"start": START, "end": START + (end - start)}
    duration_s = (blocks["time"].max() - blocks["time"].min()).total_seconds() + manifest.block_s
    interval_s = manifest.block_s / blocks["count"].median()
    write_site(
        folder,
        table,
        duration_h=duration_s / 3600,
        interval_s=interval_s,
        errors={"outages_per_day": 0},
    )
    return len(manifest.condensed)


def measured(folder):
    """Return the time of a site, that of its twin, and its days."""
    with tempfile.TemporaryDirectory() as scratch:
        own_s = backfill_s(folder, store := Store(Path(scratch, "own")))
        days = write_quiet_twin(twin := Path(scratch, "twin"), store)
        return own_s, backfill_s(twin, Store(twin / "out")), days


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", metavar="FOLDER", type=Path, nargs="+")
    holds = []
    for family in parser.parse_args().folders:
        files = sorted(family.glob("*/site.toml"))
        sites = [f.parent for f in files if load_toml(f, Site).fluid.kind == "liquid"]
        if sites:
            measured(sites[-1])  # loads the kernels
            own_s, twin_s, days = map(sum, zip(*map(measured, sites), strict=True))
            label = f"{family.name}, {own_s / days:.2f} s a site-day, over a quiet main"
            holds.append(report(label, own_s / twin_s, at_most=3))
    return all(holds)


if __name__ == "__main__":
    sys.exit(not main())
