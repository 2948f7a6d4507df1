"""Find when, and in what manner, a district's residuals have moved most clearly."""

import math
from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np

from leakflow.schemas.units import DAY_S, HOUR_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.residuals import Residuals
from leakflow.tasks.inference.district.window import Window
from leakflow.tasks.model.conventions import OUTLIER_SD

# A step is sought in the last days, and a ramp may have begun this many days ago.
_STEP_DAYS, _RAMP_AGES = 8, (4.0, 7.0, 11.0, 16.0, 23.0)
_SCANNED_PIPES = 300  # enough to choose the onset; all pipes are then compared at that onset


class Change(NamedTuple):
    """When, and in what manner, the residuals moved."""

    size_sd: float
    manner: Literal["step", "ramp", "one_day"]
    onset_s: float


def clearest_change(
    residuals: Residuals, window: Window, from_s: float, to_s: float, manners: Collection[str]
) -> Change | None:
    """Return the change that some leak or logger fits best, of those that begin in an interval."""
    last_s, from_s = residuals.days[-1].end_s, max(from_s, residuals.days[1].start_s)
    days = [day for day in residuals.days[-_STEP_DAYS:] if from_s < day.end_s]
    steps_s = [at_s for day in days[:-1] for at_s in (day.start_s, (day.start_s + day.end_s) / 2)]
    ramps_s = np.unique((last_s - DAY_S * np.array(_RAMP_AGES)).clip(min(from_s, to_s), to_s))
    tried: list[tuple[Change, Floats]] = [
        *(
            (Change(0, "step", at_s), residuals.step(at_s))
            for at_s in steps_s
            if not residuals.is_known_step(at_s)
        ),
        *(
            (Change(0, "ramp", at_s), residuals.ramp(at_s))
            for at_s in ramps_s.tolist()
            if at_s < last_s - 3 * DAY_S
        ),
        *(
            (
                Change(0, "one_day", day.start_s + DAY_S / 2),
                residuals.step(day.start_s) - residuals.step(day.end_s),
            )
            for day in days[-3:]
        ),
    ]
    if not (tried := [one for one in tried if one[0].manner in manners]):
        return None
    middles = residuals.signatures.mean(axis=0)
    vectors = np.c_[middles[:, :: -(-middles.shape[1] // _SCANNED_PIPES)], residuals.logger_vectors]
    rough = window.rough_evidence(np.array([course[:, -1] for _, course in tried]))
    sizes = np.array([np.abs(np.divide(*one.along(vectors))) for one in rough])
    # A change that fits no leak counts by what its chi-square has beyond that of noise.
    chance = len(vectors) + OUTLIER_SD * math.sqrt(2 * len(vectors))
    free = [2 * one.at(one.best(residuals.whitener.sd)) - chance for one in rough]
    size_sd = np.maximum(sizes.max(axis=1), np.sqrt(np.maximum(free, 0)))
    best = int(size_sd.argmax())
    change, column = tried[best][0]._replace(size_sd=float(size_sd[best])), sizes[best].argmax()
    if change.manner != "step":
        return change
    onsets_s = (change.onset_s + HOUR_S * np.arange(-18, 19)).clip(from_s, None)
    gains = window.chi_squares(np.array([*map(residuals.step, onsets_s)]), vectors[:, column])
    return change._replace(onset_s=float(onsets_s[gains.argmax()]))
