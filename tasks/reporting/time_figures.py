"""Flows, pressures and the imbalance over the latest days, and friction over all of them."""

from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from leakflow.schemas.units import UNITS_BY_QUANTITY
from leakflow.tasks.estimation.sensors import conversion
from leakflow.tasks.reporting.canvas import (
    FAULT,
    INK,
    LEAK,
    MUTED,
    Picture,
    fix_margins,
    legend_above,
    picture,
)
from leakflow.tasks.reporting.results import SiteResults

_NAMED_SERIES = 8
_FEWEST_FRICTION_DAYS = 5


def history_picture(results: SiteResults) -> Picture | None:
    """Draw the readings and the imbalance, with onsets, faults and unassessed time marked."""
    if (history := results.tables.get("history")) is None or history.is_empty():
        return None
    caption = (
        f"Readings, and the flow lost by the calibrated balance, in {results.site.timezone} time. "
        "The dashed line is about where its running mean raises an alarm. "
        "Grey time was not assessed; amber marks a sensor fault, and a red line a leak's onset."
    )
    first_units = {s.quantity: s.unit for s in [*results.site.sensors.values()][::-1]}
    units = {name: first_units[name] for name in UNITS_BY_QUANTITY if name in first_units}
    return picture(caption, (9.5, 2.2 + 1.8 * len(units)), partial(_draw, results, history, units))


def _draw(
    results: SiteResults, history: pl.DataFrame, units: dict[str, str], figure: Figure
) -> None:
    site, times = results.site, history["time"].unique().sort()
    time = times.dt.convert_time_zone(site.timezone).dt.replace_time_zone(None).to_numpy()
    first, last = times[0], times[-1]
    fix_margins(figure, 0.85, 0.45)
    *upper, lower = all_axes = figure.subplots(
        len(units) + 1, sharex=True, height_ratios=[1] * len(units) + [1.3]
    )
    for axes, (quantity, unit) in zip(upper, units.items(), strict=True):
        scale, offset = conversion(unit, site)
        sensors = history.filter(series=quantity).partition_by("sensor")
        for rows in sensors:
            axes.plot(time, (rows["value"] - offset) / scale, label=f" {rows['sensor'][0]}")
        axes.set_ylabel(f"{quantity.capitalize()} [{unit}]")
        if 0 < len(sensors) <= _NAMED_SERIES:
            legend_above(axes)

    def lost(series: str) -> pl.Series:
        return history.filter(series=series)["value"] / conversion(units["flow"], site)[0]

    lower.axhline(0, color=MUTED, lw=0.6)
    lower.plot(time, lost("imbalance"), color="#a9c4de", lw=0.8, label="Each block")
    lower.plot(time, lost("mean_imbalance"), color=INK, lw=1.6, label="Running mean")
    lower.plot(time, lost("threshold"), color=LEAK, ls="--", label="Threshold")
    lower.set_ylabel(f"Flow lost [{units['flow']}]")
    legend_above(lower)

    def clock(moment: datetime) -> Any:
        shown = min(max(moment, first), last)
        return np.datetime64(shown.astimezone(site.zone).replace(tzinfo=None))

    unassessed = history.filter(series="assessed")["value"].fill_null(0).to_numpy() < 0.5
    grey = {"color": "#8894a0", "alpha": 0.25, "lw": 0, "step": "mid"}
    for axes in all_axes:
        axes.fill_between(time, 0, 1, unassessed, transform=axes.get_xaxis_transform(), **grey)
        for fault in results.rows("fault_spells") or results.rows("sensor_faults"):
            if (end := fault["end"] or last) > first:
                axes.axvspan(clock(fault["start"]), clock(end), color=FAULT, alpha=0.13, lw=0)
        for leak in results.rows("leaks"):
            if leak["onset"] and leak["onset"] > first:
                axes.axvline(clock(leak["onset"]), color=LEAK, lw=1.2)
    lower.set_xlim(clock(first), clock(last))
    figure.align_ylabels()


def friction_picture(results: SiteResults) -> Picture | None:
    """Draw each day's friction, with its steps marked."""
    friction = results.tables.get("friction")
    if friction is None or friction["change"].count() < _FEWEST_FRICTION_DAYS:
        return None

    def draw(figure: Figure) -> None:
        fix_margins(figure, 0.85, 0.4)
        axes = figure.subplots()
        axes.axhline(0, color=MUTED, lw=0.6)
        axes.plot(friction["day"], 100 * friction["change"], marker=".", ms=3)
        for day in friction.drop_nulls("step")["day"]:
            axes.axvline(day, color=MUTED, ls=":")
        axes.set_ylabel("Friction [%]")

    caption = "Each day's friction against its baseline's. A dotted line marks a step."
    return picture(caption, (9.5, 2.4), draw)
