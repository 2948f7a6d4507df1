"""What to expect of the sensors that a baseline could not describe.

These are a standby meter run, the meter of an offtake that is not yet connected, and a gauge that
is not yet installed. Each is assumed to be as noisy as the site's noisiest sensor of its kind.
"""

from dataclasses import fields, replace

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.hydraulics.steady import solve_steady
from leakflow.tasks.model.noise import SHUT_SHARE, Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries

# The least pressure that is expected at a new gauge. Engineering judgement: mains are run at 20 m
# or more. The value only scales the gauge's errors, which grow with a higher reading.
_LEAST_HEAD_M = 20.0
# A parallel meter run is on standby if it is idle for more than this share of the baseline.
# Engineering judgement: a run that is used only briefly has too few blocks to be calibrated.
_STANDBY_SHARE = 0.8


def with_new_sensors(profile: Profile, series: RawSeries, model: PipelineModel) -> Profile:
    """Return the profile with a description of each sensor that was absent or on standby."""
    is_absent = model.timeline.is_absent(series.start_s, series.end_s, len(model.sensors)).all(
        axis=0
    )
    is_idle = np.abs(np.nan_to_num(series.value)) < SHUT_SHARE * profile.throughput_kg_s
    meters = model.real_meters.tolist()
    is_new = np.array(is_absent)
    is_standby = (is_idle.mean(axis=0) > _STANDBY_SHARE) & model.parallel_runs.any(axis=1)
    is_new[meters] |= is_standby[meters]
    columns = {f.name: getattr(profile, f.name) for f in fields(Profile)}
    columns = {name: own.copy() for name, own in columns.items() if isinstance(own, np.ndarray)}
    new, checks = list[int](), model.sensors.measuring("check_flow").tolist()
    for kind in (meters + checks, model.gauges.tolist()):
        described = [s for s in kind if not is_new[s] and profile.count[s] > 0]
        for sensor in (s for s in kind if is_new[s]):
            beside = [s for s in described if model.sensors.node[s] == model.sensors.node[sensor]]
            like = max(beside or described, key=lambda s: profile.spread[s], default=sensor)
            for own in columns.values():
                own[sensor] = own[like]
            new.append(sensor)
            # Its readings may be smoother than the others', and must not pass for interpolated.
            columns["bend_share"][sensor] = 0.0
            if sensor in meters:
                columns["centre"][sensor] = columns["low"][sensor] = 0.0
                columns["least"][sensor] = np.inf
            elif sensor not in checks:
                _describe_gauge(columns, sensor, profile, model)
    return replace(profile, **columns, new_sensors=(*new,)) if new else profile


def _describe_gauge(
    columns: dict[str, Floats], gauge: int, profile: Profile, model: PipelineModel
) -> None:
    """Write a new gauge's usual pressure, as the drawn pipes give it at the usual flows."""
    network, node, head_m = model.network, model.sensors.node, _LEAST_HEAD_M
    usual, known = profile.centre[None], np.flatnonzero(profile.count[model.heads] > 0)[:1]
    if len(known):
        heads_m = model.heads_m(usual)[:, known]
        state = solve_steady(network, node[model.heads[known]], heads_m, model.draws_m3_s(usual))
        head_m = np.fmax(state.head_m[0, node[gauge]] - network.elevation_m[node[gauge]], head_m)
    usual_pa = head_m * model.pa_per_m
    if not columns["count"][gauge]:  # the site has no other gauge to copy
        for name in ("spread", "calm_spread"):
            columns[name][gauge] *= usual_pa / columns["level"][gauge]
        columns["count"][gauge] = profile.count[model.real_meters].min(initial=1.0)
    columns["level"][gauge] = columns["centre"][gauge] = columns["peak"][gauge] = usual_pa
    columns["low"][gauge], columns["high"][gauge] = -np.inf, np.inf
