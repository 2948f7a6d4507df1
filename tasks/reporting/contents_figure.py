"""Where the batches are, and the temperature along the pipes."""

import numpy as np
from matplotlib.figure import Figure

from leakflow.schemas.places import Chainage
from leakflow.tasks.reporting.canvas import (
    INK,
    SERIES,
    Picture,
    fix_margins,
    legend_above,
    panels_of,
    picture,
)
from leakflow.tasks.reporting.results import SiteResults
from leakflow.tasks.wording.results import local_time


def contents_picture(results: SiteResults) -> Picture | None:
    """Draw the latest modelled contents by distance from the inlet."""
    site = results.site
    rows = [row for row in results.rows("contents") if row["pipe"] in site.pipes]
    panels = {"temperature_c": "Temperature [°C]", "density_kg_m3": "Density at 15 °C [kg/m3]"}
    if not (panels := {k: v for k, v in panels.items() if any(r[k] is not None for r in rows)}):
        return None
    node_m = Chainage(site).of_node_m
    spans_km = np.empty((len(rows), 2))
    for span, row in zip(spans_km, rows, strict=True):
        pipe = site.pipes[row["pipe"]]
        ends_m = node_m[pipe.from_node], node_m[pipe.to_node]
        span[:] = np.interp([row["from_m"], row["to_m"]], [0, pipe.length_m], ends_m) / 1e3

    def draw(figure: Figure) -> None:
        fix_margins(figure, 0.85, 0.5)
        figure.subplots_adjust(wspace=0.2, hspace=0.55)
        for axes, (column, label) in zip(
            panels_of(figure, len(panels)), panels.items(), strict=True
        ):
            value = np.array([row[column] for row in rows], float)
            products = [row["product"] if column == "density_kg_m3" else None for row in rows]
            for number, product in enumerate(dict.fromkeys(products)):
                own = np.array([other == product for other in products])
                colour = SERIES[number % len(SERIES)] if product else INK
                name = product and f" {product}"
                axes.hlines(value[own], *spans_km[own].T, color=colour, lw=3, label=name)
            axes.set(xlabel="Chainage [km]", ylabel=label)
            if any(products):
                legend_above(axes)

    caption = f"What the pipes held at {local_time(rows[0]['time'], site)}, as modelled."
    return picture(caption, (9.5, 2.8), draw, phone_in=0.4 + 2.2 * len(panels))
