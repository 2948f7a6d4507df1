"""`evaluate`."""

from datetime import date
from typing import Annotated

from cyclopts import Parameter

from leakflow.flows.cli.common import RESULTS, Dask, Out, Sites, checked_input, run_flow
from leakflow.schemas.errors import InputError, check_period
from leakflow.schemas.evaluation import TrialGrid

Numbers = Annotated[tuple[float, ...], Parameter(consume_multiple=True)]


def evaluate(
    sites: Sites,
    /,
    *,
    replay: bool = False,
    first: Annotated[date | None, Parameter(name="--from")] = None,
    last: Annotated[date | None, Parameter(name="--to")] = None,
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
    replay
        Add the leaks to the site's own leak-free archive, in place of simulated readings.
    first
        With --replay, the first day that is judged, as YYYY-MM-DD.
    last
        With --replay, the last leak-free day.
    sizes
        Leak sizes, as shares of the inflow. A district gets 0.025 0.05 0.1 0.2 by default.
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
    if replay:
        if grid.noise != TrialGrid.noise:
            raise InputError("--noise: a replay uses the archive's own noise; leave --noise out")
        check_period(first, last)
        with checked_input(sites, out, dask=dask):
            from leakflow.flows.replay import replay as flow

            asked = first, last, sizes, positions, runs, seed, dask
            return run_flow(lambda: flow(sites, out, *asked), out, "replay_sizes")
    if first or last:
        raise InputError(f"--{'from' if first else 'to'}: it limits a replay; add --replay")
    with checked_input(sites, out, needs_archive=False, dask=dask):
        from leakflow.flows.evaluation import evaluation

        return run_flow(
            lambda: evaluation(sites, out, **vars(grid), dask=dask), out, "evaluation_methods"
        )
