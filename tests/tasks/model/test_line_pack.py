"""Thermometers on a long gas line in steady flow, whose true packing is zero."""

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.baseline.profile import describe_sensors
from leakflow.tasks.chain import ingest
from leakflow.tasks.model.contents.compensation import follow, physics_of
from leakflow.tasks.model.contents.passage import Passage
from leakflow.tasks.model.pipeline import build_model
from leakflow.tasks.model.series import build_series
from support.sites import GAS, at, site_table

FLOW_KG_S, GROUND_K = 400.0, 283.0
HOURS = np.arange(576) / 12


def effects_of(inlet_k, outlet_k=GROUND_K):
    """What the uncalibrated model, which is of an ideal gas, makes of two days."""
    table = site_table({"IN": 0, "OUT": 0}, {"P1": ("IN", "OUT", 800_000, 1.016)}, fluid=dict(GAS))
    table["pipes"]["P1"]["roughness_m"] = 3e-6
    for sensor in table["sensors"].values():
        sensor["unit"] = "bara" if sensor["measures"] == "pressure" else "kg/s"
    for node in ("IN", "OUT"):
        table["sensors"][f"T_{node}"] = {"measures": "temperature", "node": node, "unit": "K"}
    values = {"F_IN": FLOW_KG_S, "F_OUT": FLOW_KG_S, "P_IN": 160.0, "P_OUT": 80.0}
    values |= {"T_IN": inlet_k, "T_OUT": outlet_k}
    time = pl.datetime_range(at(0), at(48), "5m", closed="left", eager=True)
    frame = pl.DataFrame({"time": time, **{k: v + 0 * HOURS for k, v in values.items()}})
    model = build_model(site := Site.model_validate(table))
    series = build_series(ingest(site, frame), model)
    profile = describe_sensors(series, model)
    contents = physics_of(model).first_guess(series, profile)
    return follow(Passage(series.plain(), model, profile, contents))


def test_a_steady_cold_inlet_adds_neither_packing_nor_error_at_the_start():
    effects = effects_of(GROUND_K - 8)
    assert abs(effects.stored_kg_s[:144].mean()) < 0.001 * FLOW_KG_S
    assert effects.model_error == pytest.approx(0)


def test_a_thermometers_noise_is_an_error_of_the_packing():
    # An ideal gas that enters warmer by dT is lighter by the share dT / T.
    effects = effects_of(np.random.default_rng(0).normal(GROUND_K, 0.3, len(HOURS)))
    assert effects.jitter_kg_s.mean() == pytest.approx(FLOW_KG_S * 0.3 / GROUND_K, rel=0.15)


def test_expansion_at_the_outlet_is_not_taken_for_a_change_of_the_ground():
    effects = effects_of(GROUND_K, GROUND_K + 0.5 * np.sin(2 * np.pi * HOURS / 48))
    assert np.abs(effects.stored_kg_s[12:]).max() < 0.001 * FLOW_KG_S
