"""A leak's search area in the order in which to search it, and in shades of probability."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

from leakflow.tasks.model.conventions import CONFIDENCE
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.wording.search_area import area_of

# The darkest shade covers the stretches that hold the first of these shares of the probability.
SHADE_SHARES = (0.5, 0.8, CONFIDENCE)
SHADE_COLOURS = ("#b71c1c", "#f0642f", "#fbc15e")
_CENTRED = 0.01  # a leak within this share of a stretch's length from its middle is centred


@dataclass(frozen=True)
class Stretch:
    """One pipe's part of a search area. A valve test's interval has no stated probability."""

    pipe: str
    from_m: float
    to_m: float
    probability: float | None
    cumulative: float  # the probability of this stretch and of all that are searched before it
    shade: int  # an index into `SHADE_COLOURS`

    @property
    def length_m(self) -> float:
        return self.to_m - self.from_m


def stretches_of(leak: Row, results: SiteResults) -> list[Stretch]:
    """Return the stretches, the highest probability for each metre first.

    That order finds the leak after the least pipe searched, on average.
    """
    if leak["pipe"] not in results.site.pipes or leak["position_low_m"] is None:
        return []
    if leak["method"] == "operator":
        return []
    parts = area_of(leak, results.site, results.tables.get("search_areas"))
    parts.sort(key=lambda p: -p.get("probability", 1) / max(p["to_m"] - p["from_m"], 1e-9))
    stretches, before = [], 0.0
    for part in parts:
        shade = sum(before >= share for share in SHADE_SHARES[:-1])
        before += part.get("probability", CONFIDENCE)
        ends = part["pipe"], part["from_m"], part["to_m"]
        stretches.append(Stretch(*ends, part.get("probability"), before, shade))
    return stretches


def shaded(stretches: Sequence[Stretch], leak: Row) -> list[Stretch]:
    """Return the stretches to draw, the palest first.

    On one pipe the probability is a normal curve. If the area is one stretch that is centred on
    the leak, no end of the pipe has cut that curve, so its inner parts can be shaded too.
    """
    if len(stretches) == 1 and (whole := stretches[0]).probability:
        middle_m = (whole.from_m + whole.to_m) / 2
        if abs(middle_m - leak["position_m"]) <= _CENTRED * whole.length_m:
            reach = [NormalDist().inv_cdf(0.5 + share / 2) for share in SHADE_SHARES]
            halves_m = [whole.length_m / 2 * own / reach[-1] for own in reach]
            stretches = [
                replace(whole, from_m=middle_m - half_m, to_m=middle_m + half_m, shade=shade)
                for shade, half_m in enumerate(halves_m)
            ]
    return sorted(stretches, key=lambda stretch: -stretch.shade)
