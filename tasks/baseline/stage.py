"""The stage `estimate_baseline`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.errors import BaselineError
from leakflow.schemas.frames import Baselines, BaselineSensors, frame_of, instant, nested_frame
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Baseline, Calibrations
from leakflow.tasks.baseline.calibrate import calibrate
from leakflow.tasks.estimation.contents.gas import sound_speed_m_s
from leakflow.tasks.estimation.fitting import FitError
from leakflow.tasks.estimation.pipeline import PipelineModel, build_model
from leakflow.tasks.estimation.problem import Calibration
from leakflow.tasks.estimation.series import build_series


def estimate_baseline(site: Site, blocks: pl.DataFrame) -> Baseline:
    """Calibrate friction, sensor errors and noise on each of the site's leak-free periods.

    A site that names none is given its first 24 hours. Raises BaselineError if one is unusable.
    """
    if blocks.is_empty():
        raise BaselineError("baseline: it holds no readings; lengthen or move the baseline")
    model, block_s = build_model(site), blocks["duration_s"][0]
    series = build_series(blocks, model)
    periods = site.with_baseline(blocks["time"].sort()[0]).baseline
    try:
        found = [calibrate(series, model, period, block_s) for period in periods]
    except FitError:
        raise BaselineError(
            "baseline: no state of the pipes as drawn comes near its readings; "
            "`leakflow check` looks for the cause"
        ) from None
    return Baseline(
        frame_of(Baselines, (_pipes(model, calibration) for calibration in found)),
        frame_of(BaselineSensors, (row for one in found for row in _sensors(model, one))),
        nested_frame(Calibrations, found),
    )


def _pipes(model: PipelineModel, calibration: Calibration) -> dict[str, Any]:
    drawn, flow_m3_s = model.network, model.network.area_m2[None]  # at 1 m/s
    loss_m = calibration.parameters.network(drawn).head_losses(flow_m3_s)[0]
    return {
        "site": model.site.name,
        "baseline_start": instant(calibration.start_s),
        "baseline_end": instant(calibration.end_s),
        "block_s": calibration.block_s,
        "friction_ratio": np.mean(loss_m / drawn.head_losses(flow_m3_s)[0]),
        "sound_speed_m_s": sound_speed_m_s(model, calibration.contents)
        if calibration.contents and model.fluid.has_line_pack
        else None,
    }


def _sensors(model: PipelineModel, calibration: Calibration) -> Iterator[dict[str, Any]]:
    profile, usual = calibration.profile, calibration.profile.level.copy()
    usual[model.gauges] *= model.fluid.pressure_exponent
    correction = calibration.parameters.correct(profile.centre) - profile.centre
    for sensor in model.instruments[profile.count[model.instruments] > 0]:
        yield {
            "site": model.site.name,
            "baseline_start": instant(calibration.start_s),
            "sensor": model.sensors.name[sensor],
            "correction": correction[sensor] / usual[sensor],
            "noise": profile.spread[sensor] / usual[sensor],
            "drift": calibration.noise.drift_sd[sensor] / usual[sensor],
        }
