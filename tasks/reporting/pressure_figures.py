"""Figures of pressures: a trapped pressure against its drift, a leak's fronts, a valve test."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from leakflow.schemas.calendar import wall_times
from leakflow.tasks.model.sensors import conversion
from leakflow.tasks.reporting.canvas import (
    INK,
    LEAK,
    MUTED,
    Picture,
    fix_margins,
    legend_above,
    panels_of,
    picture,
)
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.wording.site_units import difference_unit

_MOST_SPELLS = _MOST_SENSORS = 4  # each takes a panel
_SIGNAL_POINTS = 1200


def shut_in_picture(results: SiteResults) -> Picture | None:
    """Draw the latest shut-in spells, and those in which a leak last opened."""
    if (table := results.tables.get("shut_in")) is None or table.is_empty():
        return None
    site, unit = results.site, results.pressure_unit
    spells, (scale, offset) = table.partition_by("spell")[-_MOST_SPELLS:], conversion(unit, site)

    def draw(figure: Figure) -> None:
        fix_margins(figure, 0.85, 0.45)
        figure.subplots_adjust(hspace=0.45)
        for axes, spell in zip(
            figure.subplots(len(spells), squeeze=False)[:, 0], spells, strict=True
        ):
            time = wall_times(spell["time"], site.zone).to_numpy()
            read, due = (
                (spell[name].to_numpy() - offset) / scale for name in ("pressure_pa", "expected_pa")
            )
            axes.plot(time, due, color=MUTED, ls="--", label="Expected drift")
            axes.plot(time, read, color=INK, label=f"Measured {spell['zone'][0] or ''}")
            axes.fill_between(time, np.minimum(read, due), due, color=LEAK, alpha=0.12, lw=0)
            axes.set_ylabel(f"Pressure [{unit}]")
            legend_above(axes)

    caption = (
        f"The gauges' mean while shut in, in {site.timezone} time. The dashed line is the drift "
        "that temperature gives. A pressure below it shows lost fluid, and one above it a top-up."
    )
    height_in = 0.6 + 2.2 * len(spells)
    return picture(caption, (9.5, height_in), draw, phone_in=height_in)


def fronts_picture(results: SiteResults, leak: Row) -> Picture | None:
    """Draw each gauge's front as it arrived, and all of them aligned."""
    if (details := results.tables.get("estimate_details")) is None:
        return None
    own = (
        details.filter(leak_id=leak["leak_id"], method="wave")
        .group_by("series")
        .agg(pl.col("value"))
    )
    if not (series := {name: np.array(values) for name, values in own.iter_rows()}):
        return None
    gauges = sorted(name.partition(":")[2] for name in series if name.startswith("arrival_s:"))
    scale = conversion(results.pressure_unit, results.site)[0]
    unit = difference_unit(results.pressure_unit)

    def draw(figure: Figure) -> None:
        fix_margins(figure, 0.85, 0.5)
        arrived, aligned = panels_of(figure, 2, sharey=True)
        figure.subplots_adjust(hspace=0.4)
        for gauge in gauges:
            time_s, change = series[f"trace_s:{gauge}"], series[f"trace_pa:{gauge}"] / scale
            arrived.plot(time_s + series[f"arrival_s:{gauge}"], change, label=f" {gauge}")
            aligned.plot(time_s, change)
        aligned.axvline(0, color=MUTED, lw=0.6)
        arrived.set(xlabel="Time since the leak opened [s]", ylabel=f"Change of pressure [{unit}]")
        aligned.set(xlabel="Time from each front [s]")
        legend_above(arrived)

    caption = (
        "The leak's fronts as they reached the gauges, and aligned by the times found for them."
    )
    return picture(caption, (9.5, 2.8), draw, phone_in=4.8)


def signal_picture(signals: pl.DataFrame) -> Picture:
    """Draw a valve test's measured and fitted leak signal."""
    by_sensor = signals.partition_by("sensor")[:_MOST_SENSORS]

    def draw(figure: Figure) -> None:
        panels = figure.subplots(len(by_sensor), sharex=True, squeeze=False)[:, 0]
        for axes, rows in zip(panels, by_sensor, strict=True):
            rows = rows.gather_every(1 + len(rows) // _SIGNAL_POINTS)
            axes.plot(rows["time_s"], rows["measured_m"], color="#a9c4de", lw=2.6, label="Measured")
            axes.plot(rows["time_s"], rows["fitted_m"], color=INK, lw=1, label="Fitted")
            axes.set_ylabel(f"{rows['sensor'][0]} [m]")
        legend_above(panels[0])
        panels[-1].set_xlabel("Time [s]")

    return picture(
        "The leak signal, which is the measured trace less the trace that a sound network gives.",
        (9.5, 0.8 + 1.9 * len(by_sensor)),
        draw,
        phone_in=0.8 + 1.6 * len(by_sensor),
    )
