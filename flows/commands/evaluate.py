"""`evaluate`."""

from typing import Annotated

from cyclopts import Parameter

from leakflow.flows.commands.common import RESULTS, Dask, Out, Sites, check_input, run_flow
from leakflow.schemas.evaluation import Plan

Numbers = Annotated[tuple[float, ...], Parameter(consume_multiple=True)]


def evaluate(
    sites: Sites,
    /,
    *,
    sizes: Numbers = Plan.sizes,
    positions: int = Plan.positions,
    noise: Numbers = Plan.noise,
    runs: int = Plan.runs,
    seed: int = Plan.seed,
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
    plan = Plan(sizes, positions, noise, runs, seed)
    check_input(sites, out, needs_archive=False, dask=dask)
    from leakflow.flows.evaluation import evaluation

    return run_flow(
        lambda: evaluation(sites, out, **vars(plan), dask=dask), out, "evaluation_methods"
    )
