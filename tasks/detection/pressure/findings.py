"""The leaks that the falls and waves add up to."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from leakflow.schemas.resolution import SAME_LEAK_WITHIN_S, Resolution
from leakflow.tasks.detection.pressure.watch import PressureWatch
from leakflow.tasks.inference.pressure_state import Fall, Finding, Wave

_ALARM_SD = 7.0
_SAME_ONSET_BLOCKS = 3
_SAME_PLACE_MISFIT = 16.0


def findings_of(watch: PressureWatch, resolutions: Sequence[Resolution]) -> list[Finding]:
    """Return them in the order of their onsets."""
    found = [*_of_falls(watch)]
    if watch.is_alone:
        timed = [finding.wave for finding in found]
        found += (
            _of_wave(wave, watch, resolutions)
            for wave in watch.memory.waves
            if _is_alarm(wave, watch) and wave not in timed
        )
    return sorted((_ended_by_baseline(one, watch) for one in found), key=lambda one: one.onset_s)


def _of_falls(watch: PressureWatch) -> Iterator[Finding]:
    """Yield each fall. Zones that fall together have an open valve between them, and one leak."""
    if not (falls := sorted(watch.memory.falls, key=lambda fall: fall.onset_s)):
        return
    assert watch.state.recent
    within_s = _SAME_ONSET_BLOCKS * float(watch.state.recent.duration_s[0])
    within_s += max(zone.travel_s for zone in watch.zones)
    groups: list[list[Fall]] = []
    for fall in falls:
        last = groups[-1] if groups else []
        is_apart = not last or fall.onset_s - last[0].onset_s > within_s
        if is_apart or fall.zone in {other.zone for other in last}:
            groups.append([])
        groups[-1].append(fall)
    for group in groups:
        first = group[0]
        waves = (w for w in watch.memory.waves if abs(w.onset_s - first.onset_s) < within_s)
        yield Finding(
            first.onset_s,
            min(fall.detected_s for fall in group),
            first.end_s,
            sum(fall.rate_kg_s for fall in group),
            sum(fall.lost_kg for fall in group),
            first,
            next((wave for wave in waves if wave.rate_kg_s > 0), None),
            tuple(filter(None, (watch.zones[fall.zone].name for fall in group))),
        )


def _is_alarm(wave: Wave, watch: PressureWatch) -> bool:
    starts_s, ends_s = watch.baselines_s.T
    is_watched = starts_s[0] < wave.onset_s
    is_watched &= not ((starts_s <= wave.onset_s) & (wave.onset_s < ends_s)).any()
    is_high = max(-front.height_pa / front.height_sd_pa for front in wave.fronts) > _ALARM_SD
    is_doubtful = wave.is_at_rest or wave.is_recurrent or not wave.is_clear_of_sources
    return bool(is_watched and is_high and not is_doubtful)


def _of_wave(wave: Wave, watch: PressureWatch, resolutions: Sequence[Resolution]) -> Finding:
    """Return its leak, which runs until a wave from there stops it, or the operator's verdict."""
    detected_s = max(front.time_s + front.span_s / 2 for front in wave.fronts)
    ends_s = [
        later.onset_s
        for later in watch.memory.waves
        if later.onset_s > wave.onset_s
        and later.rate_kg_s < -0.5 * wave.rate_kg_s
        and _is_one_place(wave, later)
    ]
    ends_s += [
        max(min(found.resolved_s, watch.state.now_s), detected_s)
        for found in resolutions
        if found.verdict != "confirmed" and abs(found.detected_s - detected_s) < SAME_LEAK_WITHIN_S
    ]
    end_s = min(ends_s, default=None)
    lost_kg = wave.rate_kg_s * ((end_s or watch.state.now_s) - wave.onset_s)
    return Finding(wave.onset_s, detected_s, end_s, wave.rate_kg_s, lost_kg, wave=wave)


def _is_one_place(wave: Wave, other: Wave) -> bool:
    return any(
        ours.misfit
        + theirs.misfit
        + (ours.centre_m - theirs.centre_m) ** 2 / (ours.sd_m**2 + theirs.sd_m**2)
        < _SAME_PLACE_MISFIT
        for ours, theirs in zip(wave.fits, other.fits, strict=True)
    )


def _ended_by_baseline(finding: Finding, watch: PressureWatch) -> Finding:
    starts_s = watch.baselines_s[:, 0]
    next_s = float(starts_s[starts_s > finding.onset_s].min(initial=math.inf))
    if next_s >= (finding.end_s or watch.state.now_s):
        return finding
    lost_kg = min(finding.lost_kg, finding.rate_kg_s * (next_s - finding.onset_s))
    return replace(finding, end_s=next_s, lost_kg=lost_kg)
