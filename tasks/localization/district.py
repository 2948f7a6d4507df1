"""The stage `locate` for a district. Detection has already fitted each loss along the pipes."""

from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.frames import instant
from leakflow.schemas.notes import Note, note
from leakflow.schemas.stages import Detection
from leakflow.schemas.units import DAY_S, HOUR_S
from leakflow.tasks.inference.district.state import Day, Loss, district_state
from leakflow.tasks.inference.posterior import Likelihood, blurred, place
from leakflow.tasks.localization.imbalance import RATE_WITHIN
from leakflow.tasks.localization.locator import MethodEstimate
from leakflow.tasks.model.district.layout import District

# A search area of more than this share of the pipes gives a crew no place to start. Engineering
# judgement.
_LARGEST_AREA_SHARE = 0.5
# A large leak changes the flows around it, which its signature does not follow. The likelihood is
# therefore spread by this distance, which was chosen so that the search areas on the replica of
# L-Town hold at least four leaks in five.
_PLACE_SD_M = 160.0
# The standard deviation of the onset: of a step, and of a leak that grew from nothing. Engineering
# judgement.
_STEP_ONSET_SD_S, _GRADUAL_ONSET_SD_S = 3 * HOUR_S, 5 * DAY_S
_TREND_DAYS = 7  # as on a main; it also evens out the customers' weekly pattern


class DistrictSighting(NamedTuple):
    """One alarm with its detector's figures, the loss behind it, and what `fit` says of it."""

    seen: dict[str, Any]
    loss: Loss
    fit: MethodEstimate


def district_sightings(district: District, detection: Detection) -> Iterator[DistrictSighting]:
    """Yield each of a district's alarms."""
    if (state := district_state(detection)) is None:
        return
    alarms = detection.alarms.rows_by_key(
        ["section", "onset", "detected_at"], named=True, include_key=True
    )
    for loss in (loss for loss in state.losses if loss.alarmed_s is not None):
        section = district.sections[loss.section]
        alarm = alarms[section.name, instant(loss.onset_s), instant(loss.alarmed_s)].pop(0)
        # A leak that has dwindled away is published at the rate that it had.
        rate_kg_s = loss.rate_kg_s if loss.is_open else max(loss.rate_kg_s, loss.rates_kg_s.mean())
        seen = alarm | {
            "raises_alarm": True,
            "pipes": [*section.site.pipes] or [section.name or district.site.name],
            "onset_sd_s": _GRADUAL_ONSET_SD_S if loss.is_gradual else _STEP_ONSET_SD_S,
            "seen_until": instant(min(loss.end_s, state.now_s)),
            "is_running": loss.is_open,
            "rate_kg_s": rate_kg_s if rate_kg_s > 0 else float(loss.rates_kg_s.max()),
            "rate_is_lower_bound": False,
            "lost_kg": _lost_kg(loss, district, state.now_s),
            "growth_kg_s_per_day": _growth_kg_s_per_day(loss, state.days[-1]),
            "is_older_than_archive": False,
            "method": "balance",
            "notes": (
                note(f"district_{loss.found_by}"),
                *[note("gradual_onset")] * loss.is_gradual,
            ),
            "why_unplaced": (),
        }
        yield DistrictSighting(seen, loss, _estimate(loss, district))


def why_no_place(district: District) -> Note | None:
    """Return why no leak of a district can be placed, if that is so."""
    return None if district.site.pipes and len(district.gauges) else note("unplaced_no_loggers")


def _growth_kg_s_per_day(loss: Loss, today: Day) -> float | None:
    """Return how fast a running loss grows: 0 if steady, None if not yet known.

    As on a main, growth is judged over the latter half of its time, or over the last week.
    """
    age_days = loss.age_days(today.end_s)
    if not loss.is_open or age_days < _TREND_DAYS:
        return None
    days = min(int(age_days / 2), _TREND_DAYS)
    earlier_kg_s, now_kg_s = loss.rates_on(today.ordinal - np.array([days, 0.0]))
    change_kg_s = float(now_kg_s - earlier_kg_s)
    return change_kg_s / days if abs(change_kg_s) > RATE_WITHIN * now_kg_s else 0.0


def _lost_kg(loss: Loss, district: District, now_s: float) -> float:
    """Return the sum, over the days, of a loss's rate times the time for which it ran."""
    midnight = day_bounds(date.fromordinal(loss.first_day), district.site.zone)[0]
    start_s = np.arange(midnight.timestamp(), max(min(loss.end_s, now_s), loss.onset_s + 1), DAY_S)
    end_s = np.minimum(start_s + DAY_S, now_s)
    rates_kg_s = loss.rates_on(loss.first_day + np.arange(len(start_s), dtype=float))
    return float(rates_kg_s.clip(0) @ (loss.share_of(start_s, end_s) * (end_s - start_s)))


def _estimate(loss: Loss, district: District) -> MethodEstimate:
    """Return the estimate of the method `fit`, or why it gives no position."""
    site, fit = district.site, loss.fit
    if fit is None:
        return MethodEstimate(
            why_unplaced=(why_no_place(district) or note("unplaced_loggers_out"),)
        )
    names, lengths_m = [*site.pipes], np.array([pipe.length_m for pipe in site.pipes.values()])
    own_m = lengths_m[[*fit.pipes]]
    likelihood = Likelihood(
        tuple(names[pipe] for pipe in fit.pipes),
        own_m,
        fit.centre * own_m,
        fit.sd * own_m,
        fit.misfit,
    )
    likelihood = blurred(likelihood, site, _PLACE_SD_M)
    if (share := place(likelihood, site).length_m / lengths_m.sum()) > _LARGEST_AREA_SHARE:
        return MethodEstimate(why_unplaced=(note("unplaced_too_faint", share=share),))
    notes = note("district_search_area"), *[note("poor_fit")] * fit.is_poor
    return MethodEstimate(likelihood=likelihood, rate_kg_s=loss.rate_kg_s, notes=notes)
