"""Reconcile the findings of two sections that share a sensor on their boundary.

An error of a shared meter appears as a loss in one section and an equal gain in the other.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import permutations
from typing import Any

from leakflow.tasks.detection.detector import Detector
from leakflow.tasks.model.events import Change, Event, balance_events, with_event

FaultRow = dict[str, Any]

# A loss and a gain match if their sizes agree within this share and their onsets within this many
# blocks. Engineering judgement: each section estimates both from its own noisy balance. Two
# standard errors of each size, and the time in which the changes grew, are allowed as well.
_SAME_SIZE_WITHIN = 0.3
_SAME_ONSET_BLOCKS = 24
# Two sections report the same fault if its starts agree within this time. Engineering judgement.
_SAME_START = timedelta(hours=6)


def blame_shared_meters(detectors: Sequence[Detector]) -> None:
    """Attribute a loss to a shared meter if the neighbouring section shows a matching gain."""
    for losing, gaining in permutations(detectors, 2):
        names = [{d.model.sensors.name[m] for m in d.model.real_meters} for d in (losing, gaining)]
        if not (shared := sorted(names[0] & names[1])):
            continue
        for loss in balance_events(losing.state.log, losing.model):
            for gain in balance_events(gaining.state.log, gaining.model):
                is_judged = loss.is_pinned or loss.is_dismissed
                if not is_judged and _cancel_each_other(loss.changes[0], gain.changes[0], losing):
                    _blame(losing, loss, shared)
                    _blame(gaining, gain, shared)
                    break


def _cancel_each_other(loss: Change, gain: Change, detector: Detector) -> bool:
    """Return whether a loss and a gain agree in onset and in size."""
    slack_s = _SAME_ONSET_BLOCKS * detector.calibration.block_s + max(loss.growth_s, gain.growth_s)
    slack_kg_s = _SAME_SIZE_WITHIN * loss.size + 2 * (loss.size_sd + gain.size_sd)
    is_in_time = abs(loss.onset_s - gain.onset_s) < slack_s
    return loss.size > 0 > gain.size and is_in_time and abs(loss.size + gain.size) < slack_kg_s


def _blame(detector: Detector, event: Event, meters: Sequence[str]) -> None:
    log, suspects = detector.state.log, tuple(map(detector.model.sensors.name.index, meters))
    blamed = replace(event, suspects=suspects, place=None)
    detector.state = replace(detector.state, log=with_event(log, log.index(event), blamed))


def joined_spells(sections: Sequence[Sequence[FaultRow]]) -> list[FaultRow]:
    """Return all sections' fault rows in order of time.

    A fault that two sections report is listed once, with the sensors that both suspect.
    """
    joined: list[FaultRow] = []
    for spells in sections:
        earlier = joined.copy()
        for spell in spells:
            same = (
                other
                for other in earlier
                if other["kind"] == spell["kind"]
                and abs(other["start"] - spell["start"]) <= _SAME_START
                and set(other["suspects"]) & set(spell["suspects"])
            )
            if other := next(same, None):
                earlier.remove(other)
                other["suspects"] = [
                    name for name in other["suspects"] if name in spell["suspects"]
                ]
            else:
                joined.append(spell)
    return sorted(joined, key=lambda spell: (spell["start"], spell["suspects"]))
