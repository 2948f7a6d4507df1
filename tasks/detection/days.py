"""Choose the days that detection goes over, if its caller names none."""

from collections.abc import Collection
from datetime import date, datetime, timedelta

from leakflow.schemas.calendar import days_to_cover
from leakflow.schemas.site import Site


def default_days(
    recorded: Collection[date], site: Site, watched_from_s: float, resumed_s: float | None
) -> list[date]:
    """Return the recorded days and the gaps since the baseline, or those after a resumed day.

    `resumed_s` is any moment of the last day that an earlier call took in.
    """
    first = datetime.fromtimestamp(resumed_s or watched_from_s, site.zone).date()
    first += timedelta(days=resumed_s is not None)
    days = days_to_cover(recorded, first, max(recorded, default=date.min))
    return [day for day in days if day >= first or resumed_s is None]
