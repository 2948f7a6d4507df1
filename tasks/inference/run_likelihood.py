"""A leak's likelihood along the model's pipes, and the same on the pipes of the site file."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from leakflow.tasks.inference.posterior import Likelihood
from leakflow.tasks.inference.pressure_state import PipeFit
from leakflow.tasks.model.conventions import CLEAR_SD
from leakflow.tasks.model.pipeline import PipelineModel


def drawn_likelihood(fits: Iterable[PipeFit], model: PipelineModel) -> Likelihood:
    """Return the parabolas on the drawn pipes. The pipes of one run share their run's parabola."""
    return Likelihood.of_rows(
        [
            (pipe, length_m, run.position_m(index, fit.centre_m), fit.sd_m, fit.misfit)
            for fit in sorted(fits, key=lambda fit: fit.pipe)
            for run in [model.runs[fit.pipe]]
            for index, (pipe, length_m) in enumerate(
                zip(run.pipes, np.diff(run.edges_m), strict=True)
            )
        ]
    ).levelled()


def joined_at_nodes(fits: Sequence[PipeFit], model: PipelineModel) -> list[PipeFit]:
    """Return the parabolas shifted to agree where their pipes meet. Earlier ones stay as they are.

    A leak at a node is one hypothesis, whichever pipe it is approached from. Separate fits of the
    two pipes give it slightly different misfits, because each is linearised at its own solution.
    """
    network, joined = model.network, []
    known: dict[int, tuple[float, bool]] = {}  # by node: its chi-square, and whether that is sure
    for fit in fits:
        length_m = float(network.length_m[fit.pipe])
        least = ((min(max(fit.centre_m, 0.0), length_m) - fit.centre_m) / fit.sd_m) ** 2
        rises = {
            int(node): ((at_m - fit.centre_m) / fit.sd_m) ** 2
            for node, at_m in ((network.start[fit.pipe], 0.0), (network.end[fit.pipe], length_m))
        }
        # Far from its best place, a fit's parabola is only an extrapolation.
        is_near = {node: rise - least < CLEAR_SD**2 for node, rise in rises.items()}
        for node in rises:
            if node in known and (known[node][1] or is_near[node]):
                fit = replace(fit, misfit=known[node][0] - rises[node])
                break
        for node, rise in rises.items():
            if node not in known or (is_near[node] and not known[node][1]):
                known[node] = fit.misfit + rise, is_near[node]
        joined.append(fit)
    return joined
