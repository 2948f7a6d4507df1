"""`leakflow backfill` on a year of 4 sensors at 1 Hz, against a bare scan to 1-minute means."""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from timing import report
from workloads import Cost, bare_scan, chain_table, measure_command, write_archive


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    days = parser.parse_args().days
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site_file = write_archive(folder, chain_table(), days, 1)
        measure_command("backfill", site_file, "--to", "2026-01-03", "--out", folder / "warm")
        costs, floors = [], []
        for turn in range(3):  # in turns, as a shared machine's speed changes by the minute
            out = folder / f"out{turn}"
            costs.append(measure_command("backfill", site_file, "--out", out, PREFECT_API_URL=""))
            processor_s, wall_s = time.process_time(), time.perf_counter()
            bare_scan(folder, "1m")
            floors.append((time.process_time() - processor_s, time.perf_counter() - wall_s))
    processor_s, wall_s = map(median, zip(*floors, strict=True))
    cost = Cost(
        median(one.processor_s for one in costs),
        median(one.wall_s for one in costs),
        max(one.peak_gib for one in costs),
        costs[-1].output,
    )
    print(cost.output)
    print(f"Median processor time: {cost.processor_s:.1f} s; the bare scan's {processor_s:.1f} s")
    print(f"Median wall time: {cost.wall_s:.1f} s; the bare scan's {wall_s:.1f} s")
    return all(
        [
            report("Processor time over the scan's", cost.processor_s / processor_s, at_most=12),
            report("Wall time over the scan's", cost.wall_s / wall_s, at_most=12),
            report("Peak GiB, with the Prefect server", cost.peak_gib, at_most=1.5),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main())
