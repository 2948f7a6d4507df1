"""Place and size a loss in a district, by how well each pipe's signature fits a change.

The likelihood is averaged over every metre of pipe, and over rates that are uniform in their
logarithm. The errors of the signature are integrated out, so a large leak is placed no more finely
than the model allows.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, log_ndtr, logsumexp

from leakflow.schemas.units import DAY_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.residuals import Residuals
from leakflow.tasks.inference.district.state import PERIODS, Fit, Loss
from leakflow.tasks.inference.district.window import Evidence
from leakflow.tasks.model.conventions import POOR_FIT

_LN_RATE_RANGE = math.log(100)  # the prior range of the rates: from a house's leak to a burst main
_KEPT_MISFIT = 30.0  # a pipe that fits worse than this has a probability below one in a million

# These were chosen on simulated street grids and on the replica of L-Town (docs/districts.md).
# The errors of a signature have heavier tails than their normal model, so the misfits are divided
# by this.
_WIDENING = 4.0
# A leak that was reported this long ago stays near its place. A change elsewhere is another leak.
_SETTLED_S = 3 * DAY_S
_NEAR_MISFIT = 9.0  # three standard deviations
# In about one place in ten, the errors of the signature are far above their usual size. Each pair
# is a multiple of that size, and its probability.
ERROR_SIZES = ((1.0, 0.9), (3.5, 0.1))
# A fit is poor if it leaves this multiple of what noise leaves only once in a million times.
_POOR_FIT_MULTIPLE, _POOR_FIT_CHANCE = 3, 1e-6


class _Placing(NamedTuple):
    """The fit of a loss along all the pipes, for one size of its signature's errors."""

    ln_likelihood: float
    allowed: Evidence  # with those errors allowed for
    ln_density: Floats  # [3, pipe]: at each pipe's start, middle and end
    scale: float  # the factor on the loss's rates, at the best place
    loss: Loss  # at that place


def placed(
    residuals: Residuals, evidence: Evidence, loss: Loss, course_kg_s: float
) -> tuple[float, Loss]:
    """Return the log marginal likelihood of a loss, and the loss at its best place and size.

    The evidence is for the loss's course in time, divided by `course_kg_s`.
    """
    sign, model = math.copysign(1.0, course_kg_s), residuals.model
    length_m = model.network.length_m[: residuals.signatures.shape[2]]
    start, end = sign * residuals.signatures
    weight = np.array([[1], [4], [1]]) / 6 * length_m / length_m.sum()  # Simpson's rule
    is_barred = np.zeros(len(length_m), bool)
    if loss.found_by != "pressure":  # the meters have shown its section
        is_barred |= model.pipe_sections != loss.section
    if loss.fit and loss.alarmed_s and loss.alarmed_s < residuals.now_s - _SETTLED_S:
        near = np.array(loss.fit.pipes)[loss.fit.least_misfit < _NEAR_MISFIT]
        is_barred |= ~np.isin(np.arange(len(length_m)), near)

    def best_place(allowed: Evidence, ln_prior: float = 0.0) -> _Placing:
        size, sd = np.swapaxes([allowed.along(at) for at in (start, (start + end) / 2, end)], 0, 1)
        ln_density = 0.5 * (size / sd) ** 2 + log_ndtr(size / sd)
        ln_density += np.log(math.sqrt(2 * math.pi) * sd / np.hypot(size, sd) / _LN_RATE_RANGE)
        ln_density[:, is_barred] = -1e9
        at, pipe = np.unravel_index(ln_density.argmax(), ln_density.shape)
        scale = max(size[at, pipe], sd[at, pipe]) / abs(course_kg_s)
        section, place = int(model.pipe_sections[pipe]), (int(pipe), float(at / 2))
        found = replace(loss, section=section, rates_kg_s=scale * loss.rates_kg_s, place=place)
        ln_likelihood = ln_prior + allowed.constant + float(logsumexp(ln_density, b=weight))
        return _Placing(ln_likelihood, allowed, ln_density, scale, found)

    # The errors of the signature depend on the place, so a first pass finds that without them.
    *_, scale, found = best_place(evidence)
    errors = scale * course_kg_s * residuals.signature_errors(found, loss.place is not None)
    tried = {
        size: best_place(evidence.allowing(size * errors), math.log(share))
        for size, share in ERROR_SIZES
    }
    ln_likelihood = float(logsumexp([one.ln_likelihood for one in tried.values()]))
    _, allowed, ln_density, scale, found = tried[1.0]
    error_size = max(tried, key=lambda size: tried[size].ln_likelihood)
    vector = scale * course_kg_s * residuals.signature(found)
    fit = _fit(residuals, evidence, allowed, -2 * (ln_density - ln_density.max()), vector)
    return ln_likelihood, replace(
        found, fit=replace(fit, change=fit.change / (scale * course_kg_s), error_size=error_size)
    )


def _fit(
    residuals: Residuals, evidence: Evidence, allowed: Evidence, misfit: Floats, vector: Floats
) -> Fit:
    """Return a parabola through the misfits [3, pipe] of each pipe that the loss may be on."""
    unexplained = 2 * (allowed.at(allowed.best(residuals.whitener.sd)) - allowed.at(vector))
    # If even the best place fits poorly, the errors are larger in proportion.
    misfit = misfit / (_WIDENING * max(unexplained / len(vector) / POOR_FIT, 1.0))
    pipes = np.flatnonzero(misfit.min(axis=0) < _KEPT_MISFIT)
    start, middle, end = misfit[:, pipes]
    # A curvature below this leaves the misfit as good as straight along the pipe.
    curvature = np.maximum(2 * (start + end - 2 * middle), 0.05)
    centre = 0.5 - (end - start) / (2 * curvature)
    change = np.where(residuals.whitener.is_used, evidence.best(residuals.whitener.sd), np.nan)
    return Fit(
        pipes=tuple(pipes.tolist()),
        centre=centre,
        sd=curvature**-0.5,
        misfit=middle - curvature * (0.5 - centre) ** 2,
        strength=math.sqrt(max(float(vector @ evidence.information @ vector), 0.0)),
        change=change[: residuals.pressure_channels].reshape(PERIODS, -1),
        is_poor=bool(unexplained > _POOR_FIT_MULTIPLE * chdtri(len(vector), _POOR_FIT_CHANCE)),
    )
