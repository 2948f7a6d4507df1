"""The gas models' speed: ATM against the cells and a dense solve, and the paper's whole grid."""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from timing import median_seconds, report

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from leakflow.tasks.hydraulics.gas_models import MODELS
from support import gas_paper as paper

SIZES_KG_S = (0, 0.04, 0.1, 0.4, 0.8, 1.6, 2, 4, 8, 16)
PLACES_M = (100, 4000, 13_870, 40_000, 73_750, 98_200)
STEPS = 2000


def atm_step_s(cells):
    """Return the processor time of one whole step of ATM."""
    step_s = paper.STEP_S * (paper.CELLS / cells) ** 2  # stable on any grid
    ends = (
        step_s * np.arange(STEPS),
        np.full(STEPS, paper.INLET_PA),
        np.full(STEPS, paper.OUTLET_PA),
    )
    return median_seconds(lambda: paper.paper_run(*ends, cells=cells))[0] / STEPS


def dense_step_s(cells):
    """Return that of NumPy's solve alone, for the matrix of eq. 5."""
    area_m2, step_s, b = np.pi * 0.2**2, 0.01, 2 * cells / (4 * paper.LENGTH_M)
    difference = b * np.diff(np.eye(cells + 1), axis=0)
    gradient = -difference.T
    gradient[[0, -1]] *= 2
    matrix = np.block(
        [
            [1.5 / (area_m2 * step_s) * np.eye(cells + 1), gradient],
            [difference, 1.5 * area_m2 / (350**2 * step_s) * np.eye(cells)],
        ]
    )
    known = np.ones(len(matrix))
    return median_seconds(lambda: [np.linalg.solve(matrix, known) for _ in range(100)])[0] / 100


def one_setting(setting):
    """Return each model's bias and deviation of position [km] and size [kg/s]."""
    size_kg_s, place_m, runs = setting
    time_s, true = paper.true_ends(place_m, size_kg_s)
    figures = []
    for model in MODELS:
        flows = paper.noisy_runs(model, time_s, true, runs, seed=place_m)
        flows.indicator()
        share, size = flows.tracks()
        errors = (paper.LENGTH_M * share[:, -1] - place_m) / 1000, size[:, -1] - size_kg_s
        figures.append([figure for error in errors for figure in (error.mean(), error.std())])
    return figures


def main():
    """Print the figures, and return whether all targets hold."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="for each of the 60 settings")
    runs = parser.parse_args().runs
    small, large = atm_step_s(100), atm_step_s(1000)
    holds = [
        report("ATM's step, 1,000 cells over 100", large / small, at_most=13),
        report("A dense solve over ATM's step, 100 cells", dense_step_s(100) / small, at_least=20),
    ]
    one_setting((4, 40_000, 1))
    settings, started = [*product(SIZES_KG_S, PLACES_M, [runs])], time.perf_counter()
    with ProcessPoolExecutor(2) as pool:
        figures = list(pool.map(one_setting, settings))
    minutes = (time.perf_counter() - started) / 60
    print(f"60 settings x {runs} runs x 4 models, on two cores: {minutes:.2g} min")
    print("4 kg/s at 40 km: bias and deviation of position [km], then of size [kg/s]")
    for model, row in zip(MODELS, figures[settings.index((4, 40_000, runs))], strict=True):
        print(f"{model:>5}", *(f"{figure:8.3f}" for figure in row))
    return all(holds)


if __name__ == "__main__":
    sys.exit(not main())
