"""The flow into a tank, from its level at the edges of each block.

With the level read as a pressure p at the floor of a tank of area A, the tank holds the mass
m = A p / g, and the flow into it in block k is

    q[k] = (m[k + 1] - m[k]) / dt.

Two blocks that touch share one estimate of m. An error in that estimate adds to one block what it
takes from the next, so the errors do not build up in the balance. `Tank.edge_errors` states this
for the Kalman filter.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter1d

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.boundary.flow import (
    CERTAIN_SD,
    LEAST_NOISE,
    BlockValues,
    BoundaryFlow,
    ErrorStates,
    SensorPriors,
    SensorScales,
)
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.packing import MEDIAN_PER_SD, shared_edges
from leakflow.tasks.model.sensors import SensorRow, Sensors

# These three values are engineering judgement.
_AREA_ACCURACY = 0.05  # an area from drawings ignores columns, sloping walls and fittings
_WHITE_SHARE = 1 / 15  # the part of an edge's error that is assumed not to cancel between blocks
_ONSET_EDGE_ERRORS = 10.0  # an onset is clear once the lost mass is this many edge errors

# The weight of a block with an edge of its own, as at midnight. Its white noise is then twice the
# error of an edge, since a variance is the square of the spread divided by the count.
_UNSHARED_COUNT = _WHITE_SHARE**2 / 4
_NO_MEMORY = Memory(time_s=1e-9)


@dataclass(frozen=True)
class Tank(BoundaryFlow):
    """A tank with a level sensor. A positive flow fills the tank."""

    level_gauge: int
    area_m2: float

    is_metered = False
    is_storage = True
    resolving_blocks = 9  # engineering judgement: a mean of nine has a ninth of the edges' error

    @classmethod
    def sensor_rows(cls, site: Site) -> Iterator[SensorRow]:
        for node in site.nodes:
            if level := site.level_of(node):
                name = f"{node}.tank_area_m2"
                yield SensorRow(name, "flow", "tank", node, -1.0, _AREA_ACCURACY, source=level)

    @classmethod
    def find(
        cls, site: Site, sensors: Sensors, network: Network, density_kg_m3: float
    ) -> Iterator[Self]:
        nodes = [*site.nodes.values()]
        for sensor in np.flatnonzero(np.array(sensors.dimension) == "tank").tolist():
            node, level_gauge = int(sensors.node[sensor]), int(sensors.source[sensor])
            yield cls(sensor, node, -1.0, level_gauge, nodes[node].tank_area_m2 or np.nan)

    @classmethod
    def open_nodes(cls, site: Site) -> Bools:
        return np.array([bool(node.tank_area_m2) for node in site.nodes.values()])

    def fill(self, blocks: BlockValues) -> None:
        if not len(count := blocks.count[:, self.level_gauge]):
            return
        first_kg, last_kg = (
            edge_pa[:, self.level_gauge] * self.area_m2 / GRAVITY_M_S2
            for edge_pa in (blocks.first, blocks.last)
        )
        # Each is the mean of an eighth of the readings, so extrapolate it to the block's edge.
        averaged = np.maximum(1, count // 8)
        beyond_kg = (last_kg - first_kg) * 0.5 * averaged / np.maximum(count - averaged, 1)
        first_kg, last_kg, is_shared = shared_edges(
            first_kg - beyond_kg, last_kg + beyond_kg, blocks.touches_next
        )
        shares_both = np.append(False, is_shared) & np.append(is_shared, False)
        taken_kg = np.where(shares_both | (count > 1), last_kg - first_kg, np.nan)
        # Where readings are missing, in this block or beside it, an edge's time is uncertain.
        missing_share = maximum_filter1d((1 - count / max(np.median(count), 1)).clip(0), 3)
        doubt_kg = np.nan_to_num(np.abs(taken_kg) * missing_share)
        blocks.value[:, self.sensor] = taken_kg / blocks.block_s
        blocks.doubt[:, self.sensor] = doubt_kg / blocks.block_s
        blocks.count[:, self.sensor] = np.where(shares_both, 1.0, _UNSHARED_COUNT)

    def describe(self, scales: SensorScales, value: Floats, block_s: float) -> None:
        flow_kg_s, least = value[:, self.sensor], LEAST_NOISE * scales.level
        # A step of the flow is a second difference of the mass, with 1 + 4 + 1 times its variance.
        steps = np.abs(np.diff(flow_kg_s[np.isfinite(flow_kg_s)]))
        edge_kg = float(np.median(steps) / MEDIAN_PER_SD / 6**0.5 * block_s) if len(steps) else 0.0
        scales.edge_kg[self.sensor] = edge_kg
        scales.spread[self.sensor] = max(_WHITE_SHARE * edge_kg / block_s, least[self.sensor])
        # The level's spread within a block is mostly its true rise or fall, and not noise.
        gauge, noise_pa = self.level_gauge, 2 * edge_kg * GRAVITY_M_S2 / self.area_m2
        scales.spread[gauge] = max(min(scales.spread[gauge], noise_pa), least[gauge])

    def adjust_priors(self, priors: SensorPriors, scales: SensorScales) -> None:
        # A constant error of the level cancels in its differences, so the flow has no zero error.
        priors.zero[self.sensor] = CERTAIN_SD * scales.level[self.sensor]

    def edge_errors(
        self, start_s: Floats, end_s: Floats, scales: SensorScales
    ) -> Iterator[ErrorStates]:
        """Yield three states. The first two stand for the even and the odd edges in turn.

        The third stands for the start of a block that does not touch the block before it.
        """
        rows, loading = np.arange(len(start_s)), np.zeros((len(start_s), 3))
        is_touching = np.abs(start_s - np.append(-np.inf, end_s[:-1])) < 1e-3
        loading[rows, rows % 2] = 1.0
        loading[rows, np.where(is_touching, 1 - rows % 2, 2)] = -1.0
        memory = Memory(renewed_at=0), Memory(renewed_at=1), _NO_MEMORY
        per_s = loading / (end_s - start_s)[:, None]
        yield ErrorStates(self.sensor, memory, scales.edge_kg[self.sensor] * per_s)

    def hidden_kg_s(self, scales: SensorScales, block_s: float, sigmas: float) -> float:
        return float(sigmas * scales.edge_kg[self.sensor] / block_s)

    def hidden_kg(self, scales: SensorScales) -> float:
        return float(_ONSET_EDGE_ERRORS * scales.edge_kg[self.sensor])
