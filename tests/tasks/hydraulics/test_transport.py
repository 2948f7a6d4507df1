"""Transport against plug flow's closed forms."""

import numpy as np
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import cut_into_cells
from leakflow.tasks.hydraulics.real_liquid import LiquidLaw
from leakflow.tasks.hydraulics.transport import STANDARD_DENSITY, TEMPERATURE, carry, filled_with
from leakflow.tasks.model.site_network import build_network
from support.sites import branched_table, line_table

LINE = build_network(Site.model_validate(line_table()))
AREA_M2 = LINE.area_m2[0]


def carried(pipes, flow_m3_s, density, cooling_per_s=1e-4, step_s=60.0, sensed_k=None):
    entering = np.zeros((len(flow_m3_s), pipes.node_count, 4))
    entering[:, :, TEMPERATURE], entering[:, :, STANDARD_DENSITY] = 320.0, density
    cells, inflow = cut_into_cells(pipes, 20), -flow_m3_s @ pipes.incidence()
    steps_s, cooling = np.full(len(inflow), step_s), np.full(pipes.pipe_count, cooling_per_s)
    state = filled_with(pipes, 280.0, 800.0)
    return cells, carry(
        pipes, cells, state, steps_s, flow_m3_s, inflow, entering, cooling, sensed_k
    )


def test_the_outlet_cools_by_shukhovs_formula():
    _, found = carried(LINE, np.full((400, 2), AREA_M2), 800.0)
    assert found.nodes[-20:, 2, TEMPERATURE].mean() == pytest.approx(280 + 40 / np.e, abs=0.1)


def test_an_interface_arrives_sharp_after_one_volume():
    _, found = carried(LINE, np.full((200, 2), AREA_M2), 700.0)
    time_s, density = 60 * np.arange(0.5, 200), found.nodes[:, 2, STANDARD_DENSITY]
    assert 60 * (density - 700).sum() / 100 == pytest.approx(10_000, rel=1e-3)
    assert density[time_s < 9500] == pytest.approx(800)
    assert density[time_s > 10_500] == pytest.approx(700)


def test_a_reversed_flow_gives_back_the_batch():
    flow = AREA_M2 * np.repeat([[1.0, 1.0], [-1.0, -1.0]], [50, 80], axis=0)
    _, found = carried(LINE, flow, np.where(np.arange(130) < 50, 700.0, 800.0)[:, None])
    assert 60 * (800 - found.nodes[50:, 0, STANDARD_DENSITY]).sum() == pytest.approx(
        100 * 3000, rel=1e-3
    )


@pytest.mark.parametrize("seed", range(5))
def test_no_product_is_made_or_lost_in_a_tree(seed):
    rng, pipes = np.random.default_rng(seed), build_network(Site.model_validate(branched_table()))
    d1, d2, out = rng.uniform(0, 0.06, (3, 300))
    flow = np.column_stack([d1 + d2 + out, d1, d2 + out, -d2, out])
    density = rng.choice([740.0, 840.0], 10).repeat(30)[:, None]
    cells, found = carried(pipes, flow, density, step_s=200.0)
    passed_kg = 200 * (-flow @ pipes.incidence() * found.nodes[:, :, STANDARD_DENSITY]).sum()
    gained_kg = (found.cells[-1, :, STANDARD_DENSITY] - 800) @ cells.network.volume_m3
    assert passed_kg == pytest.approx(gained_kg, abs=1e-5 * 800 * pipes.volume_m3.sum())


def test_the_ground_follows_a_thermometer_at_the_outlet():
    sensed_k = np.tile([np.nan, np.nan, 284 + 36 / np.e], (3000, 1))
    _, found = carried(LINE, np.full((3000, 2), AREA_M2), 800.0, step_s=100.0, sensed_k=sensed_k)
    assert found.ground_k[-1] == pytest.approx(284, abs=0.2)


# Water by IAPWS, and the volume correction factor of ASTM D1250's table 54A.
@pytest.mark.parametrize(
    ("density", "viscosity", "celsius", "swelling", "thinned"),
    [
        (999.1, 1.139e-6, 30, 999.10 / 995.65, 0.801 / 1.139),
        (999.1, 1.139e-6, 5, 999.10 / 999.97, 1.518 / 1.139),
        (850.0, 8e-6, 40, 1 / 0.9786, None),
    ],
)
def test_liquids_against_their_tables(density, viscosity, celsius, swelling, thinned):
    law = LiquidLaw(np.array([density]), np.array([viscosity]))
    at = np.array([celsius + 273.15]), np.array([density])
    assert law.swelling(*at) - 1 == pytest.approx(swelling - 1, rel=0.04)
    if thinned:
        assert law.viscosity_at(*at) / viscosity == pytest.approx(thinned, rel=0.03)
