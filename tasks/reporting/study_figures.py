"""The figures of the pages on a site's classifier and on its evaluation."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from leakflow.schemas.site import Site
from leakflow.schemas.units import DAY_S
from leakflow.tasks.reporting.canvas import (
    INK,
    MUTED,
    Picture,
    legend_above,
    picture,
)
from leakflow.tasks.reporting.results import Row

_NAMED_CLASSES = 25  # a larger confusion matrix has no room for names and numbers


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
        if len(pipes) <= _NAMED_CLASSES:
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
        "Left: the share of the simulated leaks that were found, by their size. Right: how far "
        "from the true place each method typically put them, at the lowest level of noise.",
        (9.5, 3),
        draw,
    )


def replay_picture(trials: pl.DataFrame, site: Site) -> Picture:
    """Draw each added leak at its onset: how soon it was found, and how far off it was placed."""
    days = (trials["onset"] - trials["onset"].min()).dt.total_seconds() / DAY_S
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
        "Each dot is one added leak, coloured by its share of the inflow. A cross at the top marks "
        "a leak that was missed.",
        (9.5, 3),
        draw,
    )
