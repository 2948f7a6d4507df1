"""`train`."""

from leakflow.flows.commands.common import RESULTS, Dask, Out, Sites, check_input, run_flow


def train(sites: Sites, /, *, force: bool = False, dask: Dask = None, out: Out = RESULTS) -> int:
    """Simulate labelled leaks on each calibrated site, and train the k-NN classifier on them.

    Parameters
    ----------
    force
        Train again even if nothing changed.
    """
    check_input(sites, out, dask=dask)
    from leakflow.flows.training import training

    return run_flow(lambda: training(sites, out, force, dask), out, "classifiers")
