"""Archives that EPANET itself simulates, and their site files as `init` would draft them."""

import tempfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import wntr

from leakflow.storage.epanet import read_epanet
from leakflow.tasks.setup.epanet import carry_over
from support.sites import START, at

_WEEK_S = 168 * 3600


def library_model(name):
    """Return one of wntr's example networks."""
    path = Path(wntr.__file__).parent / "library" / "networks" / f"{name}.inp"
    model = wntr.network.WaterNetworkModel(str(path))
    for number, control in enumerate([control for _, control in model.controls()]):
        if isinstance(control.condition, wntr.network.SimTimeCondition):  # Net3's cover one week
            later = wntr.network.SimTimeCondition(
                model, "=", control.condition._threshold + _WEEK_S
            )
            model.add_control(f"later{number}", wntr.network.Control(later, control.actions()[0]))
    return model


def drafted(model, gauges, baseline_h):
    """Return a site's table, with meters at its sources, levels, and these gauges."""
    with tempfile.TemporaryDirectory() as folder:
        wntr.network.write_inpfile(model, f"{folder}/m.inp")
        network = carry_over(read_epanet(Path(folder) / "m.inp"))
    sources = [name for name, node in network.nodes.items() if {"head_m", "pump_curve"} & {*node}]
    kinds = [
        ("inflow", "m3/s", sources),
        ("level", "m", model.tank_name_list),
        ("pressure", "m", gauges),
    ]
    return {
        "name": "scheme",
        "timezone": "UTC",
        "baseline": {"start": START, "end": at(baseline_h)},
        **{key: getattr(network, key) for key in ("fluid", "nodes", "pipes", "pumps", "valves")},
        "sensors": {
            f"{measures} {node}": {"measures": measures, "node": node, "unit": unit}
            for measures, unit, nodes in kinds
            for node in nodes
        },
    }


def epanet_readings(model, table, hours, leaks=(), seed=0, interval_s=60):
    """Return noisy readings. Each leak is a pipe, a share of its length, m3/s and an hour."""
    rng, times = np.random.default_rng(seed), model.options.time
    times.duration, times.hydraulic_timestep, times.report_timestep = (
        3600 * hours,
        interval_s,
        interval_s,
    )
    model.options.quality.parameter = "NONE"
    steps = int(3600 * hours // times.pattern_timestep) + 1
    for number, (pipe, share, rate_m3_s, start_h) in enumerate(leaks):
        name = f"leak{number}"
        wntr.morph.split_pipe(model, pipe, name, name, split_at_point=share, return_copy=False)
        model.add_pattern(name, (np.arange(steps) * times.pattern_timestep >= 3600 * start_h) * 1.0)
        model.get_node(name).add_demand(rate_m3_s, name)
    with tempfile.TemporaryDirectory() as folder:
        results = wntr.sim.EpanetSimulator(model).run_sim(file_prefix=f"{folder}/run")
    flows, heads, columns = results.link["flowrate"], results.node["head"], {}
    for name, sensor in table["sensors"].items():
        node = sensor["node"]
        if sensor["measures"] in ("level", "pressure"):
            true = heads[node] - table["nodes"][node]["elevation_m"]
        elif "pipe" in sensor:
            true = flows[sensor["pipe"]]
        elif sensor["measures"] == "outflow":
            true = results.node["demand"][node]
        elif node in model.reservoir_name_list:
            true = -results.node["demand"][node]
        else:
            true = next(flows[n] for n, pump in model.pumps() if pump.end_node_name == node)
        true = true.to_numpy(float)[:-1]
        share = 0.003 if "flow" in sensor["measures"] else 0.001
        noise = (
            0.003 if sensor["measures"] == "level" else share * np.abs(true).mean()
        ) * rng.normal(size=len(true))
        columns[name] = true * (1 + share * rng.normal()) + noise
    time = [START + timedelta(seconds=int(second)) for second in heads.index[:-1]]
    return pl.DataFrame({"time": time, **columns})
