"""A valve test on one short pipe, simulated."""

from datetime import UTC, datetime

import numpy as np
import polars as pl

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.model.site_network import build_network
from leakflow.tasks.transient.model import Orifice, ValveTestModel
from support.sites import toml_text

SITE = {
    "name": "rig",
    "timezone": "Europe/Oslo",
    "fluid": {"kind": "liquid", "density_kg_m3": 1000.0, "kinematic_viscosity_m2_s": 1e-6},
    "nodes": {"Tank": {"elevation_m": 9.0, "head_m": 50.0}, "End": {"elevation_m": 5.0}},
    "pipes": {"P1": {"from": "Tank", "to": "End", "length_m": 100.0, "diameter_m": 0.1}},
    "sensors": {"PT": {"measures": "pressure", "node": "End", "unit": "m"}},
}
VALVE = {"node": "End", "flow_before_m3_s": 0.002, "closes_at_s": 0.05, "closing_time_s": 0.01}
TEST = {
    "site": "site.toml",
    "taken_at": datetime(2026, 1, 2, 10, tzinfo=UTC),
    "trace": "trace.parquet",
    "time": "t",
    "valve": VALVE,
}


def trace(leak_at_m=None, step_s=0.001, duration_s=0.6, flow_m3_s=0.002, noise_m=0.01, seed=0):
    """The gauge head at the valve. Waves run at 1,000 m/s, and the leak passes about 0.13 L/s."""
    network, count = build_network(Site.model_validate(SITE)), round(duration_s / step_s)
    tank, head_m, sensor = np.array([0]), np.array([50.0]), np.array([1])
    model = ValveTestModel(
        network, tank, head_m, 1, sensor, flow_m3_s, 0.0, 0.05, 0.01, step_s, count
    )
    orifices = [] if leak_at_m is None else [Orifice(Place(0, leak_at_m / 100), 2e-5)]
    noise = np.random.default_rng(seed).normal(0, noise_m, count)
    return pl.DataFrame(
        {"t": step_s * np.arange(count), "PT": model.heads_m(orifices)[:, 0] - 5 + noise}
    )


def write_test(folder, readings, site=SITE, **overrides):
    """Write a test's three files, and return the test file's path."""
    folder.mkdir(exist_ok=True)
    readings.write_parquet(folder / "trace.parquet")
    (folder / "site.toml").write_text(toml_text(site))
    (folder / "test.toml").write_text(toml_text(TEST | overrides))
    return folder / "test.toml"
