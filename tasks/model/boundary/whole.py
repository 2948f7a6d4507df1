"""All the boundary flows of a site, and the questions that other code asks of them together."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.boundary.customers import Customers
from leakflow.tasks.model.boundary.flow import (
    CERTAIN_SD,
    BoundaryFlow,
    ErrorStates,
    SensorPriors,
    SensorScales,
)
from leakflow.tasks.model.boundary.meter import Meter
from leakflow.tasks.model.boundary.tank import Tank
from leakflow.tasks.model.sensors import SensorRow, Sensors

KINDS: tuple[type[BoundaryFlow], ...] = (Meter, Tank, Customers)


@dataclass(frozen=True)
class Boundary:
    """The flows by which fluid enters and leaves. Iterate over it to get each `BoundaryFlow`.

    Arrays of indices are rows of the sensor table. "By flow" means in the order of `sensors`.
    """

    flows: tuple[BoundaryFlow, ...]
    is_open: Bools  # by node: whether fluid is free to leave there, so that no pressure is trapped
    source: Ints  # by sensor: the instrument from which its value is derived

    def __iter__(self) -> Iterator[BoundaryFlow]:
        return iter(self.flows)

    @cached_property
    def sensors(self) -> Ints:
        """Every flow."""
        return _rows(self)

    @cached_property
    def inward(self) -> Floats:
        """By flow: +1 if a positive value enters the pipes, -1 if it leaves them."""
        return np.array([flow.inward for flow in self], float)

    @cached_property
    def metered(self) -> Ints:
        """The flows that a flow meter reads."""
        return _rows(flow for flow in self if flow.is_metered)

    @cached_property
    def unmetered(self) -> Ints:
        """The flows without a meter of their own."""
        return _rows(flow for flow in self if not flow.is_metered)

    @cached_property
    def measured(self) -> Ints:
        """The flows that come from readings, whether of a meter or of another instrument."""
        return _rows(flow for flow in self if flow.is_measured)

    @cached_property
    def unmeasured(self) -> Ints:
        """The flows that are only forecast."""
        return _rows(flow for flow in self if not flow.is_measured)

    @cached_property
    def derived(self) -> Ints:
        """The flows that are computed from the readings of an instrument other than a meter."""
        return np.intersect1d(self.measured, self.unmetered)

    @cached_property
    def level_gauges(self) -> Ints:
        """The gauges from which a flow is derived. Each shows a free surface."""
        return self.source[self.derived]

    @cached_property
    def shifts(self) -> Ints:
        """The rows that move flow between nodes without changing the balance."""
        return np.array([shift for flow in self for shift in flow.shifts], np.int64)

    @property
    def is_fully_metered(self) -> bool:
        """Whether a flow meter reads every flow."""
        return not len(self.unmetered)

    @property
    def is_fully_measured(self) -> bool:
        """Whether readings give every flow. Otherwise the flows in the pipes are partly a guess."""
        return not len(self.unmeasured)

    @property
    def has_storage(self) -> bool:
        """Whether fluid can be stored, so that inflow and outflow need not move together."""
        return any(flow.is_storage for flow in self)

    @property
    def resolving_blocks(self) -> int:
        """The number of blocks that are needed to tell the net inflow from its noise."""
        return max((flow.resolving_blocks for flow in self), default=1)

    @cached_property
    def draw_shares(self) -> Floats:
        """[row, node]: what 1 kg/s takes from each node, for `sensors` and then for `shifts`."""
        nodes = len(self.is_open)
        shares = {row: own for flow in self for row, own in flow.draw_shares(nodes).items()}
        return np.reshape([shares[row] for row in (*self.sensors, *self.shifts)], (-1, nodes))

    def net_inflow_kg_s(self, values: Floats) -> Floats:
        """Return what enters less what leaves, for values [case, sensor]."""
        return values[:, self.sensors] @ self.inward

    def shows_flow(self, values: Floats, above_kg_s: float) -> Bools:
        """Flag the cases in which a flow that one block can resolve exceeds this rate."""
        clear = _rows(flow for flow in self if flow.resolving_blocks == 1)
        return np.asarray((np.abs(values[:, clear]) > above_kg_s).any(axis=1))

    def closing_weights(self, variance: Floats) -> Floats:
        """Return, by flow, the weights in which to remove an imbalance from the flows.

        Meters share it in proportion to their `variance`, which is by sensor. Storage takes all
        of it, because storage is the noisiest flow and absorbs any error of a forecast. Without
        storage, the inflows take it, which leaves a forecast free of the meters' noise.
        """
        if self.has_storage:
            return np.array([flow.is_storage for flow in self], float)
        if not self.is_fully_measured and (self.inward > 0).any():
            return np.asarray(variance[self.sensors] * (self.inward > 0))
        return variance[self.sensors]

    def closed_by_unmetered(self, values: Floats, lost_kg_s: Floats) -> Floats:
        """Return values [case, sensor] in which the unmetered flows close the balance.

        The balance gives these flows far better than their own values do. Storage goes first.
        """
        closing = [flow for flow in self if flow.is_storage or not self.has_storage]
        closing = [flow for flow in closing if not flow.is_metered]
        closed, left_kg_s = values.copy(), self.net_inflow_kg_s(values) - lost_kg_s
        for flow in closing:
            closed[:, flow.sensor] -= flow.inward * left_kg_s / len(closing)
        return closed

    def adjust_priors(self, priors: SensorPriors, scales: SensorScales) -> None:
        """Write the priors of the flows' gains and zeros."""
        for flow in self:
            flow.adjust_priors(priors, scales)
        if not self.is_fully_measured:
            # A fit would shrink free gains to make the forecast's scatter look small. The gains
            # are learnt with the forecast instead: see `Forecast`.
            priors.gain[self.sensors] = CERTAIN_SD
            priors.zero[self.measured] = CERTAIN_SD * scales.level[self.measured]

    def edge_errors(
        self, start_s: Floats, end_s: Floats, scales: SensorScales
    ) -> list[ErrorStates]:
        """Return the errors that arise at the edges of these blocks, whatever the flows."""
        return [states for flow in self for states in flow.edge_errors(start_s, end_s, scales)]

    def flow_errors(self, values: Floats) -> list[ErrorStates]:
        """Return the lasting errors that depend on the values [block, sensor]."""
        return [states for flow in self for states in flow.flow_errors(values[:, flow.sensor])]

    def pattern_terms(self, time_s: Floats) -> Floats:
        """Return [block, term]: the outflow [kg/s] that each unknown of the forecasts adds."""
        terms = [-flow.inward * flow.pattern_terms(time_s) for flow in self]
        return np.hstack([np.empty((len(time_s), 0)), *terms])

    def unmeasured_kg_s(self, scales: SensorScales) -> float:
        """Return the usual size of all the flows that are only forecast."""
        return float(scales.level[self.unmeasured].sum())

    def hidden_kg_s(self, scales: SensorScales, block_s: float, sigmas: float) -> float:
        """Return how much flow the unmetered flows can hide or feign in one block."""
        return sum(flow.hidden_kg_s(scales, block_s, sigmas) for flow in self)

    def hidden_kg(self, scales: SensorScales) -> float:
        """Return the mass that a leak can lose before its onset stands out from the flows."""
        return sum(flow.hidden_kg(scales) for flow in self)


def boundary_rows(site: Site) -> list[SensorRow]:
    """Return the rows that the flows without a meter add to the sensor table."""
    return [row for kind in KINDS for row in kind.sensor_rows(site)]


def find_boundary(site: Site, sensors: Sensors, network: Network, density_kg_m3: float) -> Boundary:
    """Return the boundary of a site whose sensor table holds its `boundary_rows`."""
    flows = [flow for kind in KINDS for flow in kind.find(site, sensors, network, density_kg_m3)]
    is_open = np.any([kind.open_nodes(site) for kind in KINDS], axis=0)
    return Boundary(tuple(flows), is_open, sensors.source)


def _rows(flows: Iterable[BoundaryFlow]) -> Ints:
    return np.array([flow.sensor for flow in flows], np.int64)
