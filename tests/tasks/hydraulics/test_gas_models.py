from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from leakflow.tasks.hydraulics.friction import friction_factor
from leakflow.tasks.hydraulics.gas_models import MODELS, GasLine, run_gas, stable_step_s
from support.gas_paper import INLET_PA, OUTLET_PA, STEP_S, paper_line, paper_run

AREA_M2 = np.pi * 0.2**2


def held(count, step_s=STEP_S, inlet_pa=INLET_PA, outlet_pa=OUTLET_PA):
    return step_s * np.arange(count), np.full(count, inlet_pa), np.full(count, outlet_pa)


def swings(time_s):
    angle = 2 * np.pi * time_s / 86_400
    return time_s, INLET_PA + 3e5 * np.sin(angle), OUTLET_PA + 6e5 * np.sin(angle + 1)


def random_line(rng, length_m):
    ranges = [(0.05, 0.6), (0.2, 0.8), (-0.005, 0.005), (1e-5, 1e-4), (0.8, 1.2)]
    length, diameter, slope, roughness, scale = (rng.uniform(*span, 3) for span in ranges)
    length *= length_m
    return GasLine(length, diameter, slope * length, roughness, scale, 380.0, 1.2e-5)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("degrees", "flow_kg_s", "within"), [(0, 40.0028, 5e-5), (1, 30.426, 5e-3), (-1, 47.911, 5e-3)]
)
def test_steady_flow_is_that_of_equations_31_and_33(model, degrees, flow_kg_s, within):
    run = paper_run(*held(500), model, paper_line(degrees=degrees))  # their g is 9.81
    assert np.array([run.inflow_kg_s, run.outflow_kg_s]) == pytest.approx(flow_kg_s, abs=within)


@pytest.mark.parametrize("seed", range(3))
def test_steady_state_of_mixed_pipes_matches_an_ode_solver(seed):
    line = random_line(np.random.default_rng(seed), 8e4)
    flow, pressure = run_gas(line, *held(1), cells=7).inflow_kg_s[0], INLET_PA
    for length, diameter, rise, roughness, scale in zip(*[*vars(line).values()][:5], strict=True):
        area = np.pi * diameter**2 / 4
        factor = scale * friction_factor(flow * diameter / area / 1.2e-5, roughness / diameter)[0]
        terms = factor * (380 * flow / area) ** 2 / (2 * diameter), 9.80665 * rise / length / 380**2
        pressure = solve_ivp(
            lambda _, p, a, b: -a / p - b * p, (0, length), [pressure], args=terms, rtol=1e-10
        ).y[0, -1]
    assert pressure == pytest.approx(OUTLET_PA, rel=1e-7)


def test_a_leak_splits_the_flow_as_in_the_closed_form():
    run = run_gas(paper_line(), *held(3), cells=50, leak_m=[4e4], leak_kg_s=np.full((3, 1), 4.0))
    assert run.inflow_kg_s == pytest.approx(42.355, abs=2e-3)
    assert run.outflow_kg_s == pytest.approx(38.355, abs=2e-3)


def test_atm_equals_the_base_model_and_amda_is_close():
    time_s, inlet, outlet = held(2000)
    inlet[10:] += 1e5
    base, atm, amda = (paper_run(time_s, inlet, outlet, m) for m in ("base", "atm", "amda"))
    assert base.inflow_kg_s.max() > 42
    assert atm.inflow_kg_s == pytest.approx(base.inflow_kg_s, abs=1e-9)
    assert amda.inflow_kg_s == pytest.approx(base.inflow_kg_s, abs=0.002)
    assert amda.outflow_kg_s == pytest.approx(base.outflow_kg_s, abs=0.002)


@pytest.mark.parametrize(
    ("length_m", "cells", "flow_kg_s"), [(1e5, 200, 40.0), (1e3, 5, 40.0), (1e5, 5, 0.76)]
)
def test_the_papers_step_is_unstable_without_much_friction_and_is_cured(length_m, cells, flow_kg_s):
    fall = 0.02 * length_m * (350 * flow_kg_s / AREA_M2) ** 2 / 0.4
    line, step_s = paper_line(length_m), length_m / (2 * cells) / 350 / 6
    time_s, inlet, outlet = held(100, 400 * step_s, INLET_PA, np.sqrt(INLET_PA**2 - fall))
    inlet[1] += 1.0

    def late_wobble(**scheme):
        run = run_gas(line, time_s, inlet, outlet, cells=cells, **scheme)
        return np.abs(run.inflow_kg_s[-20:] - flow_kg_s).max()

    assert not late_wobble(implicit=False, longest_step_s=step_s) < 0.01
    assert late_wobble(longest_step_s=120 * step_s) < 1e-5
    safe_s = stable_step_s(line, cells, np.array([flow_kg_s]), np.append(inlet, outlet))
    assert safe_s < step_s
    assert late_wobble(implicit=False, longest_step_s=safe_s) < 1e-5


def test_the_stable_step_is_the_papers_on_its_line_and_none_if_the_flow_stops():
    pressures = np.array([INLET_PA, OUTLET_PA])
    assert stable_step_s(paper_line(), 5, np.array([40.0]), pressures) == pytest.approx(STEP_S)
    assert stable_step_s(paper_line(), 5, np.array([40.0, -1.0]), pressures) is None


def test_a_small_step_spreads_as_the_diffusion_series_says():
    # With a small drop in pressure the equations are linear: C dp/dt = d2p/dz2 / R.
    line, (time_s, inlet, outlet) = paper_line(4e5), held(400, 30.0, 1e7, 0.98e7)
    time_s[0], inlet[1:] = 29.9, inlet[1:] + 100.0
    run = run_gas(line, time_s, inlet, outlet, cells=40, longest_step_s=10)
    settled = run.outflow_kg_s[0] * 100 / 2e5 / 2
    memory_s = AREA_M2 / 350**2 * 4e5 * (2 * 2e5 / run.outflow_kg_s[0]) / np.pi**2
    n, age = np.arange(1, 40)[:, None], (time_s[200:] - 30) / memory_s
    expected = settled * (1 + 2 * ((-1.0) ** n * np.exp(-(n**2) * age)).sum(axis=0))
    assert run.outflow_kg_s[200:] - run.outflow_kg_s[0] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("step_s", [150.0, 450.0])
def test_defaults_match_a_fine_grid_on_daily_swings(step_s):
    line, ends = paper_line(friction_factor=None), swings(np.arange(0, 86_400, step_s))
    run, fine = run_gas(line, *ends), run_gas(line, *ends, cells=200, longest_step_s=15)
    assert run.inflow_kg_s[10:] == pytest.approx(fine.inflow_kg_s[10:], rel=2e-4)
    assert run.outflow_kg_s[10:] == pytest.approx(fine.outflow_kg_s[10:], rel=2e-4)


@pytest.mark.parametrize("leak_m", [0.0, 700.0, 41_234.0, 1e5])
def test_mass_is_conserved_and_a_run_resumes_exactly(leak_m):
    ends = np.array(swings(np.cumsum(np.random.default_rng(0).uniform(5, 600, 200))))

    def run(rows, state=None):
        leak = np.full((200, 1), 2.0)[rows]
        return run_gas(paper_line(), *ends[:, rows], leak_m=[leak_m], leak_kg_s=leak, state=state)

    whole, first = run(slice(None)), run(slice(81))
    pack_kg = whole.pressure_pa[:, 1:-1].mean(axis=1) * AREA_M2 * 1e5 / 350**2
    kept_kg = whole.mass_in_kg - whole.mass_out_kg - 2.0 * (ends[0] - ends[0, 0])
    assert kept_kg == pytest.approx(pack_kg - pack_kg[0], abs=1e-5)
    second = run(slice(80, None), first.state)
    assert second.inflow_kg_s == pytest.approx(whole.inflow_kg_s[80:], abs=1e-9)
    assert second.mass_out_kg + first.mass_out_kg[-1] == pytest.approx(whole.mass_out_kg[80:])


@pytest.mark.parametrize("seed", range(12))
def test_the_implicit_scheme_settles_from_rest_and_through_reversal(seed):
    rng = np.random.default_rng(seed)
    line = replace(random_line(rng, 10 ** rng.uniform(2, 5.3)), rise_m=np.zeros(3))
    line = replace(line, friction_factor=0.02 if seed % 2 else None)
    time_s, inlet, outlet = held(600, 450.0, 5e6, 5e6)
    inlet[5:100] += rng.uniform(-1e6, 1e6, 95)
    outlet[100:] += 2e5
    run, steady = (run_gas(line, time_s, inlet, outlet, model=m) for m in ("atm", "amss"))
    assert run.inflow_kg_s[:5] == pytest.approx(0, abs=1e-3)
    assert steady.inflow_kg_s[-1] < 0
    assert run.inflow_kg_s[-1] == pytest.approx(steady.inflow_kg_s[-1], rel=1e-6)


@pytest.mark.parametrize("model", ["base", "amda"])
def test_the_other_implicit_models_come_to_rest_after_a_bump(model):
    time_s, inlet, outlet = held(2000, 30.0, 5e6, 5e6)
    inlet[3] += 1e4
    flow = run_gas(paper_line(1e4), time_s, inlet, outlet, model=model, cells=10).inflow_kg_s
    assert np.abs(flow[-100:]).max() < 0.01 * np.abs(flow).max()


def test_a_demand_gives_back_the_pressure_that_drove_it():
    time_s, inlet, outlet = swings(np.arange(0, 86_400, 150.0))
    demand = run_gas(paper_line(), time_s, inlet, outlet).outflow_kg_s
    run = run_gas(paper_line(), time_s, inlet, None, demand_kg_s=demand)
    assert run.pressure_pa[:, -1] == pytest.approx(outlet, rel=1e-5)


def test_arrays_that_do_not_match_are_refused():
    time_s, inlet, outlet = held(5)
    with pytest.raises(ValueError, match="times must rise"):
        run_gas(paper_line(), time_s[::-1], inlet, outlet)
    with pytest.raises(ValueError, match="leak_kg_s"):
        run_gas(paper_line(), time_s, inlet, outlet, leak_m=[1.0])
    with pytest.raises(ValueError, match="20 cells"):
        run_gas(paper_line(), time_s, inlet, outlet, state=np.zeros(9))
