"""Find when, and in what manner, a district's residuals have moved most clearly."""

import math
from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple

import numpy as np

from leakflow.schemas.units import DAY_S, HOUR_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.residuals import Residuals
from leakflow.tasks.inference.district.window import Window
from leakflow.tasks.model.conventions import OUTLIER_SD

# The constants are engineering judgement. They keep the number of trials small.
_STEP_DAYS = 8  # a step is sought in this many last days, at midnight and at noon
_REFINED_WITHIN_H = 18  # the best step's onset is then sought hour by hour, this far either way
_RAMP_AGES = (4.0, 7.0, 11.0, 16.0, 23.0)  # a ramp may have begun this many days ago
_SHORTEST_RAMP_S = 3 * DAY_S  # a shorter ramp cannot be told from a step
_ODD_DAYS = 3  # a change that lasts one day is sought in this many last days
_SCANNED_PIPES = 300  # enough to choose the onset; all pipes are then compared at that onset


class Change(NamedTuple):
    """When, and in what manner, the residuals moved."""

    size_sd: float
    manner: Literal["step", "ramp", "one_day"]
    onset_s: float


def clearest_change(
    residuals: Residuals,
    window: Window,
    from_s: float,
    to_s: float,
    manners: Collection[str] = ("step", "ramp", "one_day"),
) -> Change | None:
    """Return the change that some leak or logger fits best, of those that begin after `from_s`.

    A ramp must also begin by `to_s`.
    """
    from_s = max(from_s, residuals.days[1].start_s)
    tried = [one for one in _trials(residuals, from_s, to_s) if one[0].manner in manners]
    if not tried:
        return None
    middles = residuals.signatures.mean(axis=0)
    stride = math.ceil(middles.shape[1] / _SCANNED_PIPES)
    vectors = np.c_[middles[:, ::stride], residuals.logger_vectors]
    rough = window.rough_evidence(np.array([course[:, -1] for _, course in tried]))
    sizes = np.array([np.abs(one.sizes_sd(vectors)) for one in rough])
    # A change that fits no leak counts by what its chi-square has beyond that of noise.
    chance = len(vectors) + OUTLIER_SD * math.sqrt(2 * len(vectors))
    free = [2 * one.at(one.best(residuals.whitener.sd)) - chance for one in rough]
    size_sd = np.maximum(sizes.max(axis=1), np.sqrt(np.maximum(free, 0)))
    best = int(size_sd.argmax())
    change, column = tried[best][0]._replace(size_sd=float(size_sd[best])), sizes[best].argmax()
    if change.manner != "step":
        return change
    hours = np.arange(-_REFINED_WITHIN_H, _REFINED_WITHIN_H + 1)
    onsets_s = (change.onset_s + HOUR_S * hours).clip(from_s, None)
    gains = window.chi_squares(np.array([*map(residuals.step, onsets_s)]), vectors[:, column])
    return change._replace(onset_s=float(onsets_s[gains.argmax()]))


def _trials(residuals: Residuals, from_s: float, to_s: float) -> Iterator[tuple[Change, Floats]]:
    """Yield each change that is tried, with its course [day, group]."""
    last_s = residuals.days[-1].end_s
    days = [day for day in residuals.days[-_STEP_DAYS:] if from_s < day.end_s]
    for day in days[:-1]:
        for onset_s in (day.start_s, (day.start_s + day.end_s) / 2):
            if not residuals.is_known_step(onset_s):
                yield Change(0, "step", onset_s), residuals.step(onset_s)
    ramps_s = np.unique((last_s - DAY_S * np.array(_RAMP_AGES)).clip(min(from_s, to_s), to_s))
    for onset_s in ramps_s[ramps_s < last_s - _SHORTEST_RAMP_S].tolist():
        yield Change(0, "ramp", onset_s), residuals.ramp(onset_s)
    for day in days[-_ODD_DAYS:]:
        course = residuals.step(day.start_s) - residuals.step(day.end_s)
        yield Change(0, "one_day", day.start_s + DAY_S / 2), course
