"""Changes seen in a residual series, and the leaks and sensor shifts that they add up to."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats


@dataclass(frozen=True)
class Change:
    """A step, or a rise as 1 - exp(-t / growth). `detected_s` never moves and identifies it."""

    detected_s: float
    onset_s: float
    growth_s: float = 0.0
    size: float = 0.0  # in the residual's unit, once fully grown
    size_sd: float = 0.0
    is_abrupt: bool = True  # whether the data rule out slow growth


@dataclass(frozen=True)
class Event:
    """A leak, a step in friction, or, if it has suspects, a lasting shift of the first of them."""

    changes: tuple[Change, ...]
    end: Change | None = None
    suspects: tuple[int, ...] = ()
    place: Place | None = None
    is_pinned: bool = False  # the operator gave its place
    is_dismissed: bool = False  # it was published as a leak, and the operator found none
    is_friction: bool = False
    is_bounded: bool = False  # a leak that only a bound on the loss has shown, and no fit

    @property
    def is_leak(self) -> bool:
        return not (self.suspects or self.is_friction or self.is_bounded)

    @property
    def is_alarm(self) -> bool:
        """Whether it has a row in `leaks`."""
        return self.is_leak or self.is_dismissed or self.is_bounded

    @property
    def onset_s(self) -> float:
        return self.changes[0].onset_s

    @property
    def end_s(self) -> float:
        """When it stopped; infinite while it lasts."""
        return self.end.onset_s if self.end else math.inf

    @property
    def all_changes(self) -> tuple[Change, ...]:
        """Its changes, with the one that ended it."""
        return (*self.changes, self.end) if self.end else self.changes

    def size_at(self, time_s: float) -> float:
        """Return how far its changes have come by a moment, had it not ended."""
        start_s, end_s = np.array([time_s]), np.array([time_s + 1e-3])
        return sum(
            c.size * progress(start_s, end_s, c.onset_s, c.growth_s)[0] for c in self.changes
        )

    def shapes(self, start_s: Floats, end_s: Floats) -> Floats:
        """Return how far each change has come in each block; zero after the end."""
        running = 1 - progress(start_s, end_s, self.end_s, 0.0)
        return np.column_stack(
            [progress(start_s, end_s, c.onset_s, c.growth_s) * running for c in self.changes]
        )


EventLog = tuple[Event, ...]


def changes_of(log: Iterable[Event]) -> list[Change]:
    """Return all the events' changes in the order of detection."""
    return sorted((c for event in log for c in event.all_changes), key=lambda c: c.detected_s)


def is_head_shift(event: Event, model: PipelineModel) -> bool:
    """Whether the event concerns friction, a pressure sensor or a stated head."""
    return event.is_friction or any(model.sensors.quantity[s] != "flow" for s in event.suspects)


def balance_events(log: EventLog, model: PipelineModel) -> EventLog:
    """Return the events that show in the mass balance."""
    return tuple(e for e in log if not (e.is_bounded or is_head_shift(e, model)))


def progress(start_s: Floats, end_s: Floats, onset_s: float, growth_s: float) -> Floats:
    """Return the mean, over each block, of a unit change."""
    since_start, since_end = np.maximum(start_s - onset_s, 0.0), np.maximum(end_s - onset_s, 0.0)
    area = since_end - since_start
    if growth_s > 0:
        area = area + growth_s * np.exp(-since_start / growth_s) * np.expm1(-area / growth_s)
    mean: Floats = area / (end_s - start_s)
    return mean
