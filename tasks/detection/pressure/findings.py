"""The falls of trapped pressure, and the waves, that raise an alarm."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from leakflow.tasks.detection.pressure.bends import ALARM_SD
from leakflow.tasks.detection.pressure.shut_in import is_outside_baselines
from leakflow.tasks.detection.pressure.watch import PressureWatch
from leakflow.tasks.inference.posterior import same_place_ratio
from leakflow.tasks.inference.pressure_state import Fall, Finding, Wave
from leakflow.tasks.inference.run_likelihood import drawn_likelihood
from leakflow.tasks.model.conventions import FEWEST_BLOCKS

# A rising wave closes a leak if it stops more than this share of the leak's flow. It is then nearer
# to a closing than to no change.
_CLOSING_SHARE = 0.5


def findings_of(watch: PressureWatch) -> list[Finding]:
    """Return the findings in the order of their onsets."""
    found = [*_of_falls(watch)]
    if watch.is_alone:
        found += (_of_wave(wave, watch) for wave in watch.memory.waves if _is_alarm(wave, watch))
    return sorted(found, key=lambda one: one.onset_s)


def _of_falls(watch: PressureWatch) -> Iterator[Finding]:
    """Yield each fall. Zones that fall together are one trapped volume, with their valve open."""
    if not (falls := sorted(watch.memory.falls, key=lambda fall: fall.onset_s)):
        return
    assert watch.state.recent
    within_s = FEWEST_BLOCKS * float(watch.state.recent.duration_s[0])
    within_s += max(zone.travel_s for zone in watch.zones)
    volumes: list[list[Fall]] = []
    for fall in falls:
        last = volumes[-1] if volumes else []
        is_apart = not last or fall.onset_s - last[0].onset_s > within_s
        if is_apart or fall.zone in {other.zone for other in last}:
            volumes.append([])
        volumes[-1].append(fall)
    model = watch.model
    for volume in volumes:
        zones, first = [watch.zones[fall.zone] for fall in volume], volume[0]
        parts = model.part_of_node[[model.sensors.node[zone.gauges[0]] for zone in zones]]
        is_inside = np.isin(model.part_of_node[model.network.start], parts)
        yield Finding(
            first.onset_s,
            within_s / 2,
            min(fall.detected_s for fall in volume),
            first.end_s,
            sum(fall.rate_kg_s for fall in volume),
            sum(fall.lost_kg for fall in volume),
            tuple(pipe for pipe, run in model.run_of_pipe.items() if is_inside[run]),
            fall=first,
            zones=tuple(filter(None, (zone.name for zone in zones))),
        )


def _is_alarm(wave: Wave, watch: PressureWatch) -> bool:
    is_watched = is_outside_baselines(wave.onset_s, watch.baselines_s)
    is_high = max(-front.height_pa / front.height_sd_pa for front in wave.fronts) > ALARM_SD
    is_doubtful = wave.is_at_rest or wave.is_recurrent or not wave.is_clear_of_sources
    return bool(is_watched and is_high and not is_doubtful)


def _of_wave(wave: Wave, watch: PressureWatch) -> Finding:
    """Return a wave's loss, which runs until a rising wave from the same place stops most of it."""
    model = watch.model
    place = drawn_likelihood(wave.fits, model)
    end_s = min(
        (
            later.onset_s
            for later in watch.memory.waves
            if later.onset_s > wave.onset_s
            and later.rate_kg_s < -_CLOSING_SHARE * wave.rate_kg_s
            and same_place_ratio(place, drawn_likelihood(later.fits, model)) > 1
        ),
        default=None,
    )
    lost_kg = wave.rate_kg_s * ((end_s or watch.state.now_s) - wave.onset_s)
    return replace(Finding.of_wave(wave, place.pipes), end_s=end_s, lost_kg=lost_kg)
