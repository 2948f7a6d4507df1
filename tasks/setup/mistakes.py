"""Find likely mistakes in a site file, by trying the simple changes that would cure a symptom."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from leakflow.schemas.units import FLOW_UNITS, PRESSURE_UNITS, TOTAL_UNITS
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sensors import conversion
from leakflow.tasks.setup.symptoms import Examiner

_CASES = 48  # blocks that are examined, spread over the baseline
_MOST_MISTAKES = 4
_MOST_CURES = 4
_MOST_TO_SWAP = 20  # with more sensors of one kind, their pairs are too many to try
# These two are differences in `Examiner.misfit`, and are engineering judgement. The drawings'
# roughness is seldom right to 15%, so a cure that fits worse than the best by less is also listed.
_AS_GOOD = 0.15
_TIED = 0.03  # cures this close stay in the order of `_changes`
_CURED = (9, 0)  # a rank above that of every symptom


@dataclass(frozen=True)
class Mistake:
    """A symptom, and the changes that would each cure it, the best fit first."""

    symptom: str
    cures: tuple[str, ...]
    advice: str


@dataclass(frozen=True)
class _Change:
    text: str
    units: dict[int, str] = field(default_factory=dict)
    reversed: tuple[int, ...] = ()
    swapped: tuple[int, ...] = ()


def find_mistakes(model: PipelineModel, readings: Floats) -> list[Mistake]:
    """Return the mistakes that leak-free blocks [block, sensor] show.

    The readings are in kg/s and gauge Pa, without gaps. After each mistake, its best cure is
    applied to the readings, and the search goes on.
    """
    picked = np.unique(np.linspace(0, len(readings) - 1, _CASES).astype(int))
    readings, examiner, mistakes = readings[picked], Examiner(model), list[Mistake]()
    changes = list(_changes(model))
    while len(mistakes) < _MOST_MISTAKES and (symptom := examiner.first_symptom(readings)):
        trials = []
        for change in changes:
            left = examiner.first_symptom(_changed(model, readings, change))
            trials.append((left.rank if left else _CURED, change))
        furthest = max((rank for rank, _ in trials), default=symptom.rank)
        if furthest <= symptom.rank:
            return [*mistakes, Mistake(symptom.text, (), symptom.advice)]
        scored = [
            (examiner.misfit(_changed(model, readings, change)), change)
            for rank, change in trials
            if rank == furthest
        ]
        least = min(misfit for misfit, _ in scored)
        scored.sort(key=lambda pair: (pair[0] - least) // _TIED)
        best = scored[0][1]
        cures = [change.text for misfit, change in scored if misfit <= least + _AS_GOOD]
        mistakes.append(Mistake(symptom.text, tuple(cures[:_MOST_CURES]), symptom.advice))
        readings = _changed(model, readings, best)
        settled = {*best.units, *best.swapped}
        changes = [change for change in changes if not settled & {*change.units, *change.swapped}]
    return mistakes


def _changes(model: PipelineModel) -> Iterator[_Change]:
    """Yield the simple edits of the site file: of directions, of places and of units."""
    site, names = model.site, model.sensors.name
    meters = model.real_meters.tolist()
    gauges = model.pipe_gauges.tolist()
    sensors = {i: site.sensors[names[i]] for i in meters + gauges}
    yield _Change("inflow and outflow exchanged, at every meter", reversed=tuple(meters))
    for meter in meters:
        other = "outflow" if sensors[meter].measures == "inflow" else "inflow"
        yield _Change(f'measures = "{other}" for {names[meter]}', reversed=(meter,))
    for kind, units in ((gauges, PRESSURE_UNITS), (meters, FLOW_UNITS)):
        for a, b in combinations(kind if len(kind) <= _MOST_TO_SWAP else (), 2):
            if sensors[a].node != sensors[b].node:
                yield _Change(f"{names[a]} and {names[b]} in each other's place", swapped=(a, b))
        alike = [tuple(i for i in kind if sensors[i].unit == sensors[one].unit) for one in kind]
        for group in dict.fromkeys([*((one,) for one in kind), *alike]):
            written, listed = sensors[group[0]].unit, ", ".join(names[i] for i in group)
            for unit in TOTAL_UNITS if written in TOTAL_UNITS else units:
                if unit != written and not site.fluid.why_not_unit(unit):
                    yield _Change(f'unit = "{unit}" for {listed}', dict.fromkeys(group, unit))


def _changed(model: PipelineModel, readings: Floats, change: _Change) -> Floats:
    """Return the readings as they would be, had the site file been written with the change."""
    site, changed = model.site, readings.copy()
    for sensor, unit in change.units.items():
        old_scale, old_offset = conversion(site.sensors[model.sensors.name[sensor]].unit, site)
        scale, offset = conversion(unit, site)
        changed[:, sensor] = (readings[:, sensor] - old_offset) / old_scale * scale + offset
    changed[:, list(change.reversed)] *= -1
    changed[:, list(change.swapped)] = changed[:, list(change.swapped[::-1])]
    return changed
