"""Watch each head for a shift that the flows do not account for."""

from dataclasses import replace

import numpy as np

from leakflow.tasks.detection.changes import Watch, retime
from leakflow.tasks.detection.scan import first_alarm
from leakflow.tasks.model.channel import Channel, essential_columns
from leakflow.tasks.model.events import Change
from leakflow.tasks.model.fitting import Fit
from leakflow.tasks.model.whitening import Memory

# Head loss wanders with temperature and deposits. This much of it is nobody's fault.
_TOLERATED_SHARE = 0.001
_TOLERATED_BLOCKS = 144
_STRIDE = 12


def first_head_change(fit: Fit, since_s: float, watch: Watch) -> Change | None:
    """Return the earliest change after `since_s` that the fit leaves unexplained."""
    watch = replace(watch, stride=_STRIDE)
    alarms = [
        (alarm, channel)
        for channel in _channels(fit, watch)
        if (alarm := first_alarm(channel, (), since_s, watch))
    ]
    if not alarms:
        return None
    alarm, channel = min(
        alarms, key=lambda found: (found[0].detected_s, found[0].size_sd / abs(found[0].size))
    )
    seen = int(np.searchsorted(channel.end_s, alarm.detected_s))
    return retime(channel.first(seen + _STRIDE), alarm, (), watch)


def _channels(fit: Fit, watch: Watch) -> list[Channel]:
    """Return, for each head, the pressure that it shows less what all else implies."""
    problem, model = fit.problem, fit.model
    plant, record, profile = problem.plant, problem.record, problem.calibration.profile
    signatures = model.by_reading[:, :, plant.heads]
    weights = np.linalg.solve(problem.white_covariance(model.by_reading), signatures)
    information = np.maximum((weights * signatures).sum(axis=1), 1e-30)
    weights = (weights / information[:, None]).transpose(0, 2, 1)
    residual = (weights @ (model.residual - model.by_parameter @ fit.prior_offset)[:, :, None])[
        :, :, 0
    ]
    by_parameter = weights @ model.by_parameter
    loading, memory = problem.drift(model.by_reading)
    drift = np.linalg.norm((weights @ loading).reshape(*information.shape, 2, -1), axis=3)
    tolerated_pa = _TOLERATED_SHARE * np.maximum(profile.level[plant.heads], profile.head_loss_pa)
    ones = np.ones(len(record))
    return [
        Channel(
            start_s=record.start_s,
            end_s=record.end_s,
            residual=residual[:, head],
            variance=1 / information[:, head],
            loading=np.column_stack(
                [drift[:, head], np.full((len(record), 2), tolerated_pa[head])]
            ),
            memory=(memory[0], memory[-1], memory[-1], Memory(_TOLERATED_BLOCKS * watch.block_s)),
            drive=ones,
            modulation=np.empty((len(record), 0)),
            wander=0 * ones,
        ).with_states(essential_columns(by_parameter[:, head], 1 / information[:, head]))
        for head in range(plant.head_count if plant.head_count > 2 else 1)
    ]
