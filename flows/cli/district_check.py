"""What `check` says of a district."""

from datetime import date

import polars as pl

from leakflow.flows.cli.checkup import Checkup, baseline_prefix
from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.notes import Note
from leakflow.schemas.phrases import counted
from leakflow.schemas.site import FirstDay, Period, Site
from leakflow.schemas.units import DAY_S
from leakflow.tasks.detection.district.stage import ASSESSED_LEAK_SHARE
from leakflow.tasks.model.classifier_inputs import why_no_district_classifier
from leakflow.tasks.model.district.demand import FEWEST_DAYS
from leakflow.tasks.model.district.layout import District
from leakflow.tasks.model.missing_values import known_mean
from leakflow.tasks.setup.district_mistakes import (
    FEWEST_BASELINE_DAYS,
    baseline_readings,
    district_mistakes,
    rare_readings,
)
from leakflow.tasks.wording.site_units import flow_in_site_units


def check_district_readings(
    district: District, blocks: pl.DataFrame, recorded: list[date], checkup: Checkup
) -> None:
    """Add what the sampled blocks of each baseline show. `recorded` has all the archive's days."""
    site = district.site
    if too_rare := [*rare_readings(district, blocks)]:
        checkup.problems += too_rare
        return
    for period in site.baseline:
        prefix = baseline_prefix(site, period)
        readings = baseline_readings(district, blocks, period)
        found = district_mistakes(district, readings, period)
        if isinstance(period, FirstDay):
            checkup.warnings.append(
                "One day shows little of a district's demand and pressures. "
                "Add a [baseline] of two to four weeks in which no leak began."
            )
        elif (days := _recorded_days(site, period, recorded)) < FEWEST_BASELINE_DAYS - 0.5:
            found.append(
                f"The baseline covers {counted(round(days, 2), 'day')} of the archive. A district "
                f"needs {FEWEST_BASELINE_DAYS} to show each day of the week twice; "
                "lengthen or move it."
            )
        if (net_kg_s := known_mean(district.net_inflow_kg_s(readings)).sum()) > 0:
            daily_m3 = net_kg_s * DAY_S / district.density_kg_m3
            checkup.lines.append(
                f"{prefix}Customers and leakage take {flow_in_site_units(net_kg_s, site)} in the "
                f"baseline, or {daily_m3:,.0f} m3 a day."
            )
        checkup.problems += [prefix + problem for problem in found]


def _recorded_days(site: Site, period: Period, recorded: list[date]) -> float:
    start = max(period.start, day_bounds(recorded[0], site.zone)[0])
    end = min(period.end, day_bounds(recorded[-1], site.zone)[1])
    return max((end - start).total_seconds() / DAY_S, 0.0)


def district_obstacles(district: District) -> dict[str, Note | None]:
    """Return why each method cannot place a district's leak; None if it can."""
    reason = why_no_district_classifier(district)
    return {"fit": None if _has_loggers(district) else reason, "knn": reason}


def describe_district(district: District) -> list[str]:
    """Return what a district can and cannot see, and what it means that a day is assessed."""
    settings = district.site.detection
    is_set = "assessed_leak_share" in settings.model_fields_set
    share = settings.assessed_leak_share if is_set else ASSESSED_LEAK_SHARE
    sees = [
        "a burst, within the hour, if it stands out from the customers' usual draw",
        "a lasting rise of the inflow, within days; each night's minimum flow is published",
    ]
    misses = ["leakage that already ran during the baseline, which counts as normal"]
    if _has_loggers(district):
        sees.append("a smaller or growing leak by its pattern in the pressures, with a search area")
        misses.append("the exact spot: a crew must listen along the search area")
    else:
        misses += [
            "where a leak is",
            "a leak that grows as slowly as the demand changes with the seasons",
            "the difference between a leak, a new customer and an inlet meter that reads high",
        ]
    lines = ["This site is a district: most of its water goes to customers without a meter."]
    if len(district.sections) > 1:
        lines[0] += f" Its meters cut it into {len(district.sections)} sections."
    if len(district.gauges) and not district.site.pipes:
        lines.append("Its pressure sensors are not used until it has pipes.")
    return [
        *lines,
        "It can see:",
        *(f"  {text}" for text in sees),
        "It cannot see:",
        *(f"  {text}" for text in misses),
        f'A day is "assessed" if the meters were read and a lasting loss of {share:.0%} of the '
        "supply would have shown (detection.assessed_leak_share). Most days show far smaller "
        f"losses; `days` gives the size. The demand takes {FEWEST_DAYS} recorded days to learn.",
    ]


def _has_loggers(district: District) -> bool:
    return bool(district.site.pipes and len(district.gauges))
