"""The `wave` method: a leak's place from the times at which its pressure wave reached the gauges.

Between two gauges a distance L apart, with a wave speed a, the distance from the first gauge is

    x = (L + a (t1 - t2)) / 2

`inference/wave_timing.py` solves the same for any network.
"""

import numpy as np

from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import Site
from leakflow.tasks.inference.pressure_state import Wave
from leakflow.tasks.inference.run_likelihood import drawn_likelihood
from leakflow.tasks.localization.locator import Locator, MethodEstimate, Sighting, abstain
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.wave_paths import needed_interval_s, travel_to_next_gauge_s


def why_no_wave(site: Site, interval_s: float | None) -> Note | None:
    """Return why no fronts are timed on a site whose gauges read this often, if that is known."""
    travels_s = sorted(filter(None, (travel_to_next_gauge_s(site, name) for name in site.sensors)))
    if len(travels_s) < 2:
        return note("needs_two_liquid_gauges")
    needed_s = needed_interval_s(travels_s[-2])
    if interval_s is None or interval_s > 1.01 * needed_s:  # a hundredth allows for jitter
        return note("needs_fast_gauges", interval_s=needed_s)
    return None


def _locate(sighting: Sighting) -> MethodEstimate | None:
    model = sighting.model
    if sighting.finding and sighting.finding.wave:
        return _from_fronts(sighting.finding.wave, model)
    if not sighting.fitted:
        return None
    # If a wave does belong to this imbalance, association publishes that wave's estimate instead.
    calibration = sighting.fitted.fit.problem.calibration
    counts = np.sort(calibration.profile.count[model.gauges])
    is_timed = len(counts) > 1 and not why_no_wave(
        model.site, calibration.block_s / max(counts[-2], 1)
    )
    return abstain("no_fronts") if is_timed else None


def _from_fronts(wave: Wave, model: PipelineModel) -> MethodEstimate:
    """Return the place of a wave, with each gauge's front for the report."""
    details = {}
    for front in wave.fronts:
        name, count = model.sensors.name[front.gauge], len(front.trace_pa)
        details[f"trace_pa:{name}"] = front.trace_pa
        details[f"trace_s:{name}"] = tuple(front.span_s * ((np.arange(count) + 0.5) / count - 0.5))
        details[f"arrival_s:{name}"] = (front.time_s - wave.onset_s,)
    speed = note("wave_speed_measured", speed_m_s=wave.speed_m_s, steps=wave.transits)
    notes = (speed if wave.transits else note("wave_speed_drawn", speed_m_s=wave.speed_m_s),)
    return MethodEstimate(
        None, wave.rate_kg_s, notes, details, likelihood=drawn_likelihood(wave.fits, model)
    )


def wave_alarm_notes(wave: Wave, is_running: bool) -> tuple[Note, ...]:
    """Return the cautions on a leak that only its wave shows."""
    per_year = wave.by_chance_per_year
    chance = note("wave_only_often", per_year=float(f"{per_year:.2g}"))
    if per_year < 1:
        chance = note("wave_only_seldom", years=float(f"{1 / per_year:.2g}"))
    return (chance, *[note("wave_runs_on")] * is_running)


WAVE = Locator("wave", ("liquid",), lambda model: why_no_wave(model.site, 0.0), _locate)
