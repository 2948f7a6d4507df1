"""Check events against the calibrated mass balance, which overrules the hydraulic fit.

The balance needs no hydraulic model, so it stays right when that model is wrong. A leak is
confirmed if, over the blocks in which it ran,

    sum(w * (shown - zero)) >= 0.25 * sum(w * claimed),  w = 1 / (smallest detectable leak)^2

`shown` is the imbalance minus all other events, and `claimed` is the leak's estimated flow. `zero`
is the median of `shown` before the onset if that is negative, and otherwise 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.alarm_rules import Balance, calibrated_balance, meter_curves
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.model.conventions import FOUND_WITHIN_BLOCKS
from leakflow.tasks.model.events import Change, Event
from leakflow.tasks.model.series import BlockSeries
from leakflow.tasks.screening.screen import is_bound

# All of these are engineering judgement.
# The share of a leak's flow that the balance must show. It is low, so only clear conflicts count.
_LEAST_SHOWN = 0.25
# The error that calibrated meters may still have, as a share of the throughput.
_METERS_WITHIN = 0.01


@dataclass(frozen=True)
class PlainBalance:
    """The calibrated imbalance of each block, and the flow that each known change adds to it."""

    series: BlockSeries
    imbalance_kg_s: Floats
    detectable_kg_s: Floats
    added_kg_s: Mapping[float, Floats]  # by `detected_s`
    throughput_kg_s: float

    @classmethod
    def of(
        cls, problem: Problem, balance: Balance, added_kg_s: Mapping[Change, Floats]
    ) -> "PlainBalance":
        """Return the calibrated balance of a problem's blocks."""
        model, calibration = problem.model, problem.calibration
        return cls(
            problem.series,
            *calibrated_balance(
                balance, meter_curves(balance, model, calibration), model, calibration
            ),
            {change.detected_s: added for change, added in added_kg_s.items()},
            calibration.profile.throughput_kg_s,
        )

    def unexplained_kg_s(self) -> Floats:
        """Return the imbalance less the changes that had been detected by each block.

        A badly fitted change may have the wrong sign in some blocks. It counts as zero there.
        """
        known = (
            added * (self.series.end_s > at_s) * (added * added.sum() > 0)
            for at_s, added in self.added_kg_s.items()
        )
        return self.imbalance_kg_s - sum(known)

    def claimed_kg_s(self, event: Event) -> Floats:
        """Return the flow that an event's changes add to each block."""
        return sum((self.added_kg_s[c.detected_s] for c in event.changes), 0 * self.series.end_s)

    def shown_kg_s(self, event: Event) -> Floats:
        """Return the imbalance less all other events' changes."""
        return (
            self.imbalance_kg_s
            - sum(self.added_kg_s.values())
            + sum(self.added_kg_s[change.detected_s] for change in event.all_changes)
        )

    def bears_out(self, leak: Event) -> bool:
        """Return whether the balance confirms the leak, by the module's test."""
        shown, weight = self.shown_kg_s(leak), np.nan_to_num(self.detectable_kg_s**-2)
        during = weight * self.series.overlaps(leak.onset_s, leak.end_s)
        before = shown[self.series.end_s <= leak.onset_s][-FOUND_WITHIN_BLOCKS:]
        zero = min(0.0, float(np.median(before))) if len(before) else 0.0
        return bool(during @ (shown - zero) >= _LEAST_SHOWN * during @ self.claimed_kg_s(leak))

    def allows(self, fitted_kg_s: float, shown_kg_s: float, share: float) -> bool:
        """Return whether a fitted rate matches the balance's, within a share plus its error."""
        unsure_kg_s = _METERS_WITHIN * self.throughput_kg_s + np.nanmedian(self.detectable_kg_s)
        return bool(abs(fitted_kg_s - shown_kg_s) <= share * abs(shown_kg_s) + unsure_kg_s)


def is_pegged(problem: Problem) -> Bools:
    """Flag the readings [block, sensor] in which an inflow meter is at the top of its range."""
    series, profile = problem.series, problem.calibration.profile
    return is_bound(series.doubt, problem.model, profile) & (
        series.value * problem.model.sensors.inward > 0.5 * profile.level
    )
