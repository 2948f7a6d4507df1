"""Compare an estimate with the true leak."""

from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.scenario import Leak
from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import Network, Place, distances_m
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.distances import distance_between_m
from leakflow.tasks.model.pipeline import build_model


def position_error_m(network: Network, inlet: int, true: Place, found: Place) -> float:
    """Return the distance along the pipes; positive if `found` lies farther from the inlet."""
    farther_m = distances_m(network, found)[inlet] - distances_m(network, true)[inlet]
    return float(np.copysign(distance_between_m(network, true, found), farther_m))


def holds(search_area: pl.DataFrame, pipe: str, position_m: float) -> bool:
    """Whether one leak's rows of `search_areas` hold a place."""
    return bool(len(search_area.filter(pl.lit(position_m).is_between("from_m", "to_m"), pipe=pipe)))


def score(
    estimate: dict[str, Any],
    search_area: pl.DataFrame,
    site: Site,
    leak: Leak,
    flow_kg_s: Floats,
) -> dict[str, Any]:
    """Return a row of `estimates` as one of `EvaluationEstimates`, given the truth."""
    row, is_fit = dict(estimate), estimate["method"] == "fit"
    if row["pipe"] is not None:
        row["right_pipe"] = row["pipe"] == leak.pipe
    if row["position_m"] is not None:
        model = build_model(site)
        true = model.place_at(leak.pipe, leak.position_m)
        found = model.place_at(row["pipe"], row["position_m"])
        row["position_error_m"] = position_error_m(model.network, model.inlet, true, found)
        if is_fit:
            row["covered"] = holds(search_area, leak.pipe, leak.position_m)
    if row["rate_kg_s"] is not None:
        # The flow follows the pressure, and `fit` reports the latter half of a leak's time.
        true_kg_s = float(flow_kg_s[len(flow_kg_s) // 2 if is_fit else 0 :].mean())
        row["size_error_kg_s"] = row["rate_kg_s"] - true_kg_s
        row["size_error_share"] = row["rate_kg_s"] / true_kg_s - 1 if true_kg_s else None
    return row
