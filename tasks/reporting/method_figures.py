"""The figure of what each method says of a leak."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from leakflow.tasks.model.pipe_classes import pipe_classes
from leakflow.tasks.reporting.canvas import (
    LEAK,
    SOUND,
    Picture,
    panels_of,
    picture,
)
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.wording.search_area import area_of

_LIKELIEST = 5  # the classifier's classes that are drawn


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
