"""The pipes' friction through the year: seasons, weather, fouling, cleaning and additives."""

from datetime import UTC

import numpy as np
from scipy.signal import lfilter

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.units import HOUR_S, YEAR_S
from leakflow.tasks.hydraulics.numerics import Floats

_YEAR_H = YEAR_S / HOUR_S
# These two are engineering judgement for a buried main in the northern hemisphere.
_COLDEST_DAY = 32  # of the year
_WEATHER_LASTS_H = 7 * 24.0  # the memory of the weather's effect on the friction


def friction_history(scenario: Scenario) -> tuple[Floats, Floats]:
    """Return times [s], and the friction at each as a multiple of that at the start."""
    friction, rng = scenario.friction, np.random.default_rng([scenario.seed, 1])
    hours = np.arange(np.ceil(scenario.duration_h) + 1)
    start = scenario.start.replace(tzinfo=scenario.start.tzinfo or UTC)
    since_coldest_h = 24 * (start.timetuple().tm_yday - _COLDEST_DAY) + hours
    decay = np.exp(-1 / _WEATHER_LASTS_H)
    kicks = np.sqrt(1 - decay**2) * rng.normal(size=len(hours))
    ln_friction = friction.weather * lfilter([1.0], [1.0, -decay], kicks)
    ln_friction += friction.season * np.cos(2 * np.pi * since_coldest_h / _YEAR_H)
    ln_friction += np.log1p(friction.fouling_per_year * hours / _YEAR_H)
    cleaned_h = np.array([cleaning.at_h for cleaning in friction.cleanings])
    dosed_h = [
        at_h + after_h
        for dose in friction.drag_reducers
        for at_h in (dose.start_h, dose.end_h or hours[-1])
        for after_h in (0, dose.over_h)
    ]
    corners_h = np.unique(np.r_[hours, cleaned_h, cleaned_h + 1e-6, dosed_h])
    scale = np.exp(np.interp(corners_h, hours, ln_friction - ln_friction[0]))
    for cleaning in friction.cleanings:
        scale[corners_h > cleaning.at_h] *= 1 - cleaning.by
    for dose in friction.drag_reducers:
        reached = ((corners_h - dose.start_h) / dose.over_h).clip(0, 1)
        washed_out = ((corners_h - (dose.end_h or np.inf)) / dose.over_h).clip(0, 1)
        scale *= 1 - dose.by * (reached - washed_out)
    return 3600 * corners_h, scale
