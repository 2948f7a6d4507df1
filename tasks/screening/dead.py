"""Readings that say nothing: missing, frozen, interpolated, impossible, or dropped to zero."""

from collections.abc import Iterator

import numpy as np

from leakflow.schemas.units import TOTAL_UNITS
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, RawSeries, runs
from leakflow.tasks.screening.intervals import FaultInterval, interval_of

_SHORTEST_BLOCKS = 3
_SHORTEST_MISSING_BLOCKS = 6
MISSED_MOVES = 25  # a live sensor would have moved, or left a straight line, this often
_RISES = 10
_NEAR_ZERO = 0.02
_USUAL_RANGE_MARGIN = 0.3
_IMPOSSIBLE_SPEED = 10  # times the fastest at which the fluid is pumped
_POSSIBLE_PA = (-2e5, 1e8)  # an offset gauge may read somewhat below a vacuum


def find_dead(
    series: RawSeries, model: PipelineModel, profile: Profile, explained: Bools
) -> Iterator[FaultInterval]:
    """Yield the intervals of readings [block, sensor] that no bound has `explained`."""
    silent, flowing = _is_silent(series, model, profile), _is_flowing(series, model, profile)
    impossible = is_impossible(series, model)
    for sensor in model.instruments.tolist():
        value = series.value[:, sensor]
        known = np.flatnonzero(np.isfinite(value))
        if model.sensors.quantity[sensor] == "speed":  # it may well rest, and at zero
            continue
        is_open = ~(explained | impossible)[known, sensor]
        # At rest, nothing need move.
        is_live = (
            is_open & flowing[known] & (np.abs(value[known]) > _NEAR_ZERO * profile.level[sensor])
        )

        def lasting(
            flags: Bools, share: Floats, sensor: int = sensor, known: Ints = known
        ) -> list[Ints]:
            found = (known[run] for run in runs(flags, _SHORTEST_BLOCKS))
            return [
                r for r in found if series.count[r, sensor].sum() * share[sensor] > MISSED_MOVES
            ]

        frozen = lasting(is_live & (series.moves[known, sensor] == 0), profile.move_share)
        straight = lasting(
            is_live & (series.bends[known, sensor] == 0),
            np.minimum(profile.bend_share, profile.move_share),
        )
        briefest = model.fluid.priors.unfed_blocks
        found = {
            "missing": runs(np.isnan(value), _SHORTEST_MISSING_BLOCKS),
            "impossible": runs(impossible[:, sensor]),
            "dropout": (known[run] for run in runs(is_open & silent[known, sensor], briefest)),
            "frozen": frozen,
            "interpolated": (
                rows for rows in straight if not any(np.isin(rows, f).mean() > 0.5 for f in frozen)
            ),
        }
        for kind, stretches in found.items():
            yield from (interval_of(series, rows, sensor, kind) for rows in stretches)


def is_impossible(series: RawSeries, model: PipelineModel) -> Bools:
    """Flag the blocks [block, sensor] with a reading that the pipes could not hold."""
    network, peak = model.network, series.peak
    most_m3_s = _IMPOSSIBLE_SPEED * model.fluid.priors.fastest_m_s * network.area_m2.max()
    flags = (peak < _POSSIBLE_PA[0]) | (peak > _POSSIBLE_PA[1])
    flags[:, model.meters] = np.abs(peak[:, model.meters]) > most_m3_s * model.density_kg_m3
    flags[:, model.probes] = False
    return flags


def _is_flowing(series: BlockSeries, model: PipelineModel, profile: Profile) -> Bools:
    flow_kg_s: Floats = np.nansum(np.abs(series.value[:, model.meters]), axis=1)
    return flow_kg_s > 0.1 * profile.throughput_kg_s


def _is_silent(series: BlockSeries, model: PipelineModel, profile: Profile) -> Bools:
    """Flag readings of about zero while all other sensors are within their usual ranges.

    A closed valve shows in the other meters, and a full-bore break in flows and pressures alike.
    """
    value, meters, gauges = series.value, model.meters, model.gauges
    silent = np.abs(value) < _NEAR_ZERO * profile.level
    silent[:, gauges] = value[:, gauges] < _NEAR_ZERO * profile.level[gauges]
    silent[:, gauges] &= profile.low[gauges] > 0.2 * profile.level[gauges]
    silent[:, gauges] &= _is_flowing(series, model, profile)[:, None]
    owed = -np.outer(model.boundary.net_inflow_kg_s(np.nan_to_num(value)), model.boundary.inward)
    least = 0.5 * np.abs(profile.centre[meters])
    least += model.boundary.hidden_kg_s(profile, series.duration_s[0], sigmas=4)
    is_owed = owed * np.sign(profile.centre[meters]) > least
    silent[:, meters] &= is_owed & (np.abs(profile.centre[meters]) > 0.2 * profile.level[meters])
    margin = _USUAL_RANGE_MARGIN * profile.level
    unusual = (value < profile.low - margin) | (value > profile.high + margin)
    others = np.setdiff1d(np.arange(value.shape[1]), np.r_[meters, model.heads])
    silent[:, others] = unusual[:, others] = False
    silent[:, np.r_[model.boundary.unmetered, model.boundary.level_gauges]] = False
    # Sensors that fall to zero together, and go on moving, show the pipe and not their faults.
    together = (silent & (series.spread > 0))[:, gauges].any(axis=1) & silent[:, meters].any(axis=1)
    return silent & ~np.asarray((unusual & ~silent).any(axis=1) | together)[:, None]


def why_totaliser(series: RawSeries, model: PipelineModel) -> str | None:
    """Return the cure for the meters that only ever rise, if there are any."""
    names = []
    for meter in model.real_meters.tolist():
        steps = np.diff(series.value[np.isfinite(series.value[:, meter]), meter])
        is_rate = model.site.sensors[model.sensors.name[meter]].unit not in TOTAL_UNITS
        if is_rate and (steps > 0).sum() >= max(_RISES, 0.3 * len(steps), 50 * (steps < 0).sum()):
            names.append(model.sensors.name[meter])
    cure = 'set its unit to what it counts, such as "m3"'
    return f"{' and '.join(names)} only ever rises, like a totaliser; {cure}" if names else None
