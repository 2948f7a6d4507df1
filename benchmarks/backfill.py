"""`leakflow backfill` on a year of 4 sensors at 1 Hz, against a bare scan to 1-minute means."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import report
from workloads import bare_scan, chain_table, measure, measure_command, write_archive

# Each part of the run, and the moment at which it ends. The last ends with the command.
_PARTS = {
    "Start-up: imports, Prefect's server, listing the files": "ingest began",
    "Reading the first two months": "estimate_baseline began",
    "Calibration": "detect began",
    "Detection; beside it, the other reading and training": "detect ended",
    "Locating, and storing the tables": "publish ended",
    "The report, and shutting down": None,
}


def backfill(site_file, out):
    """Return the command's cost, and for each part its time by the clock and processor time."""
    command, started = Path(__file__).with_name("timed_command.py"), time.time()
    cost = measure(command, "backfill", site_file, "--out", out, PREFECT_API_URL="")
    ends = [cost.answer.get(m, (started + cost.wall_s, cost.processor_s)) for m in _PARTS.values()]
    return cost, np.diff([(started, 0.0), *ends], axis=0)


def scan_s(folder):
    """Return the bare scan's time by the clock, and its processor time."""
    wall_s, processor_s = time.perf_counter(), time.process_time()
    bare_scan(folder, "1m")
    return time.perf_counter() - wall_s, time.process_time() - processor_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    days = parser.parse_args().days
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site_file = write_archive(folder, chain_table(), days, 1)
        measure_command("backfill", site_file, "--to", "2026-01-03", "--out", folder / "warm")
        # In turns, because a shared machine's speed changes by the minute.
        turns = [(*backfill(site_file, folder / f"out{n}"), scan_s(folder)) for n in range(3)]
    costs, parts_s, scans_s = zip(*turns, strict=True)
    whole_s = np.median([(cost.wall_s, cost.processor_s) for cost in costs], axis=0)
    floor_s = np.median(scans_s, axis=0)
    rows = [*zip(_PARTS, np.median(parts_s, axis=0), strict=True)]
    print(*costs[-1].output.splitlines()[:-1], sep="\n")
    print(f"{'Median seconds':55} {'Clock':>6} {'Processor':>10}")
    for label, (wall_s, processor_s) in [*rows, ("The command", whole_s), ("The scan", floor_s)]:
        print(f"{label:55} {wall_s:6.1f} {processor_s:10.1f}")
    by_clock, by_processor = whole_s / floor_s
    return all(
        [
            report("Processor time over the scan's", by_processor, at_most=12),
            report("Wall time over the scan's", by_clock, at_most=12),
            report("Peak GiB of all its processes", max(c.peak_gib for c in costs), at_most=1.5),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main())
