"""A site that is one plain line, with a meter at each end."""

import numpy as np

from leakflow.tasks.hydraulics.lienard import section_flows
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.pipeline import Line, PipelineModel


def route(model: PipelineModel) -> Line:
    """Return the line of a site that is known to be one."""
    line = model.line
    assert line is not None
    return line


def distance_along_m(model: PipelineModel, place: Place) -> float:
    """Return how far a place on a plain line is from the inlet."""
    line = route(model)
    step, lengths_m = list(line.path).index(place.pipe), model.network.length_m[line.path]
    share = place.fraction if line.direction[step] > 0 else 1 - place.fraction
    return float(lengths_m[:step].sum() + share * lengths_m[step])


def place_along(model: PipelineModel, distance_m: float) -> Place:
    """Return the place on a plain line at this distance from the inlet, or the nearer end."""
    line = route(model)
    lengths_m = model.network.length_m[line.path]
    step = int(np.searchsorted(np.cumsum(lengths_m)[:-1], distance_m))
    share = float(np.clip((distance_m - lengths_m[:step].sum()) / lengths_m[step], 0, 1))
    return Place(int(line.path[step]), share if line.direction[step] > 0 else 1 - share)


def model_flows_m3_s(model: PipelineModel, line: Line, time_s: Floats, readings: Floats) -> Floats:
    """Return the flows [block, point] of the Liénard model of the line.

    The outlet's flow comes first, as in eq. 19 of the flow-only paper.
    """
    draws, step_s = model.draws_m3_s(readings), np.diff(time_s, prepend=time_s[0] - 1.0)
    inflow, outflow = -draws[:, line.inlet], draws[:, line.outlet]
    return section_flows(model.network, line.path, step_s, inflow, outflow)[:, ::-1]
