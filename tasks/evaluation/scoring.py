"""An estimate against the truth."""

from typing import Any

import numpy as np

from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.hydraulics.network import Network, Place, distances_m
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.localization.leaks import LeakEstimate
from leakflow.tasks.localization.locator import MethodEstimate


def position_error_m(network: Network, inlet: int, true: Place, found: Place) -> float:
    """Return the distance along the pipes; positive if `found` lies farther from the inlet."""
    from_true_m, length_m = distances_m(network, true), network.length_m[found.pipe]
    routes_m = [
        from_true_m[network.start[found.pipe]] + found.fraction * length_m,
        from_true_m[network.end[found.pipe]] + (1 - found.fraction) * length_m,
    ]
    if found.pipe == true.pipe:
        routes_m.append(abs(found.fraction - true.fraction) * length_m)
    return float(
        np.copysign(min(routes_m), distances_m(network, found)[inlet] - from_true_m[inlet])
    )


def score(
    estimate: MethodEstimate,
    finding: LeakEstimate,
    model: PipelineModel,
    true: Place,
    flow_kg_s: Floats,
) -> dict[str, Any]:
    """Return an `EvaluationEstimates` row's figures, given the leak's true flow while it ran."""
    place, is_fit = estimate.place, estimate.method == "fit"
    row: dict[str, Any] = {"method": estimate.method, "note": estimate.note}
    if (pipe := place.pipe if place else estimate.pipe) is not None:
        row |= {"pipe": model.pipe_name(pipe), "right_pipe": pipe == true.pipe}
    if place:
        inlet = int(model.sensor_node[np.argmax(model.meter_sign)])
        row["position_m"] = model.position_m(place)
        row["position_error_m"] = position_error_m(model.network, inlet, true, place)
    if estimate.rate_kg_s is not None:
        # The flow follows the pressure, and `fit` reports the latter half of a leak's time.
        true_kg_s = float(flow_kg_s[len(flow_kg_s) // 2 if is_fit else 0 :].mean())
        row["rate_kg_s"] = estimate.rate_kg_s
        row["size_error_kg_s"] = estimate.rate_kg_s - true_kg_s
        row["size_error_share"] = estimate.rate_kg_s / true_kg_s - 1 if true_kg_s else None
    if is_fit and (placement := finding.placement):
        is_inside = placement.low_m <= model.position_m(true) <= placement.high_m
        row["covered"] = placement.place.pipe == true.pipe and is_inside
    return row
