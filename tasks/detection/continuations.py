"""List the ways in which a change of the mass balance may belong to an event that is still open.

The event may grow, shrink or end, or may turn out to be two leaks. `causes` chooses among these
rivals and the new events.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.search import sees_head_loss
from leakflow.tasks.model import priors
from leakflow.tasks.model.conventions import CLEAR_SD
from leakflow.tasks.model.events import Change, Event, EventLog, balance_events, with_event

# The relative standard error of an open event's present flow. Engineering judgement: a leak's flow
# follows the pressure, and the balance models that only roughly.
_FLOW_SD = 0.05
# Without gauges, a step of the pressure is unseen, and may move an open leak's flow by this share.
# Engineering judgement: by the orifice law, that is a rise of the pressure by about half.
_UNSEEN_PRESSURE_SHARE = 0.25
# A change of under this share of an open event is a small part of that event. Engineering
# judgement: at one half, what is left of the event is as near to nothing as to the whole.
_SMALL_PART = 0.5


class Rival(NamedTuple):
    """An explanation, its prior rate, and its cost in the sizes of the changes alone."""

    log: EventLog
    rate: float
    size_cost: float
    cancels: bool = False  # it ends an event, and the two sizes agree

    @property
    def cost(self) -> float:
        """The cost when only the sizes and the prior rate are known."""
        return self.size_cost + priors.cost_of(self.rate)


def free_size_cost(change: Change, sd_kg_s: float = 0.0) -> float:
    """Return the cost of an explanation that allows any size up to about twice the one seen."""
    return math.log1p((2 * change.size / (max(sd_kg_s, change.size_sd) or 1.0)) ** 2)


def continuations(
    problem: Problem, log: EventLog, change: Change, flow_kg_s: Mapping[float, float]
) -> Iterator[Rival]:
    """Yield each way in which the change may belong to an open event."""
    added_kg_s, is_blind = flow_kg_s[change.detected_s], not sees_head_loss(problem, change.onset_s)
    for index, event in enumerate(log):
        if event.end or event.is_reference or event not in balance_events(log, problem.model):
            continue
        before_kg_s = sum(flow_kg_s[earlier.detected_s] for earlier in event.changes)
        resized = with_event(log, index, replace(event, changes=(*event.changes, change)))
        if before_kg_s * added_kg_s > 0:
            if rate := _growth_rate(event, change, added_kg_s / before_kg_s, is_blind):
                yield Rival(resized, rate, free_size_cost(change))
            continue
        left_kg_s, sd_kg_s = _left_kg_s(event.changes, change, flow_kg_s)
        is_left = abs(left_kg_s) > CLEAR_SD * sd_kg_s
        if not is_left or abs(left_kg_s) < _SMALL_PART * abs(before_kg_s):
            ended = with_event(log, index, replace(event, end=change))
            rate = priors.ending_rate(change.onset_s - event.onset_s)
            yield _ending(ended, rate, change, left_kg_s, sd_kg_s)
        if is_left and left_kg_s * before_kg_s > 0:
            yield Rival(resized, priors.EVENT_STEPS_EACH, free_size_cost(change))
        yield from _splits(log, index, change, flow_kg_s)


def _growth_rate(event: Event, change: Change, share: float, is_blind: bool) -> float:
    """Return the prior rate at which an open event grows by this share; 0 if it cannot."""
    if event.is_dismissed:
        return 0.0
    if is_blind and share < _UNSEEN_PRESSURE_SHARE:
        return priors.EVENT_GROWS_EACH
    if change.is_abrupt:
        return 0.0
    if any(one.growth_s for one in (*event.changes, change)):
        return priors.EVENT_GROWS_EACH
    # A step is not growth just because noise or a gap hides how sudden it was.
    return priors.EVENT_STEPS_EACH if share < _SMALL_PART else 0.0


def _left_kg_s(
    changes: Sequence[Change], end: Change, flow_kg_s: Mapping[float, float]
) -> tuple[float, float]:
    """Return the flow that some changes leave after a change that may end them, and its error."""
    before_kg_s = sum(flow_kg_s[change.detected_s] for change in changes)
    sd_kg_s = math.hypot(_FLOW_SD * before_kg_s, end.size_sd)
    return before_kg_s + flow_kg_s[end.detected_s], sd_kg_s or 1.0


def _ending(log: EventLog, rate: float, end: Change, left_kg_s: float, sd_kg_s: float) -> Rival:
    """Return the rival in which an event ends, and so must leave no flow."""
    cost = (left_kg_s / sd_kg_s) ** 2 + free_size_cost(end) - free_size_cost(end, sd_kg_s)
    return Rival(log, rate, cost, cancels=abs(left_kg_s) < CLEAR_SD * sd_kg_s)


def _splits(
    log: EventLog, index: int, end: Change, flow_kg_s: Mapping[float, float]
) -> Iterator[Rival]:
    """Yield each way in which a leak that seemed to grow was two leaks, of which one now ends.

    Two leaks that lie close together look like one, until a repair removes what one step added.
    """
    leak = log[index]
    if not leak.is_leak or leak.is_old or leak.is_pinned:
        return
    for own in leak.changes:
        others = tuple(change for change in leak.changes if change is not own)
        left_kg_s, sd_kg_s = _left_kg_s([own], end, flow_kg_s)
        if others and min(own.size, others[0].size) > 0 and abs(left_kg_s) < CLEAR_SD * sd_kg_s:
            first, second = sorted(
                [replace(leak, changes=(own,), end=end), replace(leak, changes=others)],
                key=lambda event: event.onset_s,
            )
            # The later step now opens a leak, so a leak's prior rate replaces that of growth.
            is_slow = any(change.growth_s for change in leak.changes)
            grows = priors.EVENT_GROWS_EACH if is_slow else priors.EVENT_STEPS_EACH
            opens = priors.LEAK_OPENS / grows
            split = (*with_event(log, index, first), second)
            yield _ending(split, opens * priors.EVENT_ENDS_EACH, end, left_kg_s, sd_kg_s)
