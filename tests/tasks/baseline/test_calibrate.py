import numpy as np
import polars as pl
import pytest

from leakflow.schemas.errors import BaselineError
from leakflow.schemas.site import Site
from leakflow.tasks.chain import estimate_baseline, ingest
from leakflow.tasks.inference.problem import calibrations_of
from leakflow.tasks.model.pipeline import build_model
from support.sites import at, line_table, readings

EXACT = {
    "friction": 0,
    "pipe_friction": 0,
    "meter_gain": 0,
    "pressure_gain": 0,
    "zero": 0,
    "meter_drift": 0,
}


def calibrated(table, frame):
    site = Site.model_validate(table)
    [calibration] = calibrations_of(estimate_baseline(site, ingest(site, frame)))
    return build_model(site), calibration


def test_recovers_a_rough_pipe_and_a_meters_gain():
    true = line_table()
    for pipe in true["pipes"].values():
        pipe["roughness_m"] = 6e-4
    frame = readings(true, duration_h=24, errors=EXACT).with_columns(pl.col("F_OUT") * 1.02)
    model, calibration = calibrated(line_table(), frame)
    found = calibration.parameters
    inflow, outflow = found.correct(np.array([100, 0, 102, 0]))[model.meters]
    assert inflow == pytest.approx(outflow, rel=5e-4)
    expected = build_model(Site.model_validate(true)).network.head_losses(np.full((1, 2), 0.1))[0]
    losses = found.network(model.network).head_losses(np.full((1, 2), inflow / 1000))[0]
    assert losses.sum() == pytest.approx(expected.sum(), rel=0.01)


@pytest.mark.parametrize("drift", [3e-4, 2e-3])
def test_learns_the_white_noise_and_the_drift(drift):
    frame = readings(line_table(), duration_h=168, errors={"meter_drift": drift, "drift_time_h": 2})
    _, calibration = calibrated(line_table(baseline={"start": at(0), "end": at(168)}), frame)
    level = calibration.profile.level[0]
    assert calibration.noise.white_sd[0] / level == pytest.approx(0.003, rel=0.15)
    assert calibration.noise.drift_sd[0] / level == pytest.approx(drift, rel=0.4)
    assert 0.8 < calibration.noise.drift_time_s / 3600 < 5


def test_refuses_meters_that_do_not_balance():
    frame = readings(line_table(), duration_h=24).with_columns(pl.col("F_OUT") / 3.6)
    with pytest.raises(BaselineError, match="more going in than out"):
        calibrated(line_table(), frame)


def test_refuses_a_baseline_in_which_a_meter_is_dead():
    frame = readings(
        line_table(), duration_h=24, faults=[{"sensor": "F_OUT", "kind": "missing", "start_h": 1}]
    )
    with pytest.raises(BaselineError, match="'F_OUT' has the fewest"):
        calibrated(line_table(), frame)
