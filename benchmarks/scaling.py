"""Ten times the days, sites or pipes, and one night after a week and after five years.

These run the flows' stages without Prefect, whose fixed start-up would flatter every ratio.
A late night is judged by the whole command, which is what users run. Its stages are only shown.
"""

import argparse
import gc
import json
import os
import shutil
import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path
from statistics import median

from timing import report
from workloads import START, chain_table, measure, measure_command, write_archive

from leakflow.flows.runtime.workers import collect_garbage_seldom

from support.runs import run, table  # isort: skip (workloads puts the tests on the path)

_RATE_HZ = 0.1
_TURNS = 5  # of which the median counts
_FLAT = 1.25  # what counts as the same, given the noise of a measurement


def time_runs(warm_up, *folders):
    """In a child: load the kernels on one site, then time the others."""
    collect_garbage_seldom()  # as the command does
    run(warm_up, force=True)
    gc.collect()  # or whichever run comes next pays for the imports' and the warm-up's objects
    started = time.process_time()
    errors = [error for folder in folders for error in run(folder).errors]
    seconds = time.process_time() - started
    assert not errors, errors
    print(json.dumps([seconds, [len(table(folder, "leaks")) for folder in folders]]))


class Bench:
    def __init__(self, root):
        self.root = root
        self.warm_up = self.site("warm-up", days=4, leak_h=60)

    def site(self, name, days=3, pipes=4, leak_h=None):
        leak = {"pipe": f"P{pipes // 3}", "position_m": 4000 / pipes, "rate_kg_s": 2.0}
        leaks = [leak | {"start_h": leak_h}] if leak_h else []
        write_archive(self.root / name, chain_table(pipes), days, _RATE_HZ, leaks)
        return self.root / name

    def cost(self, *folders):
        cost = measure(__file__, "--child", self.warm_up, *folders)
        seconds, leaks = cost.answer
        print(f"  {folders[0].name}: {seconds:.2f} s, {cost.peak_gib:.2f} GiB, {sum(leaks)} leaks")
        return seconds, cost.peak_gib

    def days(self, _):
        few, many = (self.cost(self.site(f"{n} days", days=n)) for n in (20, 200))
        yield report("Ten times the days, time", many[0] / few[0], at_most=10)
        yield report("Ten times the days, memory", many[1] / few[1], at_most=_FLAT)

    def sites(self, _):
        one = self.site("1 site", leak_h=36)
        ten = [shutil.copytree(one, self.root / f"10 sites {n}") for n in range(10)]
        turns = []
        for _ in range(_TURNS):
            turns.append((self.cost(one)[0], self.cost(*ten)[0]))
            for folder in (one, *ten):
                shutil.rmtree(folder / "out")
        one_s, ten_s = map(median, zip(*turns, strict=True))
        yield report("Ten times the sites, time", ten_s / one_s, at_most=10)

    def pipes(self, options):
        counts = (options.pipes, 10 * options.pipes)
        few, many = (self.cost(self.site(f"{n} pipes", pipes=n, leak_h=36)) for n in counts)
        yield report("Ten times the pipes, time", many[0] / few[0], at_most=10)

    def night(self, options):
        last_days = {}
        for days in (7, options.history_days):
            folder = self.site(f"a night after {days} days", days=days + 1)
            last_days[folder] = START.date() + timedelta(days=days)
            run(folder, last=last_days[folder] - timedelta(days=1))
            shutil.copytree(folder / "out", folder / "before")

        def late_over_early(night_s):
            seconds = {folder: [] for folder in last_days}
            for folder in [*seconds] * _TURNS:  # in turns, so that a busy spell slows both
                shutil.rmtree(folder / "out")
                shutil.copytree(folder / "before", folder / "out")
                os.sync()  # or the night's first write would flush the whole copy
                seconds[folder].append(night_s(folder))
            early_s, late_s = map(median, seconds.values())
            print(f"  The medians: {early_s:.2f} s and {late_s:.2f} s")
            return late_s / early_s

        def command_s(folder):
            arguments = folder / "site.toml", "--day", last_days[folder], "--out", folder / "out"
            return measure_command("nightly", *arguments, PREFECT_API_URL="").processor_s

        stages = late_over_early(lambda folder: self.cost(folder)[0])
        print(f"A late night over an early one, the stages alone: {stages:.3g}")
        yield report("The same, the whole command", late_over_early(command_s), at_most=_FLAT)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["days", "sites", "pipes", "night"]
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--pipes", type=int, default=4, help="the smaller site's")
    parser.add_argument("--history-days", type=int, default=1826)
    parser.add_argument("--child", type=Path, nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return time_runs(*options.child)
    print("Processor time, and peak memory:")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        results = [held for part in options.only for held in getattr(bench, part)(options)]
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())
