"""Changes in a residual series, and the events (leaks, sensor shifts, friction steps) they form.

A change of unit size with onset t0 and growth time g is zero before t0. After t0 it is

    1                        for a step (g = 0)
    1 - exp(-(t - t0) / g)   for gradual growth
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats, compiled, for_kernel
from leakflow.tasks.model.pipeline import PipelineModel

# After this many growth times a change is complete: exp(-40) is below the rounding of a float.
_GROWN_AFTER = 40


@dataclass(frozen=True)
class Change:
    """A step or a gradual rise. `detected_s` identifies the change, and is never revised."""

    detected_s: float
    onset_s: float
    growth_s: float = 0.0
    size: float = 0.0  # in the residual's unit, once fully grown
    size_sd: float = 0.0
    is_abrupt: bool = True  # whether the data rule out slow growth
    unsettled_s: float = 0.0  # for this long after the onset, the shape of the change is unknown
    is_old: bool = False  # it began before the archive, so the baseline's audit gives its size
    meter: int | None = None  # the change is in proportion to this meter's flow, as a gain error is


@dataclass(frozen=True)
class Event:
    """A leak, a step in friction, or a lasting shift of a sensor.

    The event is a sensor shift if it has `suspects`. The fit corrects the first of those sensors.
    """

    changes: tuple[Change, ...]
    end: Change | None = None
    suspects: tuple[int, ...] = ()
    place: Place | None = None
    is_pinned: bool = False  # the operator gave its pipe; `association.digs` uses its position
    is_dismissed: bool = False  # published as a leak, but the operator found no leak
    is_friction: bool = False
    pipe: int | None = None  # for friction: the one pipe whose head loss changed, or None for all
    is_bounded: bool = False  # a leak whose rate is only a lower bound; it is not fitted
    is_reference: bool = False  # the sum of older shifts, which were published one by one

    @property
    def is_leak(self) -> bool:
        return not (self.suspects or self.is_friction or self.is_bounded)

    @property
    def is_alarm(self) -> bool:
        """Whether the event is reported as a leak, even if the operator later dismissed it."""
        return self.is_leak or self.is_dismissed or self.is_bounded

    @property
    def is_old(self) -> bool:
        """Whether the event is older than the archive. Its onset is then the first reading."""
        return self.changes[0].is_old

    @property
    def onset_s(self) -> float:
        return self.changes[0].onset_s

    @property
    def end_s(self) -> float:
        """The time at which the event stopped, or infinity if it continues."""
        return self.end.onset_s if self.end else math.inf

    @property
    def all_changes(self) -> tuple[Change, ...]:
        """The event's changes, including the change that ended it."""
        return (*self.changes, self.end) if self.end else self.changes

    def size_at(self, time_s: float) -> float:
        """Return the total size of the event's changes at a moment, ignoring the event's end."""
        start_s, end_s = np.array([time_s]), np.array([time_s + 1e-3])
        return sum(
            c.size * progress(start_s, end_s, c.onset_s, c.growth_s)[0] for c in self.changes
        )

    def shapes(self, start_s: Floats, end_s: Floats) -> Floats:
        """Return the share [block, change] of each change that is present; 0 after the end."""
        running = 1 - progress(start_s, end_s, self.end_s, 0.0)
        # A change of unknown shape is complete by the end of the blocks that are left out for it.
        times_s = [(c.onset_s, 0.0 if c.unsettled_s else c.growth_s) for c in self.changes]
        return progresses(start_s, end_s, np.array(times_s)) * running[:, None]


EventLog = tuple[Event, ...]


def changes_of(log: Iterable[Event]) -> list[Change]:
    """Return all the events' changes in the order of detection."""
    return sorted((c for event in log for c in event.all_changes), key=lambda c: c.detected_s)


def with_event(log: EventLog, index: int, event: Event) -> EventLog:
    """Return the log with one event replaced."""
    return (*log[:index], event, *log[index + 1 :])


def is_head_shift(event: Event, model: PipelineModel) -> bool:
    """Whether the event concerns friction, a pressure sensor or a stated head."""
    return event.is_friction or any(model.sensors.quantity[s] != "flow" for s in event.suspects)


def balance_events(log: EventLog, model: PipelineModel) -> EventLog:
    """Return the events that show in the mass balance."""
    return tuple(e for e in log if not (e.is_bounded or is_head_shift(e, model)))


def progress(start_s: Floats, end_s: Floats, onset_s: float, growth_s: float) -> Floats:
    """Return the mean value of a change of unit size in each block."""
    return progresses(start_s, end_s, np.array([[onset_s, growth_s]], float))[:, 0]


def progresses(start_s: Floats, end_s: Floats, changes_s: Floats) -> Floats:
    """Return `progress` [block, change] for each row of onset and growth time."""
    return _progresses(for_kernel(start_s), for_kernel(end_s), for_kernel(changes_s))


@compiled
def _progresses(start_s: Floats, end_s: Floats, changes_s: Floats) -> Floats:
    mean = np.zeros((len(start_s), len(changes_s)))
    for k in range(len(changes_s)):
        onset_s, growth_s = changes_s[k, 0], changes_s[k, 1]
        left, left_at_s = 1.0, onset_s  # the share of the growth that remains, and when
        for row in range(len(start_s)):
            if end_s[row] > onset_s:
                first_s = max(start_s[row], onset_s)
                area = end_s[row] - first_s
                if growth_s > 0 and first_s - onset_s < _GROWN_AFTER * growth_s:
                    if first_s != left_at_s:
                        left = math.exp((onset_s - first_s) / growth_s)
                    step = left * math.expm1(-area / growth_s)
                    area, left, left_at_s = area + growth_s * step, left + step, end_s[row]
                mean[row, k] = area / (end_s[row] - start_s[row])
    return mean
