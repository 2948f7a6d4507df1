"""The seeded trials of a grid: runs x noise x sizes x positions."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.scenario import Leak, Scenario
from leakflow.schemas.site import Site
from leakflow.tasks.evaluation.conditions import Conditions

_SCALED = ("meter_noise", "meter_drift", "pressure_noise", "pressure_drift")
_DISTRICT_SIZES = (0.025, 0.05, 0.1, 0.2)  # customers hide the sizes that are tried on a main


@dataclass(frozen=True)
class Trial:
    """One archive to simulate and diagnose."""

    number: int
    run: int
    noise_scale: float
    leak_share: float
    scenario: Scenario


def suited_grid(grid: TrialGrid, site: Site) -> TrialGrid:
    """Return the grid for one site. Without pipes there is one place, and only time varies."""
    if site.is_district and grid.sizes == TrialGrid.sizes:
        grid = replace(grid, sizes=_DISTRICT_SIZES)
    return grid if site.pipes else replace(grid, positions=1)


def batch_count(grid: TrialGrid) -> int:
    """Return the number of batches: one for each run at each level of noise."""
    return grid.runs * len(grid.noise)


def batch_trials(conditions: Conditions, grid: TrialGrid, batch: int) -> list[Trial]:
    """Return a batch's trials, the leak-free one first. They differ only in their leak.

    All is drawn from the seed, the run and the noise, so that no batch depends on another.
    """
    run, level = divmod(batch, len(grid.noise))
    scale, base = grid.noise[level], conditions.scenario
    rng = np.random.default_rng([grid.seed, run, round(scale * 1e6)])
    onset_h = conditions.baseline_h + rng.uniform(*conditions.onset_h)
    scaled = {name: scale * getattr(base.errors, name) for name in _SCALED}
    calm = base.model_copy(
        update={
            "seed": int(rng.integers(2**32)),
            "duration_h": onset_h + conditions.leak_h,
            "errors": base.errors.model_copy(update=scaled),
        }
    )
    places = spread_places(conditions.site, grid.positions, rng)
    trials = [Trial(batch * grid.trials_per_batch, run, scale, 0.0, calm)]
    for share, (pipe, position_m) in product(grid.sizes, places):
        rate_kg_s = share * conditions.inflow_kg_s
        leak = Leak(pipe=pipe, position_m=position_m, rate_kg_s=rate_kg_s, start_h=onset_h)
        leaking = calm.model_copy(update={"leaks": (leak,)})
        trials.append(Trial(trials[-1].number + 1, run, scale, share, leaking))
    return trials


def spread_places(site: Site, count: int, rng: np.random.Generator) -> list[tuple[str, float]]:
    """Lay the pipes end to end, and draw one place in each of `count` equal stretches."""
    if not (names := list(site.pipes)):
        return [("", 0.0)] * count
    starts_m = np.cumsum([0.0, *(pipe.length_m for pipe in site.pipes.values())])
    along_m = (np.arange(count) + rng.random(count)) / count * starts_m[-1]
    pipes = np.searchsorted(starts_m[:-1], along_m, side="right") - 1
    return [(names[p], float(at_m - starts_m[p])) for p, at_m in zip(pipes, along_m, strict=True)]
