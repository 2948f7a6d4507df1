"""Readings of districts that owe nothing to leakflow: hand-made demand, and EPANET's pressures."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from wntr.epanet.toolkit import ENepanet

from support.sites import START, at

MEAN_L_S = 12.0
_BASE_DEMAND, _PRESSURE, _FLOW = 1, 11, 8  # EPANET's codes


def clock_h(days, step_h=0.25):
    """Return the hours since the start at which readings are taken."""
    return np.arange(0, 24 * days, step_h)


def frame_at(hours, **columns):
    """Return readings as a frame. NaN stands for a missing reading."""
    times = pl.Series(((START.timestamp() + hours * 3600) * 1e6).astype(np.int64))
    return pl.DataFrame({"time": times.cast(pl.Datetime("us", "UTC"))} | columns, nan_to_null=True)


def demand_l_s(hours, seed=0, zone="UTC", holidays=()):
    """Return a town's demand, with two peaks by the local clock and later mornings on days off."""
    rng, local = np.random.default_rng(seed), frame_at(hours)["time"].dt.convert_time_zone(zone)
    hour, day = (local.dt.hour() + local.dt.minute() / 60).to_numpy(), (hours // 24).astype(int)
    is_off = (local.dt.weekday() > 5).to_numpy() | np.isin(day, holidays)

    def peak(at_h, width_h):
        return np.exp(-0.5 * ((hour - at_h) / width_h) ** 2)

    shape = 0.4 + 0.9 * peak(7.5 + 2 * is_off, 1.5) + 0.7 * peak(13, 3) + 0.9 * peak(19, 2.2)
    by_day = 1 + 0.015 * rng.standard_normal(day[-1] + 1)[day]
    return MEAN_L_S * shape / shape.mean() * by_day * (1 + 0.03 * rng.standard_normal(len(hours)))


def between(hours, start_h, end_h=np.inf):
    """Flag the readings from one hour until another."""
    return (hours >= start_h) & (hours < end_h)


def inlet_table(**overrides):
    """Return a district that has an inlet meter and nothing else."""
    return {
        "name": "inlet",
        "timezone": "UTC",
        "archive": {"path": "archive/*.parquet", "time": "time"},
        "baseline": {"start": START, "end": at(14 * 24)},
        "sensors": {"Q": {"measures": "inflow", "unit": "L/s"}},
    } | overrides


def solved_by_epanet(model, demands_l_s, nodes, links):
    """Return [case, node then link]: pressures [m] and flows [L/s], given demands by node."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "model.inp").write_text(
            f"{model}\n[OPTIONS]\nUnits LPS\nHeadloss D-W\nViscosity 0.9825\nAccuracy 1e-6\n"
        )
        solver, rows = ENepanet(), []
        solver.ENopen(str(path), str(path.with_suffix(".rpt")), "")
        drawn, nodes = ([*map(solver.ENgetnodeindex, names)] for names in (demands_l_s, nodes))
        links = [*map(solver.ENgetlinkindex, links)]
        solver.ENopenH()
        for case in np.transpose([*demands_l_s.values()]).tolist():
            for node, demand in zip(drawn, case, strict=True):
                solver.ENsetnodevalue(node, _BASE_DEMAND, demand)
            solver.ENinitH(0)
            solver.ENrunH()
            rows.append(
                [solver.ENgetnodevalue(node, _PRESSURE) for node in nodes]
                + [solver.ENgetlinkvalue(link, _FLOW) for link in links]
            )
        solver.ENcloseH()
        solver.ENclose()
    return np.array(rows)


def street_readings(table, hours, leaks_l_s=None, seed=0):
    """Return the columns of a `streets_table` whose bores and demands are not quite as drawn.

    `leaks_l_s` gives the flow at each reading, by the pipe in whose middle the leak is.
    """
    rng, leaks_l_s = np.random.default_rng(seed), leaks_l_s or {}
    streets = {name: node for name, node in table["nodes"].items() if name != "IN"}
    lines = ["[RESERVOIRS]\nIN 70\n[JUNCTIONS]", *(f"{pipe}_leak 10" for pipe in leaks_l_s)]
    lines += [*(f"{name} {node['elevation_m']}" for name, node in streets.items()), "[PIPES]"]
    for name, pipe in table["pipes"].items():
        ends = [pipe["from"], *[f"{name}_leak"] * (name in leaks_l_s), pipe["to"]]
        bore_mm, parts = 1000 * pipe["diameter_m"] * rng.uniform(0.95, 1.05), len(ends) - 1
        lines += [
            f"{name}{'b' * n} {ends[n]} {ends[n + 1]} {pipe['length_m'] / parts} {bore_mm} 0.1"
            for n in range(parts)
        ]
    shares = rng.uniform(0.8, 1.2, (len(streets), 1))
    shares = shares * (1 + 0.15 * rng.standard_normal((len(streets), len(hours))))
    demands = dict(zip(streets, shares / shares.sum(axis=0) * demand_l_s(hours, seed), strict=True))
    demands |= {f"{pipe}_leak": flow_l_s for pipe, flow_l_s in leaks_l_s.items()}
    loggers = {name: one["node"] for name, one in table["sensors"].items() if name != "Q"}
    read = solved_by_epanet("\n".join(lines), demands, loggers.values(), ["feed"])
    read += 0.01 * rng.standard_normal(read.shape)
    return dict(zip([*loggers, "Q"], read.T, strict=True))
