"""The gas network against pandapipes, tabulated Z, and the line model of `run_gas`."""

import numpy as np
import pytest
from matplotlib.backend_bases import RendererBase

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.gas_models import run_gas
from leakflow.tasks.hydraulics.network import cut_into_cells
from leakflow.tasks.hydraulics.real_gas import GasLaw, flow_gas
from leakflow.tasks.model.gas_line import gas_line
from leakflow.tasks.model.pipeline import build_model
from support.sites import branched_gas_table, gas_table

IDEAL = GasLaw(350.0**2 / 285, 4.6e6, 200.0, 1.1e-5, realness=0.0)


def run(pipes, law, time_s, inlet_pa, draws_kg_s, **options):
    cells = cut_into_cells(pipes, 40).network
    draws = np.zeros((len(time_s), cells.node_count))
    draws[:, : pipes.node_count] = draws_kg_s
    kelvin = np.full_like(draws, 285.0)
    return flow_gas(cells, law, time_s, np.array([0]), inlet_pa[:, None], draws, kelvin, **options)


# Standing and Katz's chart, at reduced pressures and temperatures.
@pytest.mark.parametrize(
    ("pressure", "temperature", "z"), [(0.5, 1.5, 0.95), (1.0, 1.4, 0.88), (2.0, 1.5, 0.82)]
)
def test_compressibility_follows_the_chart(pressure, temperature, z):
    law = GasLaw.natural(0.65, 1e-5)
    at_pa, at_k = pressure * law.critical_pa, temperature * law.critical_k
    ideal_kg_m3 = at_pa * 0.65 * 0.028964 / (8.3145 * at_k)
    assert ideal_kg_m3 / law.density_kg_m3(at_pa, at_k) == pytest.approx(z, abs=0.015)


def test_a_looped_network_over_hills_agrees_with_pandapipes(monkeypatch):
    # Its import patches Matplotlib's renderer, which would break the report's figures.
    monkeypatch.setattr(RendererBase, "new_gc", RendererBase.new_gc)
    import pandapipes

    table = branched_gas_table()
    table["pipes"]["Ring"] = {"from": "D", "to": "OUT", "length_m": 30_000, "diameter_m": 0.3}
    pipes, draws = build_model(Site.model_validate(table)).drawn_network, [0, 0, 14.0, 36.0]
    net = pandapipes.create_empty_network(fluid="methane")
    for height_m, draw_kg_s in zip(pipes.elevation_m, draws, strict=True):
        junction = pandapipes.create_junction(net, 65, 285.0, height_m=height_m)
        pandapipes.create_sink(net, junction, draw_kg_s)
    pandapipes.create_ext_grid(net, 0, 69.0, 285.0)
    for pipe in range(pipes.pipe_count):
        size = pipes.length_m[pipe] / 1e3, pipes.diameter_m[pipe]
        ends = pipes.start[pipe], pipes.end[pipe]
        pandapipes.create_pipe_from_parameters(net, *ends, *size, k_mm=0.1, sections=10)
    pandapipes.pipeflow(net, friction_model="colebrook", max_iter_hyd=50)
    theirs_pa = 1e5 * net.res_junction["p_bar"].to_numpy() + 101_325 - 12 * pipes.elevation_m
    law = GasLaw.natural(0.555, net.fluid.get_viscosity(285.0).item())
    ours_pa = run(pipes, law, np.zeros(1), theirs_pa[:1], draws).pressure_pa[0, :4]
    # Their Z is linear in the pressure, and within 3% of Papay's here. An ideal gas is 15% off.
    assert ours_pa[0] - ours_pa == pytest.approx(theirs_pa[0] - theirs_pa, rel=0.04)
    assert theirs_pa[0] - theirs_pa[3] > 8e5


def test_an_ideal_gas_in_one_line_agrees_with_the_papers_model():
    model, time_s = build_model(Site.model_validate(gas_table())), np.arange(0.0, 21_600, 60)
    inlet_pa = np.interp(time_s, [3600, 4500], [70e5, 73e5])
    demand_kg_s = 30 + 5 * np.sin(time_s / 3000)
    ours = run(model.drawn_network, IDEAL, time_s, inlet_pa, np.outer(demand_kg_s, [0, 0, 1]))
    theirs = run_gas(gas_line(model), time_s, inlet_pa, None, demand_kg_s=demand_kg_s, cells=50)
    assert ours.pressure_pa[:, 2] == pytest.approx(theirs.pressure_pa[:, -1], abs=1500)
    packed_kg = ours.mass_kg.sum(axis=1) - ours.mass_kg[0].sum()
    assert packed_kg == pytest.approx(
        theirs.mass_in_kg - theirs.mass_out_kg, abs=0.005 * packed_kg.max()
    )


def test_a_run_resumes_where_it_stopped():
    pipes = build_model(Site.model_validate(branched_gas_table())).drawn_network
    law, time_s = GasLaw.natural(0.6, 1.1e-5)._replace(heating=0.3), np.arange(0.0, 9000, 150)
    inlet_pa, draws = 70e5 + 2e5 * np.sin(time_s / 2000), [0, 0, 8, 30]
    whole, early = (run(pipes, law, time_s[:n], inlet_pa[:n], draws) for n in (None, 31))
    late = run(pipes, law, time_s[30:], inlet_pa[30:], draws, state=early.state)
    assert late.pressure_pa == pytest.approx(whole.pressure_pa[30:], rel=1e-9)
