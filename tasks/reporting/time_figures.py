"""Flows, pressures and the imbalance over the latest days."""

from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from leakflow.schemas.site import Site
from leakflow.tasks.detection.balance import threshold_share
from leakflow.tasks.reporting.canvas import FAULT, INK, LEAK, MUTED, Picture, legend_above, picture
from leakflow.tasks.reporting.results import SiteResults

_POINTS = 500
_NAMED_SERIES = 8
_MEAN_BLOCKS = 72


def history_picture(results: SiteResults) -> Picture | None:
    """Draw the readings and the imbalance, with onsets, faults and unassessed time marked."""
    if results.calibration is None or results.evidence is None or len(results.evidence) < 2:
        return None
    hours = _MEAN_BLOCKS * results.calibration.block_s / 3600
    span = f"{hours:.3g} h" if hours >= 1 else f"{3600 * hours:.0f} s"
    caption = (
        f"Readings, and the flow lost by the calibrated balance, in {results.site.timezone} time. "
        f"The dashed line is about where its mean over {span} raises an alarm. "
        "Grey time was not assessed; amber marks a sensor fault, and a red line a leak's onset."
    )
    panels = 3 if results.model.gauges.stop > results.model.gauges.start else 2
    return picture(caption, (9.5, 0.4 + 1.8 * panels), partial(_draw, results, panels))


def _local(times: pl.Series, site: Site) -> Any:
    return times.dt.convert_time_zone(site.timezone).dt.replace_time_zone(None).to_numpy()


def _thinned(frame: pl.DataFrame, every: timedelta) -> pl.DataFrame:
    """Return means over even steps; a step without rows is null, which breaks the line."""
    means = frame.sort("time").group_by_dynamic("time", every=every).agg(pl.exclude("time").mean())
    return means.upsample("time", every=every)


def _draw(results: SiteResults, panels: int, figure: Figure) -> None:
    site, evidence, blocks, calibration = (
        results.site,
        results.evidence,
        results.blocks,
        results.calibration,
    )
    assert evidence is not None
    assert blocks is not None
    assert calibration is not None
    block = timedelta(seconds=calibration.block_s)
    first, last = evidence["time"][0], evidence["time"][-1] + block
    every = block * max(1, (last - first) // (block * _POINTS))
    *upper, lower = all_axes = figure.subplots(
        panels, sharex=True, height_ratios=[1] * (panels - 1) + [1.3]
    )
    for axes, is_meter in zip(upper, (True, False), strict=False):
        names = [name for name, sensor in site.sensors.items() if sensor.is_meter == is_meter]
        scale, offset = site.conversion(names[0])
        for name in names:
            series = _thinned(blocks.filter(sensor=name).select("time", "mean"), every)
            axes.plot(
                _local(series["time"], site),
                (series["mean"].to_numpy() - offset) / scale,
                label=f" {name}",
            )
        axes.set_ylabel(f"{'Flow' if is_meter else 'Pressure'} [{site.sensors[names[0]].unit}]")
        if len(names) <= _NAMED_SERIES:
            legend_above(axes)

    meter = next(name for name, sensor in site.sensors.items() if sensor.is_meter)
    scale, lost = site.conversion(meter).scale, pl.when("assessed").then("imbalance_kg_s")
    series = evidence.select(
        "time",
        lost=lost / scale,
        mean=pl.when("assessed").then(
            lost.rolling_mean(_MEAN_BLOCKS, min_samples=_MEAN_BLOCKS // 3)
        )
        / scale,
        limit=pl.when("assessed")
        .then("detectable_kg_s")
        .rolling_median(_MEAN_BLOCKS, min_samples=_MEAN_BLOCKS // 3)
        / scale
        * threshold_share(results.model, calibration),
        assessed=pl.col("assessed").cast(pl.Float64),
    )
    series = _thinned(series, every)
    time = _local(series["time"], site)
    lower.axhline(0, color=MUTED, lw=0.6)
    lower.plot(time, series["lost"], color="#a9c4de", lw=0.8, label="Each block")
    lower.plot(time, series["mean"], color=INK, lw=1.6, label="Running mean")
    lower.plot(time, series["limit"], color=LEAK, ls="--", label="Threshold")
    lower.set_ylabel(f"Flow lost [{site.sensors[meter].unit}]")
    legend_above(lower)

    def clock(moment: datetime) -> Any:
        return np.datetime64(
            min(max(moment, first), last).astimezone(site.zone).replace(tzinfo=None)
        )

    unassessed = series["assessed"].fill_null(0).to_numpy() < 0.5
    for axes in all_axes:
        axes.fill_between(
            time,
            0,
            1,
            where=unassessed,
            transform=axes.get_xaxis_transform(),
            color="#8894a0",
            alpha=0.25,
            lw=0,
            step="mid",
        )
        for fault in results.rows("sensor_faults"):
            if (fault["end"] or last) > first:
                axes.axvspan(
                    clock(fault["start"]),
                    clock(fault["end"] or last),
                    color=FAULT,
                    alpha=0.13,
                    lw=0,
                )
        for leak in results.rows("leaks"):
            if leak["onset"] and leak["onset"] > first:
                axes.axvline(clock(leak["onset"]), color=LEAK, lw=1.2)
    lower.set_xlim(clock(first), clock(last))
    figure.align_ylabels()
