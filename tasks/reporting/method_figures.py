"""What the methods say of a leak; and figures for valve tests, training and evaluation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from leakflow.schemas.site import Site
from leakflow.tasks.model.pipe_classes import pipe_classes
from leakflow.tasks.reporting.canvas import (
    INK,
    LEAK,
    MUTED,
    SOUND,
    Picture,
    legend_above,
    panels_of,
    picture,
)
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.wording.search_area import area_of

_LIKELIEST = 5
_SIGNAL_POINTS = 1200


def methods_picture(results: SiteResults, leak: Row) -> Picture | None:
    """Draw the methods' positions side by side, the EKF's track and the classifier's odds."""
    site, leak_id = results.site, leak["leak_id"]
    if leak["pipe"] not in site.pipes or site.is_district:
        return None
    model = results.run_model
    run = model.runs[model.run_of_pipe[leak["pipe"]]]
    on_run = {
        row["method"]: row
        for row in results.rows("estimates", leak_id=leak_id)
        if row["position_m"] is not None and row["pipe"] in run.pipes
    }
    if len(on_run) < 2:
        return None
    edges_m = [
        run.distance_m(part["pipe"], part[edge])
        for part in area_of(leak, site, results.tables.get("search_areas"))
        for edge in ("from_m", "to_m")
        if part["pipe"] in run.pipes
    ]
    band_m = min(edges_m), max(edges_m)

    def series(method: str, name: str) -> Any:
        rows = results.rows("estimate_details", leak_id=leak_id, method=method, series=name)
        return np.array([row["value"] for row in rows], float)

    def side_by_side(axes: Any) -> None:
        axes.axvspan(*band_m, color=LEAK, alpha=0.13, lw=0)
        axes.scatter(
            [run.distance_m(row["pipe"], row["position_m"]) for row in on_run.values()],
            [*on_run],
            c=[LEAK] + [SOUND] * (len(on_run) - 1),
            zorder=3,
        )
        axes.margins(0.25, 0.25)
        axes.invert_yaxis()
        axes.locator_params(axis="x", nbins=5)
        axes.set(xlabel=f"Metres from {run.nodes[0]}", title="Each method")

    def track(axes: Any) -> None:
        hours = (series("ekf", "time_s") - leak["onset"].timestamp()) / 3600
        per_hour, unit = (1, "Hours") if hours[-1] > 1 else (3600, "Seconds")
        track_m = series("ekf", "position_m")  # from the `from` node of the EKF's own pipe
        if "ekf" in on_run:
            track_m = [run.distance_m(on_run["ekf"]["pipe"], at_m) for at_m in track_m]
            axes.axhspan(*band_m, color=LEAK, alpha=0.13, lw=0)
        axes.plot(hours * per_hour, track_m)
        axes.set(xlabel=f"{unit} after the onset", ylabel="Position [m]", title="The EKF's track")

    def odds(axes: Any) -> None:
        by_pipe = dict(zip(site.pipes, series("knn", "probability"), strict=True))
        classes = pipe_classes(model)
        shares = np.array([sum(by_pipe[pipe] for pipe in one.pipes) for one in classes])
        likeliest = np.argsort(-shares, kind="stable")[:_LIKELIEST][::-1]
        axes.barh([classes[index].span for index in likeliest], shares[likeliest], height=0.6)
        axes.set(xlim=(0, 1), xlabel="Probability", title="The classifier's pipe")
        axes.xaxis.set_major_formatter(PercentFormatter(1))

    panels = [side_by_side]
    panels += [track] * bool(len(series("ekf", "time_s")))
    panels += [odds] * (len(series("knn", "probability")) == len(site.pipes))

    def draw(figure: Figure) -> None:
        for panel, axes in zip(panels, panels_of(figure, len(panels)), strict=True):
            panel(axes)

    caption = "The shaded band is the search area on this stretch of pipe."
    return picture(caption, (9.5, 2.3), draw, phone_in=1.9 * len(panels))


def signal_picture(signals: pl.DataFrame) -> Picture:
    """Draw a valve test's measured and fitted leak signal."""
    by_sensor = signals.partition_by("sensor")[:4]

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
        "The leak signal: the trace less the leak-free one.",
        (9.5, 0.8 + 1.9 * len(by_sensor)),
        draw,
        phone_in=0.8 + 1.6 * len(by_sensor),
    )


def confusion_picture(cells: Sequence[Row], pipes: Sequence[str], noun: str) -> Picture:
    """Draw the confusion matrix. `noun` says what a class is: a pipe, or a group of pipes."""
    shares, index = np.zeros((len(pipes), len(pipes))), {name: i for i, name in enumerate(pipes)}
    for cell in cells:
        if cell["pipe"] in index and cell["predicted"] in index:
            shares[index[cell["pipe"]], index[cell["predicted"]]] = cell["share"]

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        axes.grid(False)
        axes.set(xlabel="Named by the classifier", ylabel=f"Leaking {noun}")
        if len(pipes) <= 25:
            axes.set_xticks(range(len(pipes)), pipes)
            axes.set_yticks(range(len(pipes)), pipes)
            for row, column in np.argwhere(shares >= 0.005):
                colour = "white" if shares[row, column] > 0.5 else INK
                axes.text(
                    column,
                    row,
                    f"{100 * shares[row, column]:.0f}",
                    ha="center",
                    va="center",
                    color=colour,
                )

    caption = (
        f"Each row is one {noun}'s simulated test leaks, which training did not use. The cells "
        f"give the percentage of them for which the classifier named each {noun}."
    )
    return picture(caption, (9.5, min(2.2 + 0.35 * len(pipes), 8)), draw)


def detection_picture(methods: pl.DataFrame) -> Picture:
    """Draw how often leaks were found, and how far off they were placed, against their size."""
    by_size = (
        methods.drop_nulls(["leak_share", "noise_scale"])
        .filter(pl.col("leak_share") > 0)
        .sort("leak_share")
    )
    sizes = 100 * by_size["leak_share"].unique().sort().to_numpy()

    def draw(figure: Figure) -> None:
        found, missed = figure.subplots(1, 2)
        for rows in (
            by_size.filter(method="fit")
            .sort("noise_scale", maintain_order=True)
            .partition_by("noise_scale")
        ):
            found.plot(
                100 * rows["leak_share"],
                rows["detection_rate"],
                "o-",
                label=f"{rows['noise_scale'][0]:g} x noise",
            )
        least = by_size.filter(pl.col("noise_scale") == pl.col("noise_scale").min())
        for rows in least.drop_nulls("median_miss_m").partition_by("method"):
            missed.plot(
                100 * rows["leak_share"], rows["median_miss_m"], "o-", label=rows["method"][0]
            )
        found.set(ylabel="Leaks found", ylim=(-0.03, 1.03))
        found.yaxis.set_major_formatter(PercentFormatter(1))
        missed.set(ylabel="Median miss [m]", ylim=(0, None))
        for axes in (found, missed):
            axes.set(xscale="log", xlabel="Leak [% of the inflow]")
            axes.set_xticks(sizes, [f"{size:g}" for size in sizes], color=MUTED)
            axes.xaxis.set_minor_locator(NullLocator())
            if axes.lines:
                legend_above(axes)

    return picture(
        "Detection and position against the leak's size; position at the lowest noise.",
        (9.5, 3),
        draw,
    )


def replay_picture(trials: pl.DataFrame, site: Site) -> Picture:
    """Draw each added leak at its onset: how soon it was found, and how far off it was placed."""
    days = (trials["onset"] - trials["onset"].min()).dt.total_seconds() / 86_400
    by_size = trials.with_columns(day=days).sort("leak_share").partition_by("leak_share")

    def draw(figure: Figure) -> None:
        delay, miss = figure.subplots(1, 2)
        for rows in by_size:
            label, lost = f"{100 * rows['leak_share'][0]:g}%", rows.filter(detected=False)["day"]
            [dots] = delay.plot(rows["day"], rows["delay_s"] / 3600, ".", label=label)
            top = {"transform": delay.get_xaxis_transform(), "clip_on": False}
            delay.plot(lost, [1.0] * len(lost), "x", color=dots.get_color(), **top)
            miss.plot(rows["day"], rows["position_error_m"], ".", color=dots.get_color())
        start = trials["onset"].sort()[0].astimezone(site.zone)
        for axes, name in ((delay, "Delay [h]"), (miss, "Position error [m]")):
            axes.set(xlabel=f"Onset [days from {start:%Y-%m-%d %H:%M}]", ylabel=name)
        legend_above(delay)

    return picture(
        "Each added leak, by its share of the inflow. A cross was missed.", (9.5, 3), draw
    )
