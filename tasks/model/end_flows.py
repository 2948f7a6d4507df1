"""Flow residuals at the ends of a network (Delgado-Aguiñaga et al., eq. 18).

An end is a node at which both the flow and the head are known. Its residual is

    r = measured inflow - the inflow that the measured heads would drive through the model.

A leak raises the residuals in a pattern that depends on its pipe. The classifier learns these
patterns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.hydraulics.network import Network, Place, cut_at
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.hydraulics.steady import solve_steady
from leakflow.tasks.model.devices import heads_beside, measured_losses_m
from leakflow.tasks.model.pipeline import PipelineModel

# The sizes of the leaks on which the classifier is trained, as shares of the usual flow. They are
# engineering judgement, and span a decade upwards from about the smallest leak that is detected.
LEARNT_LEAK_SHARES = (0.01, 0.02, 0.05, 0.1)
# At this share of the usual flow, the head loss is only 4% of the usual loss. Below it, the heads
# say little about the flows.
_LEAST_FLOW = 0.2


@dataclass(frozen=True)
class OperatingPoints:
    """The heads at the ends, and the flows at the other nodes, for several cases."""

    ends: Ints
    head_m: Floats  # [case, end]
    draw_m3_s: Floats  # [case, node]; the solver ignores the draws at the ends
    device_loss_m: Floats | None = None  # [case, device], as the gauges show it

    @property
    def inflow_m3_s(self) -> Floats:
        """The metered flow into the network [case, end]."""
        return -self.draw_m3_s[:, self.ends]

    def __getitem__(self, cases: Ints) -> "OperatingPoints":
        loss_m = None if self.device_loss_m is None else self.device_loss_m[cases]
        return OperatingPoints(self.ends, self.head_m[cases], self.draw_m3_s[cases], loss_m)


@dataclass(frozen=True)
class Response:
    """What the network does at each operating point; NaN where the solver failed."""

    inflow_m3_s: Floats  # [case, end]
    leak_m3_s: Floats  # [case, place]
    pressure_m: Floats  # [case, node]; the leaks' places follow the nodes


def end_nodes(model: PipelineModel) -> Ints:
    """Return the nodes at which both flow and head are known."""
    metered = model.sensors.node[model.boundary.measured]
    return np.intersect1d(metered, model.sensors.node[model.heads])


def needed_sensors(model: PipelineModel) -> Bools:
    """Flag the sensors that a residual is made from."""
    needed = np.isin(model.sensors.node, end_nodes(model))
    needed[model.meters] = needed[model.heads[heads_beside(model).ravel()]] = True
    return needed


def throughput_kg_s(model: PipelineModel, values: Floats) -> Floats:
    """Return the flow through the site, for values [block, sensor]."""
    total_kg_s: Floats = np.abs(values[:, model.meters]).sum(axis=1)
    return 0.5 * total_kg_s


def is_flowing(model: PipelineModel, values: Floats, usual_kg_s: float) -> Bools:
    """Flag the blocks with enough flow for a residual."""
    return throughput_kg_s(model, values) > _LEAST_FLOW * usual_kg_s


def boundary_of(model: PipelineModel, values: Floats) -> OperatingPoints:
    """Return the operating points in true values [case, sensor]."""
    ends, heads_m, nodes = end_nodes(model), model.heads_m(values), model.sensors.node[model.heads]
    head_m = np.column_stack([heads_m[:, nodes == end].mean(axis=1) for end in ends])
    return OperatingPoints(ends, head_m, model.draws_m3_s(values), measured_losses_m(model, values))


def respond(
    network: Network,
    boundary: OperatingPoints,
    places: Sequence[Place] = (),
    orifice_m2_5_s: Floats | None = None,
) -> Response:
    """Solve the network at each operating point, with orifices [case, place]."""
    cut = cut_at(replace(network, device_curves=0 * network.device_curves), places)
    orifices = np.zeros((len(boundary.head_m), cut.network.node_count))
    draws = np.zeros_like(orifices)
    draws[:, : network.node_count] = boundary.draw_m3_s
    if orifice_m2_5_s is not None:
        orifices[:, cut.leak_node] = orifice_m2_5_s
    state = solve_steady(
        cut.network,
        boundary.ends,
        boundary.head_m,
        draws,
        orifices,
        device_loss_m=boundary.device_loss_m,
    )
    solved = np.where(state.converged, 1.0, np.nan)[:, None]
    return Response(
        solved * (state.flow_m3_s @ -cut.network.incidence()[:, boundary.ends]),
        solved * state.leak_m3_s[:, cut.leak_node],
        solved * (state.head_m - cut.network.elevation_m),
    )


def residuals_kg_s(
    model: PipelineModel,
    network: Network,
    values: Floats,
    places: Sequence[Place] = (),
    orifice_m2_5_s: Floats | None = None,
) -> Floats:
    """Return the measured less the modelled inflow [case, end].

    The model holds the leaks that are already known, as orifices at `places`.
    """
    boundary = boundary_of(model, values)
    nominal = respond(network, boundary, places, orifice_m2_5_s)
    return model.density_kg_m3 * (boundary.inflow_m3_s - nominal.inflow_m3_s)
