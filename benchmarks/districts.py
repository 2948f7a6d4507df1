"""A year of a district against EPANET's simulation of it, and ten times the pipes, loggers or days.

python benchmarks/districts.py [MODEL.inp] [--only year pipes loggers days] [--short]

EPANET makes the readings, every 15 minutes. A leak opens every four weeks and runs for six, so
leaks overlap. The peer is EPANET's hydraulic solver alone, at the model's own time step.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl
import scaling
from district_simulation import epanet_s, epanet_steps, grid_model
from timing import report
from wntr.epanet.util import EN
from wntr.network import WaterNetworkModel
from workloads import measure, measure_command

from leakflow.flows.cli.site_draft import write_draft

from support.district_rig import frame_at  # isort: skip (workloads puts the tests on the path)

_INTERVAL_S, _DAY_S = 900, 86_400
_FIRST_LEAK_DAY, _LEAK_EVERY_DAYS, _LEAK_DAYS, _LEAK_SHARE = 16, 28, 42, 0.08
_FLOW_NOISE, _HEAD_NOISE_M = 0.01, 0.02
_UNITS = {"LPS": "L/s", "CMH": "m3/h"}


def sensors_of(network, loggers):
    """Return a table that meters each source, pump and tank, with evenly spread loggers."""
    if (unit := _UNITS.get(network.options.hydraulic.inpfile_units)) is None:
        sys.exit(f"Save the model with its flows in {' or '.join(_UNITS)}.")
    junctions = network.junction_name_list
    logged = [junctions[int((n + 0.5) / loggers * len(junctions))] for n in range(loggers)]
    rows = [
        *((f"Q_{name}", "inflow", name, unit, EN.DEMAND) for name in network.reservoir_name_list),
        *((f"Q_{name}", "flow", name, unit, EN.FLOW) for name in network.pump_name_list),
        *((f"L_{name}", "level", name, "m", EN.PRESSURE) for name in network.tank_name_list),
        *((f"P_{name}", "pressure", name, "m", EN.PRESSURE) for name in logged),
    ]
    return pl.DataFrame(rows, ["tag", "measures", "element", "unit", "code"], orient="row")


def recorded(model, junctions, sensors, days):
    """Return the sensors' noisy readings, as EPANET simulates the model with leaks."""
    rng, rows, opened = np.random.default_rng(0), [], {}
    is_inflow = (sensors["measures"] == "inflow").to_numpy()
    asked = sensors.select("element", "code").rows()
    for solver, time_s in epanet_steps(model, days):
        if time_s % _INTERVAL_S or time_s >= days * _DAY_S:
            continue
        read = [
            solver.ENgetlinkvalue(solver.ENgetlinkindex(name), code)
            if code == EN.FLOW
            else solver.ENgetnodevalue(solver.ENgetnodeindex(name), code)
            for name, code in asked
        ]
        rows.append(np.where(is_inflow, -1, 1) * read)
        day = time_s / _DAY_S - _FIRST_LEAK_DAY
        if day >= 0 and day % _LEAK_EVERY_DAYS == 0:
            opened[day] = node = solver.ENgetnodeindex(rng.choice(junctions))
            flow = _LEAK_SHARE * np.mean(rows, axis=0)[is_inflow].sum()
            pressure_m = max(solver.ENgetnodevalue(node, EN.PRESSURE), 1.0)
            solver.ENsetnodevalue(node, EN.EMITTER, flow / pressure_m**0.5)
        if repaired := opened.get(day - _LEAK_DAYS):
            solver.ENsetnodevalue(repaired, EN.EMITTER, 0.0)
    noise = np.where(sensors["unit"] == "m", _HEAD_NOISE_M, _FLOW_NOISE * np.array(rows))
    columns = dict(zip(sensors["tag"], rng.normal(rows, abs(noise)).T, strict=True))
    return frame_at(np.arange(len(rows)) * _INTERVAL_S / 3600, **columns)


class Bench:
    def __init__(self, root, options):
        self.root, self.model, self.is_short = root, options.model, options.short
        self.warm_up = self.site("warm-up", self.grid(5), loggers=4, days=21)

    def grid(self, side):
        (path := self.root / f"grid {side}.inp").write_text(grid_model(side, bore_mm=100))
        return path

    def site(self, name, model, loggers, days):
        """Write an archive, and the site file that `leakflow init` makes for it."""
        (folder := self.root / name).joinpath("archive").mkdir(parents=True)
        network = WaterNetworkModel(str(model))
        sensors = sensors_of(network, loggers)
        sensors.drop("code").write_csv(folder / "sensors.csv")
        readings = recorded(model, network.junction_name_list, sensors, days)
        for (day,), part in readings.group_by(pl.col("time").dt.date()):
            part.write_parquet(folder / f"archive/{day}.parquet")
        archive = str(folder / "archive")
        write_draft(archive, folder / "site.toml", model, None, folder / "sensors.csv", "UTC")
        return folder

    def stages_s(self, folder):
        """Return the processor time of a backfill's stages, without Prefect's fixed start-up."""
        cost = measure(scaling.__file__, "--child", self.warm_up, folder)
        seconds, [leaks] = cost.answer
        print(f"  {folder.name}: {seconds:.2f} s, {cost.peak_gib:.2f} GiB, {leaks} leaks")
        return seconds

    def year(self):
        model, days = self.model or self.grid(22), 21 if self.is_short else 365
        folder = self.site(f"{days} days of {model.stem}", model, loggers=30, days=days)
        peers_s, stages_s = [epanet_s(model, days)], self.stages_s(folder)
        peers_s.append(epanet_s(model, days))
        arguments = folder / "site.toml", "--out", folder / "by command"
        command = measure_command("backfill", *arguments, PREFECT_API_URL="")
        peer_s = median([*peers_s, epanet_s(model, days)])
        print(f"  EPANET: {peer_s:.2f} s. The whole command: {command.processor_s:.2f} s")
        yield report("The stages' time over EPANET's", stages_s / peer_s, at_most=5)
        yield report("The same, the whole command", command.processor_s / peer_s, at_most=5)
        yield report("The command's peak memory, GiB", command.peak_gib, at_most=1.5)

    def tenfold(self, what, few, many):
        """Compare two grids, each given as its side, its loggers and its days."""
        few_s, many_s = (
            self.stages_s(self.site(f"{word} {what}", self.grid(side), loggers, days))
            for word, (side, loggers, days) in (("few", few), ("many", many))
        )
        yield report(f"Ten times the {what}, time", many_s / few_s, at_most=10)

    def pipes(self):
        # The sides give 85 and 841 pipes, or 925 and 9,385.
        (few, many), days = ((7, 21), 21) if self.is_short else ((22, 69), 60)
        return self.tenfold("pipes", (few, 10, days), (many, 10, days))

    def loggers(self):
        side, few, days = (10, 3, 21) if self.is_short else (22, 19, 60)
        return self.tenfold("loggers", (side, few, days), (side, 10 * few, days))

    def days(self):
        side, few = (5, 18) if self.is_short else (22, 73)
        return self.tenfold("days", (side, 10, few), (side, 10, 10 * few))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["year", "pipes", "loggers", "days"]
    parser.add_argument("model", type=Path, nargs="?", help="by default a grid of 925 pipes")
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--short", action="store_true", help="only show that the benchmark runs")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Changing the headloss formula")  # wntr, on reading a file
    print("Processor time, and peak memory:")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options)
        results = [held for part in options.only for held in getattr(bench, part)()]
    if options.short:
        print("A short run is mostly start-up, so its ratios are not judged.")
    return not (options.short or all(results))


if __name__ == "__main__":
    sys.exit(main())
