"""Condensing a day of 10 sensors at 100 Hz from Parquet, against a bare scan to 1 s means."""

import json
import sys
import tempfile
from pathlib import Path

from timing import median_seconds, report
from workloads import START, bare_scan, chain_table, measure, write_archive

from leakflow.schemas.site import Site
from leakflow.storage.archive import open_archive
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.ingest.condense import condense


def time_both(site_file):
    site, day = load_toml(site_file, Site), START.date()
    archive = open_archive(site, site_file, {})
    seconds = median_seconds(
        lambda: condense(archive.read_day(archive.files, day), site, 300, day),
        lambda: bare_scan(site_file.parent, "1s"),
    )
    print(json.dumps(seconds))


def main():
    with tempfile.TemporaryDirectory() as folder:
        cost = measure(__file__, write_archive(Path(folder), chain_table(8, 8), 1, 100))
    ours_s, floor_s = cost.answer
    print(f"Median processor time: {ours_s:.2f} s; the bare scan's {floor_s:.2f} s")
    return all(
        [
            report("Time over the bare scan's", ours_s / floor_s, at_most=2),
            report("Peak GiB", cost.peak_gib, at_most=1),
        ]
    )


if __name__ == "__main__":
    sys.exit(time_both(Path(sys.argv[1])) if sys.argv[1:] else not main())
