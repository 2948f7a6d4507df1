"""A district of streets in a square grid, of any size."""

import numpy as np
import polars as pl

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.tasks.simulation.archive import simulate
from support.sites import START, WATER, at


def streets_table(side=7, loggers=6):
    """Return a grid that draws 12 L/s through one corner. Pipe `e2_3` runs east from `n2_3`."""
    nodes = {"IN": {"elevation_m": 10, "head_m": 70}}
    pipes = {"feed": {"from": "IN", "to": "n0_0", "length_m": 50, "diameter_m": 0.2}}
    for row, column in np.ndindex(side, side):
        nodes[f"n{row}_{column}"] = {"elevation_m": 10 + row % 5, "demand_m3_s": 0.012 / side**2}
        for way, (to_row, to_column) in {"e": (row, column + 1), "s": (row + 1, column)}.items():
            if max(to_row, to_column) < side:
                ends = {"from": f"n{row}_{column}", "to": f"n{to_row}_{to_column}"}
                pipes[f"{way}{row}_{column}"] = ends | {"length_m": 200, "diameter_m": 0.08}
    sensors = {"Q": {"measures": "inflow", "node": "IN", "unit": "L/s"}}
    for number in range(loggers):  # the golden ratio spreads them evenly
        row, column = int((number + 0.5) / loggers * side), int((0.9 + 0.618 * number) % 1 * side)
        sensors[f"P{number}"] = {"measures": "pressure", "node": f"n{row}_{column}", "unit": "m"}
    return {
        "name": "streets",
        "timezone": "UTC",
        "archive": {"path": "archive/*.parquet", "time": "time"},
        "baseline": {"start": START, "end": at(14 * 24)},
        "fluid": dict(WATER),
        "nodes": nodes,
        "pipes": pipes,
        "sensors": sensors,
    }


def recorded_district(table, days, **scenario):
    """Return a district, and its simulated readings."""
    site = Site.model_validate(table)
    suited = Scenario.model_validate({"duration_h": 24 * days} | scenario).suited_to(site)
    return site, pl.concat(day.readings for day in simulate(site, suited))
