"""The seeded trials of a grid: runs x noise x sizes x positions."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.scenario import Leak, Scenario
from leakflow.schemas.site import Site
from leakflow.tasks.evaluation.conditions import ONSET_BLOCKS, Conditions
from leakflow.tasks.simulation.operation import HOUR_S

_SCALED = ("meter_noise", "meter_drift", "pressure_noise", "pressure_drift")


@dataclass(frozen=True)
class Trial:
    """One archive to simulate and diagnose."""

    number: int
    run: int
    noise_scale: float
    leak_share: float
    scenario: Scenario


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
    onset_h = conditions.baseline_h + rng.uniform(*ONSET_BLOCKS) * conditions.block_s / HOUR_S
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
    names = list(site.pipes)
    starts_m = np.cumsum([0.0, *(pipe.length_m for pipe in site.pipes.values())])
    along_m = (np.arange(count) + rng.random(count)) / count * starts_m[-1]
    pipes = np.searchsorted(starts_m[:-1], along_m, side="right") - 1
    return [(names[p], float(at_m - starts_m[p])) for p, at_m in zip(pipes, along_m, strict=True)]
