"""Tatara and Kowalczuk's reference line (Tables 2-4), and their experiment on it."""

import numpy as np

from leakflow.tasks.hydraulics.gas_estimators import EndFlows
from leakflow.tasks.hydraulics.gas_models import GasLine, run_gas

INLET_PA, OUTLET_PA, LENGTH_M = 112.28e5, 80e5, 1e5
CELLS, STEP_S = 5, 1e4 / 350 / 6
ONSET_S, GROWTH_S = 105.5 * 60, 17.5 * 60
NOISE = np.array([0.056e5, 0.04e5, 0.2, 0.2])


def paper_line(length_m=LENGTH_M, degrees=0.0, friction_factor=0.02):
    rise_m = length_m * np.sin(np.radians(degrees))
    pipe = np.array([[length_m], [0.4], [rise_m], [5e-5], [1.0]])
    return GasLine(*pipe, 350.0, 1.1e-5, friction_factor)


def true_ends(leak_m, leak_kg_s, steps=5000):
    """Return times, and both pressures and both flows [4, time], from 100 segments."""
    time_s = STEP_S * np.arange(steps)
    inlet, outlet = np.full(steps, INLET_PA), np.full(steps, OUTLET_PA)
    leak = -leak_kg_s * np.expm1(-np.maximum(time_s - ONSET_S, 0) / GROWTH_S)
    run = run_gas(
        paper_line(), time_s, inlet, outlet, cells=50, leak_m=[leak_m], leak_kg_s=leak[:, None]
    )
    return time_s, np.array([inlet, outlet, run.inflow_kg_s, run.outflow_kg_s])


def paper_run(time_s, inlet_pa, outlet_pa, model="atm", line=None, **more):
    """Run a model by the paper's scheme, on its grid."""
    scheme = {"cells": CELLS, "implicit": False, "longest_step_s": STEP_S} | more
    return run_gas(line or paper_line(), time_s, inlet_pa, outlet_pa, model=model, **scheme)


def noisy_runs(model, time_s, true, runs, seed):
    """Return a model's flows beside noisy readings, as [run, time]."""
    read = true + NOISE[:, None] * np.random.default_rng(seed).normal(size=(runs, *true.shape))
    results = [paper_run(time_s, one[0], one[1], model) for one in read]
    modelled = np.array([[run.inflow_kg_s, run.outflow_kg_s] for run in results])
    return EndFlows(read[:, 2], read[:, 3], modelled[:, 0], modelled[:, 1])
