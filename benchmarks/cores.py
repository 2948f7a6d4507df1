"""`leakflow backfill` on a fleet, with two cores and with one. It needs Linux."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from timing import report
from workloads import chain_table, measure_command, write_archive


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=16)
    parser.add_argument("--days", type=int, default=120)
    options, cores, wall_s = parser.parse_args(), sorted(os.sched_getaffinity(0)), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        first = write_archive(folder, chain_table(), options.days, 0.1)
        sites = [folder / f"{number}.toml" for number in range(options.sites)]
        for site in sites:
            site.write_text(first.read_text().replace('"test"', f'"{site.stem}"'))
        measure_command("backfill", first, "--to", "2026-01-03", "--out", folder / "warm")
        for count in (1, 2):
            os.sched_setaffinity(0, cores[:count])
            out = folder / f"out{count}"
            cost = measure_command("backfill", *sites, "--out", out, PREFECT_API_URL="")
            print(f"On {count}: {cost.wall_s:.0f} s, in {cost.peak_gib:.1f} GiB")
            wall_s.append(cost.wall_s)
    return report("Two cores' speed over one's", wall_s[0] / wall_s[1], at_least=1.7)


if __name__ == "__main__":
    sys.exit(not main())
