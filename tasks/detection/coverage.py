"""How much of a day was recorded, and how much of that was assessed."""

from dataclasses import dataclass

import numpy as np

from leakflow.tasks.detection.fold import Assessment
from leakflow.tasks.model.record import Record


@dataclass(frozen=True)
class Coverage:
    """The figures of one row of `days`."""

    recorded_share: float = 0.0
    assessed_share: float = 0.0
    smallest_detectable_kg_s: float | None = None


def measure_coverage(day: Record, assessment: Assessment, day_s: float) -> Coverage:
    """Summarise a day's blocks."""
    if not len(day):
        return Coverage()
    assessed = assessment.detectable_kg_s <= assessment.limit_kg_s
    known = assessment.detectable_kg_s[np.isfinite(assessment.detectable_kg_s)]
    return Coverage(
        recorded_share=min(1.0, round(float(day.duration_s.sum()) / day_s, 6)),
        assessed_share=float(assessed.mean()),
        smallest_detectable_kg_s=float(np.median(known)) if len(known) else None,
    )
