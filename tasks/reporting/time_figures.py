"""Flows, pressures and the imbalance over the latest days; friction and night flow by day."""

from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from leakflow.schemas.calendar import wall_times
from leakflow.schemas.units import UNITS_BY_QUANTITY, shown_unit
from leakflow.tasks.model.sensors import conversion
from leakflow.tasks.reporting.canvas import (
    FAULT,
    INK,
    LEAK,
    MUTED,
    SOUND,
    Picture,
    fix_margins,
    is_for_phone,
    legend_above,
    picture,
)
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.wording.site_units import SiteUnit, rate_unit

_NAMED_SERIES = 8  # more sensors of one kind are drawn as their mean and range
_FEWEST_FRICTION_DAYS = 5
_NIGHTS = 366  # a year shows the seasons


def history_picture(results: SiteResults) -> Picture | None:
    """Draw the readings and the imbalance, with onsets, faults and unassessed time marked."""
    if (history := results.tables.get("history")) is None or history.is_empty():
        return None
    caption = f"Readings, in {results.site.timezone} time. "
    if is_balanced := bool(history.filter(series="imbalance")["value"].count()):
        caption += (
            "The lowest chart is the flow that the calibrated balance shows as lost. An alarm is "
            "raised at about the dashed line. "
        )
    caption += (
        "Grey time was not assessed. Amber marks a sensor fault, and a red line a leak's onset."
    )
    first_units = {s.quantity: s.unit for s in [*results.site.sensors.values()][::-1]}
    units = {name: first_units[name] for name in UNITS_BY_QUANTITY if name in first_units}
    size_in = 9.5, (2.2 if is_balanced else 0.8) + 1.8 * len(units)
    draw = partial(_draw, results, history, units, is_balanced)
    # A second drawing for every quiet site would slow a fleet's night, so theirs scrolls instead.
    return picture(caption, size_in, draw, 0.9 * size_in[1] if results.open_leaks else None)


def _draw(
    results: SiteResults,
    history: pl.DataFrame,
    units: dict[str, str],
    is_balanced: bool,
    figure: Figure,
) -> None:
    site, times = results.site, history["time"].unique().sort()
    time = wall_times(times, site.zone).to_numpy()
    first, last = times[0], times[-1]
    fix_margins(figure, 0.85, 0.45)
    ratios = [1] * len(units) + [1.3] * is_balanced
    all_axes = figure.subplots(len(ratios), sharex=True, height_ratios=ratios, squeeze=False)[:, 0]
    for axes, (quantity, unit) in zip(all_axes, units.items(), strict=False):
        scale, offset = conversion(unit, site)
        sensors = history.filter(series=quantity).partition_by("sensor")
        if len(sensors) > _NAMED_SERIES:
            values = pl.DataFrame({str(n): rows["value"] for n, rows in enumerate(sensors)})
            low, mean, high = (
                (one.to_numpy() - offset) / scale
                for one in (
                    values.min_horizontal(),
                    values.mean_horizontal(),
                    values.max_horizontal(),
                )
            )
            axes.plot(time, mean, label=f"Mean of {len(sensors)} sensors")
            axes.fill_between(time, low, high, color=SOUND, alpha=0.15, lw=0, label="Their range")
        else:
            for rows in sensors:
                axes.plot(time, (rows["value"] - offset) / scale, label=f" {rows['sensor'][0]}")
        axes.set_ylabel(f"{quantity.capitalize()} [{shown_unit(unit)}]")
        if sensors:
            legend_above(axes)
    if is_balanced:
        _draw_balance(all_axes[-1], time, history, rate_unit(site))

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
        for leak in _real_leaks(results):
            if leak["onset"] > first:
                axes.axvline(clock(leak["onset"]), color=LEAK, lw=1.2)
    all_axes[-1].set_xlim(clock(first), clock(last))
    _space_dates(all_axes[-1])
    figure.align_ylabels()


def _draw_balance(axes: Any, time: Any, history: pl.DataFrame, unit: SiteUnit) -> None:
    def lost(series: str) -> pl.Series:
        return history.filter(series=series)["value"] / unit.size

    axes.axhline(0, color=MUTED, lw=0.6)
    axes.plot(time, lost("imbalance"), color="#a9c4de", lw=0.8, label="Each block")
    axes.plot(time, lost("mean_imbalance"), color=INK, lw=1.6, label="Running mean")
    axes.plot(time, lost("threshold"), color=LEAK, ls="--", label="Threshold")
    axes.set_ylabel(f"Flow lost [{unit.name}]")
    legend_above(axes)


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
        _space_dates(axes)

    caption = "Each day's friction against its baseline's. A dotted line marks a step."
    return picture(caption, (9.5, 2.4), draw, 2.2 if results.open_leaks else None)


def night_flow_picture(results: SiteResults) -> Picture | None:
    """Draw each night's lowest flow to the customers, with the times in which leaks ran."""
    site, balances = results.site, results.tables.get("balances")
    if balances is None or not balances["night_flow_kg_s"].count():
        return None
    nights = balances.filter(pl.col("day") > pl.col("day").max() - timedelta(_NIGHTS)).sort("day")
    sections = [rows for rows in nights.partition_by("section") if rows["night_flow_kg_s"].count()]
    first, last, unit = nights["day"][0], nights["day"][-1], rate_unit(site)
    leaks = [
        [
            min(at.astimezone(site.zone).date(), last) if at else last
            for at in (k["onset"], k["ended_at"])
        ]
        for k in _real_leaks(results)
    ]

    def draw(figure: Figure) -> None:
        fix_margins(figure, 0.85, 0.45)
        axes = figure.subplots()
        for rows in sections:
            label = f" {rows['section'][0]}" if len(sections) > 1 else "Night flow"
            dot_pt = 5 if len(rows) < 100 else 2
            axes.plot(
                rows["day"], rows["night_flow_kg_s"] / unit.size, ".-", ms=dot_pt, label=label
            )
        for number, (onset, end) in enumerate(span for span in leaks if span[1] >= first):
            named = None if number else "Leak running"
            axes.axvspan(max(onset, first), end, color=LEAK, alpha=0.07, lw=0, label=named)
        axes.set_ylim(min(0, axes.get_ylim()[0]), 1.08 * axes.get_ylim()[1])
        axes.set_ylabel(f"Night flow [{unit.name}]")
        legend_above(axes)
        _space_dates(axes)

    caption = (
        "The lowest hourly flow to the customers between midnight and 06:00. They draw little "
        "then, so a lasting rise points to a leak. A gap is a night without enough readings. "
        "The shading is darker where several leaks ran."
    )
    return picture(caption, (9.5, 2.8), draw, phone_in=2.6) if sections else None


def _real_leaks(results: SiteResults) -> list[Row]:
    """Return the leaks that have an onset, and are neither false alarms nor withdrawn."""
    return [
        leak
        for leak in results.rows("leaks")
        if leak["onset"]
        and leak.get("resolution") != "false-alarm"
        and not leak.get("is_withdrawn")
    ]


def _space_dates(axes: Any) -> None:
    """Leave room between the dates on a phone."""
    if is_for_phone(axes.figure):
        locator = AutoDateLocator(minticks=2, maxticks=5)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
