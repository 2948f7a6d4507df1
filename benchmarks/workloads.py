"""Sites and archives for the speed benchmarks, and a way to measure work in a child process."""

import json
import os
import resource
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.sites import START, simulated, site_table, toml_text

GIB = 2**30
_COARSE_S = 60
_NOISE = {"F": 0.3, "P": 0.003}  # m3/h and bar


def chain_table(pipes=4, gauges=2, name="test"):
    """A main of 12 km in equal pipes, with two meters and evenly spread gauges."""
    nodes = ["IN", *(f"J{i}" for i in range(1, pipes)), "OUT"]
    links = {f"P{i}": (nodes[i], nodes[i + 1], 12_000 / pipes, 0.3) for i in range(pipes)}
    table = site_table(dict.fromkeys(nodes, 10), links, name=name)
    for i in range(1, gauges - 1):
        node = nodes[i * pipes // (gauges - 1)]
        table["sensors"][f"P_{node}"] = {"measures": "pressure", "node": node, "unit": "barg"}
    return table


def write_archive(folder, table, days, rate_hz, leaks=()):
    """Write a site whose readings are simulated by the minute, then interpolated, with noise."""
    (folder / "archive").mkdir(parents=True)
    (folder / "site.toml").write_text(toml_text(table), encoding="utf-8")
    errors = {"spikes": 0, "outages_per_day": 0}  # interpolated, they would be lasting errors
    coarse = simulated(
        table, duration_h=24 * days, interval_s=_COARSE_S, leaks=leaks, errors=errors
    )
    rng = np.random.default_rng(0)
    seconds = np.arange(round(86_400 * rate_hz)) / rate_hz
    for number, day in enumerate(coarse):
        start_us = int((START + timedelta(days=number)).timestamp() * 1e6)
        known_s = (day.readings["time"].dt.epoch("us").to_numpy() - start_us) / 1e6
        times = pl.Series(start_us + np.rint(seconds * 1e6).astype(np.int64))
        columns = {"time": times.cast(pl.Datetime("us", "UTC"))}
        for name in table["sensors"]:
            values = np.interp(seconds, known_s, day.readings[name].to_numpy())
            columns[name] = (values + rng.normal(0, _NOISE[name[0]], len(seconds))).round(4)
        pl.DataFrame(columns).write_parquet(folder / "archive" / f"{day.day}.parquet")
    return folder / "site.toml"


def bare_scan(folder, every):
    """Take the archive's means with Polars alone: the floor for anything that reads it."""
    rows = pl.scan_parquet(folder / "archive" / "*.parquet")
    return rows.group_by(pl.col("time").dt.truncate(every)).mean().collect()


@dataclass(frozen=True)
class Cost:
    """What a child process took, with its own children."""

    processor_s: float
    wall_s: float
    peak_gib: float
    output: str

    @property
    def answer(self):
        """The child's last line, as JSON."""
        return json.loads(self.output.splitlines()[-1])


def measure(*arguments, **environment):
    """Run Python with these arguments. Memory is the largest sum over its processes."""

    def processor_s():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    env = {"OPENBLAS_NUM_THREADS": "1", **os.environ, **environment}
    before_s, started, peak = processor_s(), time.perf_counter(), 0
    command = [sys.executable, *map(str, arguments)]
    with psutil.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as child:
        while True:
            with suppress(psutil.Error):
                family = [child, *child.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with suppress(subprocess.TimeoutExpired):
                output, _ = child.communicate(timeout=0.25)
                break
    if child.returncode:
        sys.exit(f"{command} failed:\n{output}")
    return Cost(processor_s() - before_s, time.perf_counter() - started, peak / GIB, output)


def measure_command(*arguments, **environment):
    """Run the `leakflow` command."""
    return measure(Path(sys.executable).with_name("leakflow"), *arguments, **environment)
