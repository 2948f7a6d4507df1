"""Tabulate the temperature and the batches along the pipes at a checkpoint's latest reading."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from leakflow.schemas.frames import instant
from leakflow.schemas.units import ZERO_CELSIUS_K
from leakflow.tasks.hydraulics.network import Place, cut_at, cut_into_cells
from leakflow.tasks.hydraulics.transport import held_in
from leakflow.tasks.inference.checkpoint import Checkpoint, usable
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.pipeline import PipelineModel

# The number of cells in the published profile. It affects only the resolution of the table.
_STRETCHES = 48
_MOSTLY_GUESSED = 0.5  # a value is published only while it is more measured than guessed


def latest_contents(
    state: Checkpoint, model: PipelineModel, calibration: Calibration
) -> Iterator[dict[str, Any]]:
    """Yield `LineContents` rows. A value is null if no probe measured that fluid as it entered."""
    probes = model.probes[calibration.profile.count[model.probes] > 0]
    seen = {model.sensors.quantity[p] for p in probes if model.sensors.node[p] == model.inlet}
    if not (seen and state.recent and (latest := usable(state, model, calibration)[1])):
        return
    # The cells also end at the site file's nodes, so that each cell lies on one of its pipes.
    even = cut_into_cells(model.network, _STRETCHES)
    breaks = {Place(int(even.parent[i]), round(even.begins[i], 9)) for i in even.piece_after}
    for index, run in enumerate(model.runs):
        breaks |= {Place(index, round(at_m / run.length_m, 9)) for at_m in run.edges_m[1:-1]}
    cells = cut_at(model.network, sorted(breaks))
    products = getattr(model.site.fluid, "products", ())
    held = held_in(model.network, cells, latest.parcels)
    for cell in np.lexsort((cells.begins, cells.parent)).tolist():
        pipe, (kelvin, density, unknown_k, unknown_density) = int(cells.parent[cell]), held[cell]
        middle = Place(pipe, 0.5 * (cells.begins[cell] + cells.ends[cell]))
        (name, middle_m), half_m = model.drawn_position(middle), cells.network.length_m[cell] / 2
        row = {
            "site": model.site.name,
            "time": instant(latest.time_s),
            "pipe": name,
            "from_m": max(round(middle_m - half_m, 3), 0.0),
            "to_m": round(middle_m + half_m, 3),
        }
        if "temperature" in seen and unknown_k < _MOSTLY_GUESSED:
            row["temperature_c"] = kelvin - ZERO_CELSIUS_K
        if "density" in seen and unknown_density < _MOSTLY_GUESSED:
            apart = {one.name: abs(one.density_kg_m3 - density) for one in products}
            row |= {
                "density_kg_m3": density,
                "product": min(apart, key=apart.__getitem__, default=None),
            }
        yield row
