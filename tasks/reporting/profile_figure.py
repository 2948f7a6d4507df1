"""The modelled head or pressure along a main, over the ground that the main follows."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from leakflow.schemas.places import Chainage
from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.pipe_runs import pipe_elevations
from leakflow.tasks.model.sensors import conversion, fluid_of
from leakflow.tasks.reporting.canvas import (
    INK,
    LEAK,
    SOUND,
    Picture,
    fix_margins,
    legend_above,
    picture,
)
from leakflow.tasks.reporting.results import SiteResults
from leakflow.tasks.wording.site_units import difference_unit

_GROUND, _GROUND_EDGE = "#e6dccb", "#9c8468"
_SAME_PLACE_M = 20.0  # the model gives each pump or valve a short length, and chainage does not
_GROUND_POINTS = 800


def profile_picture(results: SiteResults) -> Picture | None:
    """Draw the head over the ground, and what the leaks take from it. A gas shows its pressure."""
    site, rows = results.site, results.tables.get("head_profile")
    if site.is_district or not results.open_leaks or rows is None or rows.is_empty():
        return None
    has_head, along_m = not rows["head_m"].has_nulls(), rows["distance_m"].to_numpy()
    if has_head:
        name, unit, level = "Head", "m", rows["head_m"].to_numpy()
        dip = level - rows["leak_free_head_m"].to_numpy()
    else:
        name, unit = "Pressure", results.pressure_unit
        scale, offset = conversion(unit, site)
        level = (rows["pressure_pa"].to_numpy() - offset) / scale
        dip = (rows["pressure_pa"] - rows["leak_free_pressure_pa"]).to_numpy() / scale
    chainage, axis = Chainage(site), "Chainage"
    if (start_m := _start_chainage_m(results, rows, chainage)) is not None:
        along_m = along_m + start_m
        ground = _ground(site, chainage, along_m.min(), along_m.max())
    else:
        axis, ground = "Distance from the highest head", []
        if has_head:
            pressure_m = rows["pressure_pa"].to_numpy() / fluid_of(site).per_unit("head")
            ground = [*np.column_stack([along_m, level - pressure_m]).reshape(-1, 2, 2)]
    per_m, length_unit = (1e-3, "km") if np.ptp(along_m) > 20_000 else (1.0, "m")
    along, mark = along_m * per_m, rows["mark"].to_numpy()

    def line(axes: Any, values: Floats, label: str) -> None:
        pieces = (
            np.column_stack([v.reshape(-1, 2), np.nan * v[::2]]).ravel() for v in (along, values)
        )
        axes.plot(*pieces, color=SOUND, lw=1.6, label=label, solid_capstyle="round")
        gauges, leaks = mark == "sensor", mark == "leak"
        axes.plot(along[gauges], values[gauges], "o", color=INK, ms=5, label="Gauge")
        axes.plot(along[leaks], values[leaks], "X", color=LEAK, ms=10, mec="white", label="Leak")

    def draw(figure: Figure) -> None:
        fix_margins(figure, 0.85, 0.5)
        ratios = [2.2, 1] if has_head else [1.3, 1, 1][: 2 + bool(ground)]
        panels = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
        panels[0].margins(y=0.1)
        line(panels[0], level, name)
        line(panels[-1], dip, name)
        if ground:
            _draw_ground(panels[0] if has_head else panels[1], ground, per_m)
        panels[0].set_ylabel("Elevation [m]" if has_head else f"{name} [{unit}]")
        panels[-1].set(xlabel=f"{axis} [{length_unit}]", ylabel=f"Change [{difference_unit(unit)}]")
        panels[0].margins(x=0.02)
        panels[-1].margins(0.02, 0.18)
        panels[-1].xaxis.set_major_formatter("{x:,g}")
        legend_above(panels[0])
        figure.align_ylabels()

    caption = (
        f"The modelled {name.lower()}{', over the ground that the pipes follow' * bool(ground)}. "
        f"At the bottom is the change in {name.lower()} against the same pipes without a leak."
    )
    return picture(caption, (9.5, 4.0), draw, phone_in=4.0)


def _start_chainage_m(results: SiteResults, rows: pl.DataFrame, chainage: Chainage) -> float | None:
    """Return the chainage at which the profile's distances start; None if they run another way.

    They count from the node with the highest head, which after a booster is not the inlet. They
    are chainage if one shift puts every gauge on a node and a leak at its published place.
    """
    gauges_m, marks_m = (rows.filter(mark=m)["distance_m"].to_numpy() for m in ("sensor", "leak"))
    nodes_m = np.array([*chainage.of_node_m.values()])
    leaks = [leak for leak in results.open_leaks if leak["pipe"] in results.site.pipes]
    leaks_m = np.array([chainage.at_m(leak["pipe"], leak["position_m"]) for leak in leaks])
    # Other methods and earlier digs move a published place a little from the modelled one.
    near_m = 0.1 * np.ptp(rows["distance_m"].to_numpy())
    for start_m in np.unique(nodes_m):
        if (
            np.abs(nodes_m[:, None] - start_m - gauges_m).min(axis=0).max() <= _SAME_PLACE_M
            and (np.abs(leaks_m[:, None] - start_m - marks_m) <= near_m).any()
        ):
            return float(start_m)
    return None


def _ground(site: Site, chainage: Chainage, from_m: float, to_m: float) -> list[Floats]:
    """Return [point, (chainage, elevation)] for each pipe within a range of chainage."""
    lines = []
    for name in site.pipes:
        points = pipe_elevations(site, name)
        points = [*points[: -1 : 1 + len(points) // _GROUND_POINTS], points[-1]]
        line = np.array([(chainage.at_m(name, at_m), z_m) for at_m, z_m in points])
        if from_m <= line[:, 0].mean() <= to_m:
            lines.append(line)
    return lines


def _draw_ground(axes: Any, ground: list[Floats], per_m: float) -> None:
    lowest_m = min(line[:, 1].min() for line in ground)
    joined = np.vstack([np.vstack([line, [np.nan, np.nan]]) for line in ground])
    axes.plot(joined[:, 0] * per_m, joined[:, 1], color=_GROUND_EDGE, lw=1, label="Ground")
    floor_m, top_m = axes.get_ylim()
    floor_m = min(floor_m, lowest_m - 0.08 * (top_m - floor_m))
    # Where branches overlap, the highest is filled. The fill steps down just past a branch's end.
    past_ends_m = [min(line[:, 0].max() + 1e-3, np.nanmax(joined[:, 0])) for line in ground]
    along_m = np.union1d(joined[np.isfinite(joined[:, 0]), 0], past_ends_m)
    ordered = (line[line[:, 0].argsort()].T for line in ground)
    highest_m = np.max([np.interp(along_m, x, z, floor_m, floor_m) for x, z in ordered], axis=0)
    axes.fill_between(along_m * per_m, floor_m, highest_m, color=_GROUND, lw=0)
    axes.set(ylim=(floor_m, top_m), ylabel="Elevation [m]")
