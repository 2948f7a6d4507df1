"""One night of one site in a lake of 200 sites and 90 days, in Hive partitions.

The peers are the same site in a lake of its own, and Polars' scan with a filter on the keys.
"""

import io
import statistics
import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
from timing import report
from workloads import START, chain_table

from leakflow.schemas.site import Site
from leakflow.storage.archive import open_archive

SITES, DAYS, REPEATS = 200, 90, 9
OPENED = set()


def write_lakes(folder, sensors):
    rng = np.random.default_rng(0)
    for number in range(DAYS + REPEATS):
        start = START + timedelta(days=number)
        times = pl.datetime_range(start, start + timedelta(days=1), "5m", closed="left", eager=True)
        rows = pl.DataFrame({"time": times} | {s: rng.normal(size=len(times)) for s in sensors})
        rows.write_parquet(content := io.BytesIO())
        for place in ["alone/site=0", *(f"lake/site={site}" for site in range(SITES))]:
            (partition := folder / place / f"date={start.date()}").mkdir(parents=True)
            (partition / "0.parquet").write_bytes(content.getvalue())


def night_seconds(folder, site, known, day):
    """Return the processor time to list the archive, look into the new file and read its day."""
    started = time.process_time()
    older = {name: file for name, file in known.items() if day not in file.days}
    archive = open_archive(site, folder / "site.toml", older)
    [_] = archive.read_day(archive.by_day()[day], day)
    return time.process_time() - started


def polars_seconds(folder, day):
    started = time.process_time()
    pl.scan_parquet(folder / "lake", hive_partitioning=True).filter(site=0, date=day).collect()
    return time.process_time() - started


def note_opening(event, arguments):
    if event == "open" and "/lake/" in str(arguments[0]):
        OPENED.add(str(arguments[0]))


def main():
    table = chain_table(2, 2)
    for sensor in table["sensors"].values():
        sensor["where"] = {"site": 0}
    sites = [
        Site.model_validate(table | {"archive": {"path": path, "time": "time"}})
        for path in ("lake", "alone")
    ]
    with tempfile.TemporaryDirectory() as name:
        write_lakes(folder := Path(name), table["sensors"])
        archives = [open_archive(site, folder / "site.toml", {}) for site in sites]
        known = [{file.path: file for file in archive.files} for archive in archives]
        sys.addaudithook(note_opening)
        rounds = []
        for day in (START.date() + timedelta(days=DAYS + n) for n in range(REPEATS)):
            for path in folder.glob(f"*/site=0/date={day}/*"):
                path.touch()  # a new stamp, so that nothing is known of the file
            nights_s = [
                night_seconds(folder, *pair, day) for pair in zip(sites, known, strict=True)
            ]
            rounds.append((*nights_s, polars_seconds(folder, day)))
            for site, files in zip(sites, known, strict=True):
                files |= {f.path: f for f in open_archive(site, folder / "site.toml", files).files}
    print(f"Processor time: {1000 * statistics.median(r[0] for r in rounds):.0f} ms a night")
    alone, scan = (statistics.median(r[0] / r[peer] for r in rounds) for peer in (1, 2))
    return all(
        [
            report(f"Files opened a night, of {SITES * DAYS:,}", len(OPENED) / REPEATS, at_most=1),
            report("Time over that of the site alone", alone, at_most=1.5),
            report("Time over Polars' filtered scan", scan, at_most=1),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main())
