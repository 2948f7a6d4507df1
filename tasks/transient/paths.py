"""When a wave from the valve reaches each place, and Kim's sections of a pipe."""

import numpy as np

from leakflow.tasks.hydraulics.network import shortest_paths
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.transient.model import ValveTestModel


def travel_times_s(model: ValveTestModel, source: int) -> Floats:
    """Return the time that a front needs from a node to each node."""
    network = model.network
    return shortest_paths(network, network.travel_s, source)


def echo_times_s(model: ValveTestModel, pipe: Ints, fraction: Floats) -> Floats:
    """Return when the first echo from each place reaches a sensor, after the closure begins."""
    network = model.network
    crossing_s = network.travel_s[pipe]

    def from_node(node: int) -> Floats:
        time_s = travel_times_s(model, node)
        by_start = time_s[network.start[pipe]] + fraction * crossing_s
        return np.minimum(by_start, time_s[network.end[pipe]] + (1 - fraction) * crossing_s)

    back_s: Floats = np.min([from_node(node) for node in model.sensor_node], axis=0)
    return from_node(model.valve_node) + back_s


def single_path_section(model: ValveTestModel, pipe: int) -> tuple[float, float]:
    """Return the fractions between which an echo's time says where it came from.

    The rest of the pipe is the dual-path section. A front also reaches it by way of the pipe's far
    end, so two of its places echo at the same time.
    """
    network, time_s = model.network, travel_times_s(model, model.valve_node)
    lead = (time_s[network.end[pipe]] - time_s[network.start[pipe]]) * network.wave_speed_m_s[pipe]
    share = min(abs(float(lead / network.length_m[pipe])), 1.0)
    return (0.0, share) if lead >= 0 else (1 - share, 1.0)
