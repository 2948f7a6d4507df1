"""Spells in which a sensor said nothing true: missing, frozen, or dropped to zero."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.plant import Plant
from leakflow.tasks.model.record import Record

_SHORTEST_BLOCKS = 3
_SHORTEST_MISSING_BLOCKS = 6
_MISSED_MOVES = 25  # a live sensor would have moved this often
_NEAR_ZERO = 0.02
_USUAL_RANGE_MARGIN = 0.3


@dataclass(frozen=True)
class Spell:
    """A stretch of one sensor's readings that cannot be used."""

    sensor: int
    kind: str
    start_s: float
    end_s: float


def find_dead_spells(record: Record, plant: Plant, profile: Profile) -> list[Spell]:
    """Return the spells in a record of unmerged blocks."""
    spells = []
    briefest = _SHORTEST_BLOCKS if plant.site.is_gas else 1  # line pack can feed a gas outlet
    silent, flowing = _is_silent(record, plant, profile), _is_flowing(record, plant, profile)
    for sensor in range(plant.gauges.stop):
        value = record.value[:, sensor]
        known = np.flatnonzero(np.isfinite(value))
        still = (record.moves[known, sensor] == 0) & (
            np.abs(value[known]) > _NEAR_ZERO * profile.level[sensor]
        )
        still &= flowing[known]  # at rest, nothing need move
        runs = [("missing", run) for run in _runs(np.isnan(value), _SHORTEST_MISSING_BLOCKS)]
        runs += [("dropout", known[run]) for run in _runs(silent[known, sensor], briefest)]
        runs += [
            ("frozen", known[run])
            for run in _runs(still, _SHORTEST_BLOCKS)
            if record.count[known[run], sensor].sum() * profile.move_share[sensor] > _MISSED_MOVES
        ]
        spells += [
            Spell(sensor, kind, float(record.start_s[rows[0]]), float(record.end_s[rows[-1]]))
            for kind, rows in runs
        ]
    return spells


def merge_spells(spells: Iterable[Spell]) -> tuple[Spell, ...]:
    """Join the spells of one sensor and kind that touch."""
    merged: list[Spell] = []
    for spell in sorted(spells, key=lambda s: (s.sensor, s.kind, s.start_s)):
        last = merged[-1] if merged else None
        if (
            last
            and (last.sensor, last.kind) == (spell.sensor, spell.kind)
            and spell.start_s <= last.end_s
        ):
            merged[-1] = replace(last, end_s=max(last.end_s, spell.end_s))
        else:
            merged.append(spell)
    return tuple(merged)


def mask_spells(record: Record, plant: Plant, spells: Iterable[Spell]) -> Record:
    """Return the record without the spells' readings, nor the half-good blocks beside them."""
    bad = np.zeros(record.value.shape, bool)
    for spell in spells:
        margin_s = 0.0 if spell.kind == "missing" else 1e-3
        bad[:, spell.sensor] |= record.overlaps(spell.start_s - margin_s, spell.end_s + margin_s)
    return record.without(bad, plant)


def _runs(flags: Bools, shortest: int) -> Iterator[Ints]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        if stop - start >= shortest:
            yield np.arange(start, stop)


def _is_flowing(record: Record, plant: Plant, profile: Profile) -> Bools:
    flow_kg_s: Floats = np.nansum(np.abs(record.value[:, plant.meters]), axis=1)
    return flow_kg_s > 0.1 * profile.throughput_kg_s


def _is_silent(record: Record, plant: Plant, profile: Profile) -> Bools:
    """Flag readings of nothing while all other sensors show business as usual.

    A closed valve shows in the other meters, and a full-bore break in flows and pressures alike.
    """
    value, meters = record.value, plant.meters
    silent = np.abs(value) < _NEAR_ZERO * profile.level
    silent[:, plant.gauges] = value[:, plant.gauges] < _NEAR_ZERO * profile.level[plant.gauges]
    silent[:, plant.gauges] &= profile.low[plant.gauges] > 0.2 * profile.level[plant.gauges]
    silent[:, plant.gauges] &= _is_flowing(record, plant, profile)[:, None]
    owed = -np.outer(np.nan_to_num(value[:, meters]) @ plant.meter_sign, plant.meter_sign)
    is_owed = owed * np.sign(profile.centre[meters]) > 0.5 * np.abs(profile.centre[meters])
    silent[:, meters] &= is_owed & (np.abs(profile.centre[meters]) > 0.2 * profile.level[meters])
    margin = _USUAL_RANGE_MARGIN * profile.level
    unusual = (value < profile.low - margin) | (value > profile.high + margin)
    return silent & ~(unusual & ~silent).any(axis=1, keepdims=True)
