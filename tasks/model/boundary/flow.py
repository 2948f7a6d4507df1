"""What every kind of boundary flow must answer.

To add a kind, subclass `BoundaryFlow` in a new file of this package and list the class in
`whole.KINDS`. The defaults describe a flow that is read directly and has no errors of its own
beyond white noise and drift.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.sensors import SensorRow, Sensors

# A prior this narrow holds a parameter at zero, and still leaves the matrices invertible.
CERTAIN_SD = 1e-5
# The least noise that is believed, as a share of the usual reading. It keeps the weights finite
# for readings without noise. A converter of 14 bits rounds by about this much (2^-14 / sqrt(12)).
LEAST_NOISE = 2e-5
# The drift assumed of a meter, as a share of its usual reading. Engineering judgement: it is the
# repeatability of a good custody meter, and a baseline can only raise it.
_METER_DRIFT = 2e-4


@dataclass(frozen=True)
class BlockValues:
    """Arrays [block, sensor] in which each boundary flow fills in its own columns."""

    value: Floats
    count: Floats  # the readings in the block; for a flow without a meter, only a weight
    doubt: Floats  # a further standard error of the value
    first: Floats  # the mean of the first eighth of the block's readings
    last: Floats  # and of the last eighth
    touches_next: Bools  # for each block but the last: whether the next begins where it ends
    block_s: float


@dataclass(frozen=True)
class SensorScales:
    """The usual size of each sensor's value and noise. Each field is by sensor."""

    level: Floats  # the usual size of the value; always positive
    spread: Floats  # the standard deviation of one reading
    edge_kg: Floats  # the standard error of a stored mass at the edge of a block


@dataclass(frozen=True)
class SensorPriors:
    """The prior standard deviations of each sensor's errors. Each field is by sensor."""

    gain: Floats
    zero: Floats
    ageing: Floats  # how far the zero may move in about a year


class ErrorStates(NamedTuple):
    """Errors of one flow that are correlated between blocks, as states of a Kalman filter."""

    sensor: int
    memory: tuple[Memory, ...]  # by state
    loading_kg_s: Floats  # [block, state]: the flow's error when the state is one


@dataclass(frozen=True)
class BoundaryFlow(ABC):
    """Flow that enters or leaves the pipes, with its errors."""

    sensor: int  # its row in the sensor table
    node: int
    inward: float  # +1 if a positive value enters the pipes, -1 if it leaves them

    is_metered: ClassVar[bool] = True  # a flow meter reads it
    is_measured: ClassVar[bool] = True  # it comes from readings, and not from a forecast
    is_storage: ClassVar[bool] = False  # it takes up whatever the other flows leave over
    resolving_blocks: ClassVar[int] = 1  # the blocks that are needed to tell it from its noise

    @classmethod
    def sensor_rows(cls, site: Site) -> Iterator[SensorRow]:
        """Yield the rows that this kind adds to the site file's sensors."""
        yield from ()

    @classmethod
    @abstractmethod
    def find(
        cls, site: Site, sensors: Sensors, network: Network, density_kg_m3: float
    ) -> Iterator[Self]:
        """Yield the site's flows of this kind."""

    @classmethod
    def open_nodes(cls, site: Site) -> Bools:
        """Flag the nodes at which this kind keeps pressure from being trapped in the pipes."""
        return np.zeros(len(site.nodes), bool)

    @property
    def shifts(self) -> tuple[int, ...]:
        """The rows of the sensor table that move this flow between nodes, but not its total."""
        return ()

    def draw_shares(self, node_count: int) -> dict[int, Floats]:
        """Return, for each of its rows in the sensor table, what 1 kg/s takes from each node."""
        return {self.sensor: -self.inward * (np.arange(node_count) == self.node)}

    def fill(self, blocks: BlockValues) -> None:
        """Write its values into the blocks, unless the archive already holds them."""
        return

    def describe(self, scales: SensorScales, value: Floats, block_s: float) -> None:
        """Write its usual size and noise, given a baseline's values [block, sensor]."""
        return

    def adjust_priors(self, priors: SensorPriors, scales: SensorScales) -> None:
        """Write the priors in which it differs from an instrument."""
        return

    def drift_shares(self) -> dict[int, float]:
        """Return the drift to assume of each of its rows, as a share of the usual value."""
        return {self.sensor: _METER_DRIFT}

    def edge_errors(
        self, start_s: Floats, end_s: Floats, scales: SensorScales
    ) -> Iterator[ErrorStates]:
        """Yield the errors that arise at the edges of these blocks, whatever the flow."""
        yield from ()

    def flow_errors(self, flow_kg_s: Floats) -> Iterator[ErrorStates]:
        """Yield the lasting errors that depend on the flow in each block."""
        yield from ()

    def pattern_terms(self, time_s: Floats) -> Floats:
        """Return [block, term]: the flow [kg/s] that each unknown of its forecast adds.

        Each unknown is counted in prior standard deviations. A measured flow has none.
        """
        return np.empty((len(time_s), 0))

    def expected_kg_s(self, measured_kg_s: Floats, pattern_kg_s: Floats) -> Floats:
        """Return the best value of the flow, given what its learnt pattern adds in each block."""
        return measured_kg_s

    def hidden_kg_s(self, scales: SensorScales, block_s: float, sigmas: float) -> float:
        """Return how much flow it can hide or feign in one block, beyond a meter's noise."""
        return 0.0

    def hidden_kg(self, scales: SensorScales) -> float:
        """Return the mass that a leak can lose before its onset stands out from this flow."""
        return 0.0
