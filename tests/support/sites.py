"""Sites and shortcuts that many tests share."""

import json
from datetime import UTC, datetime, timedelta

import polars as pl

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.tasks.simulation.archive import simulate

START = datetime(2026, 1, 1, tzinfo=UTC)
WATER = {"kind": "liquid", "density_kg_m3": 998.2, "kinematic_viscosity_m2_s": 1.004e-6}
GAS = {"kind": "gas", "sound_speed_m_s": 350.0, "dynamic_viscosity_pa_s": 1.1e-5}


def at(hours):
    """Return the time that many hours into a simulation."""
    return START + timedelta(hours=hours)


def site_table(elevations_m, pipes, *, pressure=True, **overrides):
    """Return a site file's content. The first node is the inlet; other ends are outlets."""
    ends = [node for pipe in pipes.values() for node in pipe[:2]]
    sensors = {}
    for number, node in enumerate(node for node in elevations_m if ends.count(node) == 1):
        measures = "outflow" if number else "inflow"
        sensors[f"F_{node}"] = {"measures": measures, "node": node, "unit": "m3/h"}
        if pressure:
            sensors[f"P_{node}"] = {"measures": "pressure", "node": node, "unit": "barg"}
    keys = ("from", "to", "length_m", "diameter_m")
    return {
        "name": "test",
        "timezone": "UTC",
        "archive": {"path": "archive/*.parquet", "time": "time"},
        "baseline": {"start": START, "end": at(24)},
        "fluid": dict(WATER),
        "nodes": {node: {"elevation_m": z} for node, z in elevations_m.items()},
        "pipes": {name: dict(zip(keys, pipe, strict=True)) for name, pipe in pipes.items()},
        "sensors": sensors,
        **overrides,
    }


def line_table(**overrides):
    """A main of 10 km in two pipes."""
    pipes = {"P1": ("IN", "J", 6000, 0.3), "P2": ("J", "OUT", 4000, 0.3)}
    return site_table({"IN": 10, "J": 25, "OUT": 18}, pipes, **overrides)


def branched_table(**overrides):
    """A main with two branches, one of them drawn against the flow."""
    pipes = {
        "P1": ("IN", "J1", 2500, 0.4),
        "B1": ("J1", "D1", 1500, 0.2),
        "P2": ("J1", "J2", 3000, 0.35),
        "B2": ("D2", "J2", 1200, 0.2),
        "P3": ("J2", "OUT", 2500, 0.25),
    }
    elevations_m = {"IN": 30, "J1": 35, "D1": 28, "J2": 40, "D2": 44, "OUT": 33}
    return site_table(elevations_m, pipes, **overrides)


def gas_table(**overrides):
    """A gas line of 80 km in two pipes, over a hill. It carries about 33 kg/s from 70 bara."""
    pipes = {"P1": ("IN", "J", 50_000, 0.45), "P2": ("J", "OUT", 30_000, 0.4)}
    table = site_table({"IN": 20, "J": 180, "OUT": 90}, pipes, fluid=dict(GAS))
    for sensor in table["sensors"].values():
        sensor["unit"] = "bara" if sensor["measures"] == "pressure" else "kg/s"
    return table | overrides


def leak(pipe="P1", position_m=3500, rate_kg_s=2.0, start_h=36.3, **more):
    """Return a scenario's leak."""
    return {
        "pipe": pipe,
        "position_m": position_m,
        "rate_kg_s": rate_kg_s,
        "start_h": start_h,
        **more,
    }


def simulated(table, **scenario):
    """Return the simulated days of a site."""
    return list(simulate(Site.model_validate(table), Scenario.model_validate(scenario)))


def readings(table, **scenario):
    """Return a site's simulated readings as one frame."""
    return pl.concat(day.readings for day in simulated(table, **scenario))


def toml_text(table):
    """Return a table as TOML."""

    def text(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(pairs(value)) + " }"
        if isinstance(value, list | tuple):
            return "[" + ", ".join(map(text, value)) + "]"
        return (
            value.isoformat()
            if isinstance(value, datetime)
            else json.dumps(value, ensure_ascii=False)
        )

    def pairs(mapping):
        return [f"{text(key)} = {text(value)}" for key, value in mapping.items()]

    return "\n".join(pairs(table)) + "\n"


def write_site(folder, table, **scenario):
    """Write a site file and its simulated archive, and return the site file's path."""
    (folder / "archive").mkdir(parents=True, exist_ok=True)
    for day in simulated(table, **scenario):
        day.readings.write_parquet(folder / f"archive/{day.day}.parquet")
    (folder / "site.toml").write_text(toml_text(table), encoding="utf-8")
    return folder / "site.toml"


FUELS = [
    {"name": "gasoline", "density_kg_m3": 745, "kinematic_viscosity_m2_s": 6e-7},
    {"name": "diesel", "density_kg_m3": 835, "kinematic_viscosity_m2_s": 4e-6},
]


def with_probes(table, **nodes):
    """Return the site with a thermometer at each end, and other probes by quantity and node."""
    units = {"temperature": "degC", "density": "kg/m3"}
    probes = [("temperature", "IN"), ("temperature", "OUT"), *nodes.items()]
    for measures, node in probes:
        sensor = {"measures": measures, "node": node, "unit": units[measures]}
        table["sensors"][f"{measures[0].upper()}_{node}"] = sensor
    return table


def oil_table(products=(), **overrides):
    """An oil line of 40 km over a hill, with thermometers; with products, a densitometer too."""
    oil = {"kind": "liquid", "density_kg_m3": 835, "kinematic_viscosity_m2_s": 4e-6}
    pipes = {"P1": ("IN", "J", 24_000, 0.3), "P2": ("J", "OUT", 16_000, 0.3)}
    fluid = oil | {"products": list(products)}
    table = site_table({"IN": 10, "J": 70, "OUT": 25}, pipes, fluid=fluid, **overrides)
    return with_probes(table, **({"density": "IN"} if products else {}))


def branched_gas_table(**overrides):
    """A gas line of 90 km, with an offtake on a spur and thermometers."""
    pipes = {
        "P1": ("IN", "J", 55_000, 0.5),
        "Spur": ("J", "D", 12_000, 0.25),
        "P2": ("J", "OUT", 35_000, 0.45),
    }
    table = site_table({"IN": 20, "J": 150, "D": 120, "OUT": 60}, pipes, fluid=dict(GAS))
    for sensor in table["sensors"].values():
        sensor["unit"] = "bara" if sensor["measures"] == "pressure" else "kg/s"
    return with_probes(table | overrides)


def gauged(table, *nodes):
    """Return the site with more pressure sensors."""
    for node in nodes:
        table["sensors"][f"P_{node}"] = {"measures": "pressure", "node": node, "unit": "barg"}
    return table


def boosted_table():
    """A main with a booster and a reducing valve, and a gauge on each side of each."""
    table = line_table()
    elevations_m = {"IN": 10, "S": 25, "D": 25, "U": 40, "V": 40, "OUT": 18}
    table["nodes"] = {node: {"elevation_m": z} for node, z in elevations_m.items()}
    table["pipes"] = {
        name: {"from": start, "to": end, "length_m": 4000, "diameter_m": 0.3}
        for name, start, end in [("P1", "IN", "S"), ("P2", "D", "U"), ("P3", "V", "OUT")]
    }
    table |= {
        "pumps": {"Booster": {"from": "S", "to": "D"}},
        "valves": {"PRV": {"from": "U", "to": "V"}},
    }
    return gauged(table, "S", "D", "U", "V")


def tank_table(area_m2=400):
    """A main that fills a tank on a hill, which feeds the outlet."""
    pipes = {"P1": ("IN", "T", 5000, 0.35), "P2": ("T", "OUT", 4000, 0.3)}
    table = site_table({"IN": 10, "T": 80, "OUT": 18}, pipes)
    table["nodes"]["T"]["tank_area_m2"] = area_m2
    table["sensors"]["L_T"] = {"measures": "level", "node": "T", "unit": "m"}
    return table


def metered_table():
    """The main of two pipes, with a meter and a gauge between them."""
    table = gauged(line_table(), "J")
    table["sensors"]["F_J"] = {"measures": "flow", "node": "J", "pipe": "P1", "unit": "m3/h"}
    return table


def village_table(**overrides):
    """The main of two pipes, with a village between them that draws 6 L/s unmetered."""
    table = line_table(**overrides)
    table["nodes"]["J"]["demand_m3_s"] = 0.006
    return table
