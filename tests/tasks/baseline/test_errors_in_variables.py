"""Noise in a regressor must not bias what a baseline learns. The readings are closed forms."""

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.chain import estimate_baseline, ingest
from leakflow.tasks.inference.problem import calibrations_of
from support.diagnosis import diagnose_readings
from support.sites import WATER, at, site_table, tank_table

DENSITY, BORE_M, LENGTH_M = WATER["density_kg_m3"], 0.3, 80_000
AREA_M2 = np.pi * BORE_M**2 / 4


def recorded(true, seed, noise=1e-3):
    """One reading a minute, with white noise."""
    rng = np.random.default_rng(seed)
    count = len(next(iter(true.values())))
    time = pl.datetime_range(at(0), at((count - 1) / 60), "1m", eager=True)
    noisy = {name: values * rng.normal(1, noise, count) for name, values in true.items()}
    return pl.DataFrame({"time": time, **noisy})


def baseline_of(table, frame):
    site = Site.model_validate(table)
    return estimate_baseline(site, ingest(site, frame))


def long_line(drawn_wave_m_s):
    table = site_table({"IN": 0, "OUT": 0}, {"P1": ("IN", "OUT", LENGTH_M, BORE_M)})
    table["pipes"]["P1"] |= {"wave_speed_m_s": drawn_wave_m_s, "roughness_m": 4.5e-5}
    return table | {"baseline": {"start": at(0), "end": at(48)}}


def packing_line(swing, seed):
    """Three days at a wave speed of 1000 m/s. On the last, the flow rises by 30%."""
    hours = np.arange(72 * 60) / 60
    speed = 1.6 * (1 + swing * np.sin(2 * np.pi * hours / 24))
    speed *= 1 + 0.3 * np.clip((hours - 60) / 2, 0, 1)
    reynolds = speed * BORE_M / WATER["kinematic_viscosity_m2_s"]
    friction = 0.25 / np.log10(4.5e-5 / 3.7 / BORE_M + 5.74 / reynolds**0.9) ** 2  # Swamee-Jain
    inlet_pa = 4e5 + friction * LENGTH_M / BORE_M * DENSITY * speed**2 / 2
    packing_m3_s = np.gradient(inlet_pa / 2, hours * 3600) * AREA_M2 * LENGTH_M / 1000**2 / DENSITY
    true = {
        "F_IN": 3600 * (speed * AREA_M2 + packing_m3_s / 2),
        "F_OUT": 3600 * (speed * AREA_M2 - packing_m3_s / 2),
        "P_IN": inlet_pa / 1e5,
        "P_OUT": np.full(len(hours), 4.0),
    }
    return recorded(true, seed)


@pytest.mark.parametrize("drawn_wave_m_s", [850, 1000, 1200])
def test_the_packings_multiplier_is_the_squared_ratio_of_the_wave_speeds(drawn_wave_m_s):
    [found] = calibrations_of(baseline_of(long_line(drawn_wave_m_s), packing_line(0.15, seed=1)))
    multiplier = 1 + found.parameters["packing"].item()
    assert multiplier == pytest.approx((drawn_wave_m_s / 1000) ** 2, abs=0.12)


def test_a_steady_baseline_teaches_nothing_of_the_packing():
    # The computed packing is pure noise here, so a plain regression gives a multiplier of zero.
    table, frame = long_line(1000), packing_line(0.0, seed=2)
    [found] = calibrations_of(baseline_of(table, frame))
    assert 1 + found.parameters["packing"].item() == pytest.approx(1, abs=0.4)
    assert diagnose_readings(table, frame)["leaks"].is_empty()


def tank_gain(village_m3_s, seed):
    """The correction that a week finds for a tank of 420 m2 that is drawn as 400 m2."""
    table = tank_table() | {"baseline": {"start": at(0), "end": at(168)}}
    table["nodes"]["OUT"]["demand_m3_s"] = village_m3_s
    del table["sensors"]["P_IN"], table["sensors"]["P_OUT"]
    hours, rng = np.arange(168 * 60) / 60, np.random.default_rng(seed)
    inflow = 0.06 + village_m3_s + 0.01 * np.sin(2 * np.pi * hours / 7)
    village = village_m3_s * np.repeat(rng.normal(1, 0.2, 336), 30)
    level_m = 5 + np.cumsum(inflow - 0.06 - village) * 60 / 420
    true = {"F_IN": 3600 * inflow, "F_OUT": np.full(len(hours), 216.0), "L_T": level_m}
    sensors = baseline_of(table, recorded(true, seed)).baseline_sensors
    return sensors.filter(sensor="T.tank_area_m2")["correction"].item()


def test_a_noisy_level_does_not_shrink_its_tank():
    assert tank_gain(0.0, seed=3) == pytest.approx(0.05, abs=0.02)


def test_customers_scatter_does_not_shrink_the_tank_that_supplies_it():
    # A week says little through so much scatter, so the estimate lies between its prior, which is
    # zero, and the truth.
    assert 0 < np.mean([tank_gain(0.02, seed) for seed in range(3)]) < 0.05
