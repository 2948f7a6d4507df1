"""The operator's word on a leak."""

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["confirmed", "repaired", "false-alarm"]
SAME_LEAK_WITHIN_S = 3 * 3600.0


@dataclass(frozen=True)
class Resolution:
    """What was found on site. Times are Unix seconds."""

    leak_id: str
    detected_s: float  # finds the leak again if corrected readings give it another id
    verdict: Verdict
    resolved_s: float
    pipe: str | None = None
    position_m: float | None = None
    note: str | None = None
