"""Kim's looped network (his Table 1), simpler ones, and simulated valve tests on them."""

from dataclasses import replace

import numpy as np

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.transient.model import Orifice, ValveTestModel
from support.networks import network_of

# Start, end, length, diameter, wave speed, Darcy factor, and the flow (L/s) that these imply.
TABLE_1 = np.array([
    (0, 1, 100, 0.040, 1431.13, 0.040, 0.6388),
    (1, 2, 60, 0.040, 1431.13, 0.040, 0.4078),
    (1, 3, 80, 0.032, 1451.53, 0.032, 0.2310),
    (3, 4, 60.4, 0.025, 1247.34, 0.050, 0.0609),
    (4, 5, 25, 0.025, 1247.34, 0.050, 0.0609),
    (3, 5, 55, 0.040, 1431.13, 0.040, 0.2748),
    (2, 3, 40, 0.040, 1431.13, 0.040, 0.1047),
    (2, 6, 55, 0.040, 1431.13, 0.040, 0.3031),
    (5, 6, 40, 0.040, 1431.13, 0.040, 0.1075),
    (6, 7, 50, 0.040, 1431.13, 0.040, 0.4107),
    (5, 7, 70, 0.032, 1451.53, 0.032, 0.2281),
    (7, 8, 150, 0.040, 1431.13, 0.040, 0.6388),
])  # fmt: skip
ELEMENT_3 = 2
FROM_NODE_4_M = np.array([8.0, 24.0, 40.0, 56.0, 72.0])  # node 4 is the element's end
FIVE_PLACES = [Place(ELEMENT_3, 1 - metres / 80) for metres in FROM_NODE_4_M]
SEVEN_PERCENT_M3_S = 0.07 * 0.2310e-3  # of the element's flow

LINE = [(0, 1, 400, 0.1)]
TREE = [(0, 1, 180, 0.1), (1, 2, 90, 0.08), (1, 3, 140, 0.1), (3, 4, 60, 0.065), (3, 5, 120, 0.1)]


def bench_of(pipes, flow_m3_s=1.5e-3, duration_s=1.0, wave_speed_m_s=1200.0):
    """A reservoir of 40 m at the first node; a valve, closing in 5 ms, and a sensor at the last."""
    valve = max(max(pipe[:2]) for pipe in pipes)
    network = network_of(pipes, np.zeros(valve + 1), 2e-4, wave_speed_m_s, 1e-6)
    return ValveTestModel(
        network, np.array([0]), np.array([40.0]), valve, np.array([valve]),
        flow_m3_s, 0.0, 0.05, 0.005, 0.0005, round(duration_s / 0.0005),
    )  # fmt: skip


def kim_model(flow_m3_s=0.6388e-3, duration_s=0.7):
    """The paper's test. At its flow, the valve reaches vapour pressure soon after 0.7 s."""
    pipes = [(int(a), int(b), length, bore) for a, b, length, bore in TABLE_1[:, :4]]
    speed_m_s, darcy, flow_l_s = TABLE_1[:, 4:].T
    model = bench_of(pipes, flow_m3_s, duration_s, speed_m_s)
    network, flows = model.network, flow_l_s / 1000
    velocity_head_m = (flows / network.area_m2) ** 2 / (2 * GRAVITY_M_S2)
    loss_m = darcy * network.length_m / network.diameter_m * velocity_head_m
    scale = loss_m / network.head_losses(flows[None])[0, 0]
    return replace(model, network=replace(network, friction_scale=scale))


def holes_of(model, places, rate_m3_s):
    """Orifices that each pass this much before the closure."""
    orifices = [Orifice(place, 0.0) for place in places]
    for _ in range(3):
        head_m = model.steady(orifices).head_m[0, model.network.node_count :]
        orifices = list(map(Orifice, places, rate_m3_s / np.sqrt(head_m)))
    return orifices


def series(model, orifices=(), noise_m=0.0, seed=0, substeps=5):
    """The sensors' heads, simulated on a finer step than the diagnosis uses."""
    heads_m = model.heads_m(orifices, substeps)
    return heads_m + np.random.default_rng(seed).normal(0, noise_m, heads_m.shape)
