"""What a scheme adds to an operation: its devices, its customers, and its tanks' levels."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.units import HOUR_S
from leakflow.tasks.hydraulics.network import parts_of
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.site_network import distinct_devices

# The constants are engineering judgement.
LEVEL_M = 3.0  # of every tank, at the start
LIFT_M, _VALVE_LOSS_M = 30.0, 10.0  # of a pump, and of a valve, that has no curve
_SCATTER_LASTS_H = 3.0  # the memory of the customers' scatter about their pattern
# A village's draw by the hour of the day.
PATTERN_HOURS = (0, 4, 7, 10, 15, 19, 22, 24)
PATTERN = (0.45, 0.3, 1.6, 1.15, 1.0, 1.55, 0.9, 0.45)


@dataclass(frozen=True)
class Customers:
    """Unmetered draws, as multiples of those billed."""

    node: Ints
    billed_m3_s: Floats
    scatter: Floats  # [hour, node]
    first_hour: float  # of the local day

    @classmethod
    def of(cls, model: PipelineModel, scenario: Scenario) -> "Customers":
        """Draw each node's scatter."""
        billed = np.array([node.demand_m3_s for node in model.site.nodes.values()])
        node, rng = np.flatnonzero(billed), np.random.default_rng([scenario.seed, 2])
        kept, hours = np.exp(-1 / _SCATTER_LASTS_H), int(scenario.duration_h) + 2
        kicks = np.sqrt(1 - kept**2) * rng.normal(size=(hours, len(node)))
        scatter = scenario.operations.demand_scatter * lfilter([1.0], [1.0, -kept], kicks, axis=0)
        start = (
            scenario.start.astimezone(model.site.zone) if scenario.start.tzinfo else scenario.start
        )
        return cls(node, billed[node], np.exp(scatter), start.hour + start.minute / 60)

    def draws_m3_s(self, time_s: Floats) -> Floats:
        """Return the customers' draws [time, node]."""
        hours = time_s / HOUR_S
        pattern = np.interp((self.first_hour + hours) % 24, PATTERN_HOURS, PATTERN)
        pattern /= np.trapezoid(PATTERN, PATTERN_HOURS) / 24
        scatter = [np.interp(hours, np.arange(len(own)), own) for own in self.scatter.T]
        return np.asarray(self.billed_m3_s * (pattern * np.reshape(scatter, (-1, len(hours)))).T)


def device_losses_m(model: PipelineModel, scenario: Scenario) -> Floats:
    """Return what each device loses beside its curve, unless it regulates."""
    usual = {
        name: 0.0 if curve else -LIFT_M if name in model.site.pumps else _VALVE_LOSS_M
        for name, curve in distinct_devices(model.site).items()
    }
    return np.array([scenario.losses_m.get(name, loss_m) for name, loss_m in usual.items()])


def regulated(model: PipelineModel) -> tuple[Ints, Floats]:
    """Return the valves that hold a head, among the devices, and those heads."""
    site, network, names = model.site, model.network, [*distinct_devices(model.site)]
    settings = {n: getattr(site.devices[name], "setting_m", None) for n, name in enumerate(names)}
    held = {n: setting_m for n, setting_m in settings.items() if setting_m is not None}
    valves = np.array([*held], np.int64)
    return valves, network.elevation_m[network.end[network.devices[valves]]] + [*held.values()]


def source_pumps(model: PipelineModel) -> Bools:
    """Flag the devices that are pumps without a curve, and draw from a reservoir."""
    site, network = model.site, model.network
    zone = parts_of(network, ~np.isin(np.arange(network.pipe_count), network.devices))
    fed = zone[[node.gives_head for node in site.nodes.values()]]
    is_free = [name in site.pumps and not curve for name, curve in distinct_devices(site).items()]
    return np.asarray(np.array(is_free, bool) & np.isin(zone[network.start[network.devices]], fed))


def tank_areas_m2(model: PipelineModel) -> dict[int, float]:
    """Return the tanks that have a level sensor, by node."""
    nodes = [*model.site.nodes.values()]
    return {
        n: nodes[n].tank_area_m2 or 0.0 for n in model.sensors.node[model.boundary.derived].tolist()
    }
