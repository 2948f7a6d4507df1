"""Unmetered customers: their daily and weekly pattern, and how they depart from that pattern.

With Q the billed mean and t the local time in days, the forecast of their total flow is

    q(t) = Q (1 + a0 + sum over k of (ak sin 2 pi k t + bk cos 2 pi k t) / k + weekend terms).

The weekend terms have the same form, and count only on Saturday and Sunday. The factor 1 / k gives
the faster harmonics narrower priors. The true flow departs from the forecast by Gauss-Markov
processes that are proportional to the flow. A leak differs from these because it runs all night.

The customers are also grouped by where they live. Each group has a row in the sensor table, which
always reads zero: its error is the flow that has moved to that group from the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from leakflow.schemas.site import Site
from leakflow.schemas.units import DAY_S
from leakflow.tasks.hydraulics.network import Network, shortest_paths
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.boundary.flow import (
    CERTAIN_SD,
    BlockValues,
    BoundaryFlow,
    ErrorStates,
    SensorPriors,
    SensorScales,
)
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.sensors import SensorRow, Sensors

# The site file asks for a billed mean that is good to about 15% (docs/site-file.md).
_BILLED_SD = 0.15

# The values below are engineering judgement for the households of a town or village.
# The pattern: its shortest period is 3 h, enough for a morning and an evening peak.
_HARMONICS, _WEEKEND_HARMONICS = 8, 4
_DAILY_SD, _WEEKEND_SD = 0.4, 0.15  # of the first harmonic, as a share of the billed mean
_LEAST_SHARE = 0.05  # of the billed mean; it keeps a poorly learnt forecast above zero
_NIGHT_QUANTILE = 0.1  # the forecast is below its night flow for about two hours a day
# The departures from the pattern, each as a share of the flow to which it applies.
_DEPARTURES = {
    Memory(1.5 * DAY_S): 0.06,  # of the whole flow, from day to day
    Memory(0.5 * DAY_S): 0.25,  # of the flow above the night's, as on a hot day
    Memory(120 * DAY_S, first_variance=0.0): 0.25,  # of the whole flow, with the season
}
# The scatter of one block, and the drift over hours. A baseline learns both from these values.
_SCATTER, _DRIFT = 0.03, 0.01
# A group's share varies far more than the total does: over hours, and over a year.
_GROUP_DRIFT, _GROUP_WANDER = 0.2, 0.7
_MOST_GROUPS = 6  # each group adds states to every fit
_ONSET_HIDDEN_S = 5400.0  # an onset is clear once the lost mass is the customers' draw in this time


@dataclass(frozen=True, eq=False)
class Customers(BoundaryFlow):
    """All the unmetered customers of a site. Their `node` is that of the largest."""

    groups: tuple[int, ...]  # rows of the sensor table; none if all draw at one node
    billed_kg_s: Floats  # [group, node]: the mean draws
    zone: ZoneInfo

    is_metered = False
    is_measured = False

    @classmethod
    def sensor_rows(cls, site: Site) -> Iterator[SensorRow]:
        if not (drawing := int(cls.open_nodes(site).sum())):
            return
        largest = max(site.nodes, key=lambda name: site.nodes[name].demand_m3_s)
        yield SensorRow("unmetered demand", "flow", "demand", largest, -1.0, _BILLED_SD)
        for group in range(min(drawing, _MOST_GROUPS) if drawing > 1 else 0):
            yield SensorRow(f"demand in group {group + 1}", "shift", "mass_flow", largest)

    @classmethod
    def find(
        cls, site: Site, sensors: Sensors, network: Network, density_kg_m3: float
    ) -> Iterator[Self]:
        if "demand" not in sensors.dimension:
            return
        sensor, groups = sensors.dimension.index("demand"), sensors.measuring("shift").tolist()
        billed_kg_s = density_kg_m3 * np.array([node.demand_m3_s for node in site.nodes.values()])
        by_group = billed_kg_s * _group_members(network, billed_kg_s, max(len(groups), 1))
        yield cls(sensor, int(sensors.node[sensor]), -1.0, (*groups,), by_group, site.zone)

    @classmethod
    def open_nodes(cls, site: Site) -> Bools:
        return np.array([node.demand_m3_s > 0 for node in site.nodes.values()])

    @property
    def shifts(self) -> tuple[int, ...]:
        return self.groups

    @property
    def mean_kg_s(self) -> float:
        """The billed mean of all the customers together."""
        return float(self.billed_kg_s.sum())

    def draw_shares(self, node_count: int) -> dict[int, Floats]:
        whole = self.billed_kg_s.sum(axis=0) / self.mean_kg_s
        moved = self.billed_kg_s / self.billed_kg_s.sum(axis=1, keepdims=True) - whole
        return {self.sensor: whole, **dict(zip(self.groups, moved, strict=False))}

    def fill(self, blocks: BlockValues) -> None:
        blocks.value[:, self.sensor], blocks.value[:, [*self.groups]] = self.mean_kg_s, 0.0
        blocks.count[:, [self.sensor, *self.groups]] = 1.0

    def describe(self, scales: SensorScales, value: Floats, block_s: float) -> None:
        scales.level[[*self.groups]] = self.billed_kg_s.sum(axis=1)
        rows = [self.sensor, *self.groups]
        scales.spread[rows] = _SCATTER * scales.level[rows]

    def adjust_priors(self, priors: SensorPriors, scales: SensorScales) -> None:
        groups = [*self.groups]
        priors.gain[groups] = CERTAIN_SD  # they read zero, so a gain has no effect
        priors.zero[groups] = _BILLED_SD * scales.level[groups]
        priors.ageing[groups] = _GROUP_WANDER * scales.level[groups]

    def drift_shares(self) -> dict[int, float]:
        return {self.sensor: _DRIFT, **dict.fromkeys(self.groups, _GROUP_DRIFT)}

    def flow_errors(self, flow_kg_s: Floats) -> Iterator[ErrorStates]:
        night_kg_s = np.quantile(flow_kg_s, _NIGHT_QUANTILE) if len(flow_kg_s) else 0.0
        daytime_kg_s = (flow_kg_s - night_kg_s).clip(0)
        loading = np.column_stack([flow_kg_s, daytime_kg_s, flow_kg_s]) * [*_DEPARTURES.values()]
        yield ErrorStates(self.sensor, tuple(_DEPARTURES), loading)

    def pattern_terms(self, time_s: Floats) -> Floats:
        days = self._local_days(time_s)
        order = np.arange(1, _HARMONICS + 1)
        angle = 2 * np.pi * days[:, None] * order
        waves = np.stack([np.sin(angle), np.cos(angle)], axis=2) / order[:, None]
        waves, level = waves.reshape(len(days), 2 * _HARMONICS), np.ones((len(days), 1))
        is_weekend = (np.floor(days)[:, None] + 3) % 7 >= 5  # 1 January 1970 was a Thursday
        weekend = is_weekend * np.hstack([level, waves[:, : 2 * _WEEKEND_HARMONICS]])
        return self.mean_kg_s * np.hstack(
            [_BILLED_SD * level, _DAILY_SD * waves, _WEEKEND_SD * weekend]
        )

    def expected_kg_s(self, measured_kg_s: Floats, pattern_kg_s: Floats) -> Floats:
        return np.maximum(self.mean_kg_s + pattern_kg_s, _LEAST_SHARE * self.mean_kg_s)

    def hidden_kg_s(self, scales: SensorScales, block_s: float, sigmas: float) -> float:
        return float(scales.level[self.sensor])  # in one block they may draw nothing at all

    def hidden_kg(self, scales: SensorScales) -> float:
        return float(_ONSET_HIDDEN_S * scales.level[self.sensor])

    def _local_days(self, time_s: Floats) -> Floats:
        """Return the days since 1970 by the site's clocks, which follow summer time."""
        hours, hour = np.unique(time_s // 3600, return_inverse=True)
        offsets = (datetime.fromtimestamp(3600 * h, self.zone).utcoffset() for h in hours.tolist())
        offset_s = np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])
        return np.asarray((time_s + offset_s[hour]) / DAY_S)


def _group_members(network: Network, billed_kg_s: Floats, count: int) -> Bools:
    """Flag the nodes [group, node] that are nearest to each group's centre.

    Each new centre is the node whose draw, times its distance from the other centres, is largest.
    """
    apart_m = list[Floats]()
    for _ in range(count):
        centre = (billed_kg_s * (np.min(apart_m, axis=0) if apart_m else 1.0)).argmax()
        apart_m.append(shortest_paths(network, network.length_m, int(centre)))
    return np.asarray(np.argmin(apart_m, axis=0) == np.arange(count)[:, None])
