"""False alarms on real leak-free recordings, and leaks added to them. See docs/figures.md.

FOLDER holds 2bengzc.csv to 5bengzc.csv, branched-rig.parquet and gas-trunk.parquet.
"""

import argparse
import sys
from dataclasses import replace
from datetime import timedelta
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
from timing import report

from leakflow.schemas.calendar import local_days
from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.evaluation.replay import as_recorded, replay_run

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.sites import START, at, site_table

BASELINE_SHARES = (0.3, 0.45, 0.6)
DRAW_OFFS = (0.015, 0.02, 0.03)
TRUNK_GRID = TrialGrid(sizes=(0.01, 0.02, 0.05), positions=3, runs=1)


def benches(folder):
    """Yield each laboratory recording's site and readings. The pipes' sizes are our assumptions."""
    table = site_table({"IN": 0, "OUT": 0}, {"P1": ("IN", "OUT", 144, 0.042)}, pressure=False)
    for pumps in range(2, 6):
        yield (
            table,
            pl.read_csv(folder / f"{pumps}bengzc.csv", infer_schema=False).select(
                time=pl.col("time").str.to_datetime("%Y/%m/%d %H:%M:%S%.f", time_zone="UTC"),
                F_IN=pl.col("flow1").str.strip_chars().cast(float),
                F_OUT=pl.col("flow2").str.strip_chars().cast(float),
            ),
        )
    ends = {"P1": ("IN", "J1", 25.5), "P2": ("J1", "J2", 33.6), "P3": ("J2", "OUT", 25.48)}
    ends |= {"B1": ("J1", "D1", 30.6), "B2": ("J2", "D2", 30.6)}
    nodes = dict.fromkeys(("IN", "J1", "J2", "OUT", "D1", "D2"), 0)
    table = site_table(
        nodes, {name: (*pipe, 0.0486) for name, pipe in ends.items()}, pressure=False
    )
    meters = {"F_IN": "FT1", "F_OUT": "FT2", "F_D2": "FT3", "F_D1": "FT4"}
    readings = pl.read_parquet(folder / "branched-rig.parquet")
    yield table, readings.select("time", **{k: 3600 * pl.col(v) for k, v in meters.items()})


def on_benches(folder):
    alarms, onsets_s, rate_errors, runs = 0, [], [], 0
    for (table, readings), share in product(benches(folder), BASELINE_SHARES):
        first, last = readings["time"][0], readings["time"][-1]
        end = first + share * (last - first)
        site = Site.model_validate(table | {"baseline": {"start": first, "end": end}})
        alarms, runs = alarms + len(chain.diagnose(site, readings, methods=())["leaks"]), runs + 1
        for size in DRAW_OFFS:
            onset, lost_m3_h = end + 0.4 * (last - end), size * readings["F_IN"].median()
            drawn = readings.with_columns(pl.col("F_IN") + lost_m3_h * (pl.col("time") >= onset))
            if len(leaks := chain.diagnose(site, drawn, methods=())["leaks"]) == 1:
                onsets_s.append(abs((leaks["onset"][0] - onset).total_seconds()))
                rate_errors.append(leaks["rate_kg_s"][0] * 3600 / 998.2 / lost_m3_h - 1)
    error = np.median(np.abs(rate_errors))
    print(
        f"Benches: {len(onsets_s)} of {runs * len(DRAW_OFFS)} draw-offs found once, within "
        f"{max(onsets_s):.1f} s of the onset; median rate error {error:.1%}"
    )
    return report(f"Alarms in {runs} runs as recorded", alarms, at_most=0)


def on_trunk(folder):
    """Take two days as the baseline, from each of the first seven in turn, and replay the rest."""
    pipes = {"Main": ("IN", "OUT", 800_000, 1.016)}
    gas = {"kind": "gas", "sound_speed_m_s": 320, "dynamic_viscosity_pa_s": 1.5e-5}
    table = site_table({"IN": 0, "OUT": 0}, pipes, fluid=gas)
    table["pipes"]["Main"]["roughness_m"] = 3e-6
    for name, sensor in table["sensors"].items():
        sensor["unit"] = {"F": "kg/s", "P": "Paa"}[name[0]]
    columns = {
        "F_IN": "inflow_kg_s",
        "F_OUT": "outflow_kg_s",
        "P_IN": "inlet_paa",
        "P_OUT": "outlet_paa",
    }
    readings = pl.read_parquet(folder / "gas-trunk.parquet").select(
        time=START + pl.duration(seconds="seconds"), **columns
    )
    alarms, faults, rows = 0, 0, []
    for first in range(7):
        baseline = {"start": at(24 * first), "end": at(24 * first) + timedelta(2)}
        site = Site.model_validate(table | {"baseline": baseline})
        blocks = chain.ingest(site, readings)
        day = local_days(blocks["time"], site.zone)

        def blocks_of(days, blocks=blocks, day=day):
            return blocks.filter(day.is_in(days))

        days = day.unique().sort().to_list()
        recording = as_recorded(site, blocks_of, days, chain.estimate_baseline(site, blocks))
        alarms, faults = (
            alarms + len(recording.leaks),
            faults + len(recording.fault_spells),
        )
        rows += replay_run(recording, blocks_of, replace(TRUNK_GRID, seed=first), 0)
    figures = (
        pl.DataFrame(rows, infer_schema_length=None)
        .group_by("leak_share")
        .agg(
            pl.len(),
            pl.col("detected", "covered").sum(),
            delay_h=pl.col("delay_s").median() / 3600,
            miss_km=pl.col("position_error_m").abs().median() / 1000,
        )
    )
    print(figures.sort("leak_share"))
    return report(
        "Trunk line: alarms and sensor faults with 7 baselines", alarms + faults, at_most=0
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    folder = parser.parse_args().folder
    sys.exit(not all([on_benches(folder), on_trunk(folder)]))
