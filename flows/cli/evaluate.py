"""`evaluate`."""

from typing import Annotated

from cyclopts import Parameter

from leakflow.flows.cli.common import RESULTS, Dask, Out, Sites, checked_input, run_flow
from leakflow.schemas.evaluation import TrialGrid

Numbers = Annotated[tuple[float, ...], Parameter(consume_multiple=True)]


def evaluate(
    sites: Sites,
    /,
    *,
    sizes: Numbers = TrialGrid.sizes,
    positions: int = TrialGrid.positions,
    noise: Numbers = TrialGrid.noise,
    runs: int = TrialGrid.runs,
    seed: int = TrialGrid.seed,
    dask: Dask = None,
    out: Out = RESULTS,
) -> int:
    """Simulate leaks on each site, to tell what it can detect and which method to trust.

    Parameters
    ----------
    sizes
        Leak sizes, as shares of the inflow.
    positions
        Places tried in each run, spread along the pipes.
    noise
        Multiples of the sensors' noise and drift.
    runs
        Repeats, each with its own instruments, friction, operation and places.
    seed
        The same seed gives the same trials.
    """
    grid = TrialGrid(sizes, positions, noise, runs, seed)
    with checked_input(sites, out, needs_archive=False, dask=dask):
        from leakflow.flows.evaluation import evaluation

        return run_flow(
            lambda: evaluation(sites, out, **vars(grid), dask=dask), out, "evaluation_methods"
        )
