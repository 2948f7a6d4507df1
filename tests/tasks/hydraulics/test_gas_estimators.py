"""The estimators on Tatara and Kowalczuk's line: 100 km, 0.4 m, from 112.28 to 80 bar."""

import numpy as np
import pytest

from leakflow.tasks.hydraulics.gas_estimators import (
    EndFlows,
    alarm_threshold,
    friction_from_pressures,
)
from leakflow.tasks.hydraulics.gas_models import run_gas
from support.gas_paper import INLET_PA, LENGTH_M, OUTLET_PA, noisy_runs, paper_line, true_ends


def test_equation_23_is_colebrook_at_the_steady_flow():
    pipe = {"length_m": 1e5, "diameter_m": 0.4, "roughness_m": 5e-5}
    factor = friction_from_pressures(
        INLET_PA, OUTLET_PA, **pipe, sound_speed_m_s=350, viscosity_pa_s=1.1e-5
    )
    by_paper, by_law = (
        run_gas(paper_line(friction_factor=f), [0.0], [INLET_PA], [OUTLET_PA]).inflow_kg_s
        for f in (factor, None)
    )
    assert by_paper == pytest.approx(by_law, rel=1e-9)


def test_equation_17_places_the_leak_and_is_guarded_without_one():
    """The flows are eq. 31's, by hand: 40.0028 kg/s, or 42.355 and 38.355 with 4 lost at 40 km."""
    flows = EndFlows(*np.array([[42.355, 40.0], [38.355, 40.0], [40.0028, 40.0], [40.0028, 40.0]]))
    assert flows.share == pytest.approx([0.4, 0.5], abs=1e-4)
    assert flows.size_kg_s == pytest.approx([4.0, 0.0])
    assert abs(EndFlows(*np.array([[41.0], [40.999], [40.0], [40.0]])).share[0]) <= 2


def test_the_indicator_is_the_sum_of_equations_14_and_15():
    at_inlet, at_outlet = np.random.default_rng(0).normal(size=(2, 60))
    by_lag, expected = np.zeros(20), []
    for k in range(60):
        earlier = np.array([at_inlet[k - lag] if lag <= k else 0.0 for lag in range(1, 21)])
        by_lag = 0.99 * by_lag + 0.01 * earlier * at_outlet[k]
        expected.append(by_lag.sum())
    assert EndFlows(at_inlet, at_outlet, *np.zeros((2, 60))).indicator() == pytest.approx(expected)


# The noise is that of their Table 4, and the forgetting factor 0.99. The expected scatter comes
# from 400 runs of a separate implementation; for AMSS it agrees with the Cramér-Rao bound for the
# equivalent 199 samples, 263 m and 0.0201 kg/s. Their Table A1 prints 930 m and 0.0113 kg/s, which
# that noise cannot give.
@pytest.mark.parametrize(
    ("model", "position_sd_m", "size_sd_kg_s"), [("amss", 260, 0.020), ("base", 360, 0.029)]
)
def test_experiment_one_scatters_as_its_noise_implies(model, position_sd_m, size_sd_kg_s):
    share, size = noisy_runs(model, *true_ends(4e4, 4.0), runs=200, seed=1).tracks()
    assert LENGTH_M * share[:, -1].std() == pytest.approx(position_sd_m, rel=0.15)
    assert size[:, -1].std() == pytest.approx(size_sd_kg_s, rel=0.15)
    assert LENGTH_M * share[:, -1].mean() == pytest.approx(4e4, abs=300)
    assert size[:, -1].mean() == pytest.approx(4.0, abs=0.01)


# From the same separate implementation: the share of leak-free samples under their eq. 16's
# threshold, taken as -0.01, and the threshold that alarms in one hour of a hundred.
@pytest.mark.parametrize(
    ("model", "papers_alarms", "needed"), [("amss", 0.20, -0.06), ("base", 0.39, -0.17)]
)
def test_a_leak_free_threshold_seldom_alarms_and_finds_a_leak(model, papers_alarms, needed):
    time_s, true = true_ends(4e4, 0.0)
    quiet = noisy_runs(model, time_s, true, runs=150, seed=2).indicator()[:, 500:]
    assert (quiet < -0.01).mean() == pytest.approx(papers_alarms, abs=0.04)
    threshold = np.median([alarm_threshold(one) for one in quiet])
    assert threshold == pytest.approx(needed, rel=0.2)
    hours = quiet[:, : 5 * 756].reshape(-1, 756)
    assert (hours < threshold).any(axis=1).mean() < 0.03
    alarms = noisy_runs(model, *true_ends(4e4, 0.8), runs=10, seed=3).indicator() < threshold
    assert alarms[:, -1].all()
