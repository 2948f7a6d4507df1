"""The `fit` method: generalised least squares of a leak's place, jointly with all other unknowns.

The joint fit (`inference/fitting.py`) is run with the leak on each likely pipe. On a pipe of length
L it gives the best fraction f, its variance v and a misfit m, and so the parabola

    chi2(x) = m / s + (x - f L)^2 / (L^2 (s v + u))

where s inflates the errors if the fit is poor, and u is the variance from what the model leaves
out. The pipes that get no full fit take their parabolas from the linear screen.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakflow.schemas.notes import Note, note
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.inference.fitting import FRACTION_SD, Fit, FitError, fit_events
from leakflow.tasks.inference.posterior import Likelihood, area_share
from leakflow.tasks.inference.pressure_state import PipeFit
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.run_likelihood import drawn_likelihood, joined_at_nodes
from leakflow.tasks.inference.search import fit_pipes, place_of, screen_pipes, sees_head_loss
from leakflow.tasks.localization.fitted_leak import FittedLeak
from leakflow.tasks.localization.imbalance import RATE_WITHIN, Imbalance, rate_and_loss
from leakflow.tasks.localization.locator import Locator, MethodEstimate, Sighting, why_no_heads
from leakflow.tasks.model.contents.compensation import physics_of
from leakflow.tasks.model.conventions import POOR_FIT
from leakflow.tasks.model.events import Event
from leakflow.tasks.model.noise import AGEING
from leakflow.tasks.model.parameters import UNEVEN_FOULING
from leakflow.tasks.model.pipeline import PipelineModel

# A position's error is in proportion to the rate's. Judgement: at this share it misleads a crew.
_PLACED_WITHIN = 0.3
# Drawn elevations are good to about this, so a lower modelled pressure may be none at all.
_FULL_ABOVE_M = 0.5
# A run's friction is as uneven as that of this many stretches which differ as separate runs do.
# Judgement, checked on simulated mains: with even friction their areas were a quarter too short,
# and with two stretches those of lines without gauges were needlessly long.
_STRETCHES_IN_RUN = 4
_MOST_AREA_SHARE = 0.5  # judgement: a search area of over half of the pipes is no position
_NAMED_ENDS = 2  # two heads suffice for a position, so no more dead ends are suggested


def _locate(sighting: Sighting) -> MethodEstimate | None:
    if (leak := sighting.imbalance) is None or not leak.event.is_leak:
        return None
    try:
        found = _fitted(leak)
    except FitError:
        found = None
    return found or MethodEstimate(
        rate_kg_s=leak.rate_kg_s, why_unplaced=(note("unplaced_misfit"),)
    )


def _fitted(leak: Imbalance) -> MethodEstimate | None:
    """Return the leak as the joint fit has it; None if the plain balance does not bear that out."""
    problem, event, index = leak.wander.likely, leak.event, leak.index

    def unplaced(fit: Fit, reason: Note) -> MethodEstimate:
        fitted = FittedLeak(fit, index, leak.rate_kg_s)
        return MethodEstimate(rate_kg_s=leak.rate_kg_s, why_unplaced=(reason,), fitted=fitted)

    if not sees_head_loss(problem, event.onset_s, event.end_s):
        return unplaced(fit_events(problem, leak.log), _why_no_head_loss(problem, event))
    fit, *rivals = fit_pipes(problem, leak.log, index)
    running = event.shapes(problem.series.start_s, problem.series.end_s)[:, 0] > 0
    flow_kg_s = fit.linearised.leak_kg_s[:, fit.leak_number(index)]
    if not flow_kg_s[running].any():  # an orifice passes nothing without pressure
        return unplaced(fit, note("unplaced_no_pressure"))
    rate_kg_s, lost_kg = rate_and_loss(event, problem.series, flow_kg_s)
    if not leak.balance.allows(rate_kg_s, leak.rate_kg_s, _PLACED_WITHIN) or not rate_kg_s > 0:
        return None
    # The orifice law needs the pressure at the leak, which a line that is not full does not give.
    is_slack = _is_slack(fit, running)
    agrees = leak.balance.allows(rate_kg_s, leak.rate_kg_s, RATE_WITHIN)
    if _has_no_contrast(event) or is_slack or not agrees:
        rate_kg_s, lost_kg = leak.rate_kg_s, leak.lost_kg
    notes = _fallback_notes(problem, running)
    notes += [note("district_only")] * _is_district(problem.model)
    notes += [note("slack_line")] * is_slack + [note("poor_fit")] * (fit.misfit_scale > POOR_FIT)
    likelihood = _likelihood([fit, *rivals], leak, running, is_slack)
    if _has_no_contrast(event) and area_share(likelihood) > _MOST_AREA_SHARE:
        why = (note("unplaced_old"),)
        return MethodEstimate(rate_kg_s=rate_kg_s, why_unplaced=why, lost_kg=lost_kg)
    return MethodEstimate(
        rate_kg_s=rate_kg_s,
        notes=(*notes,),
        likelihood=likelihood,
        lost_kg=lost_kg,
        fitted=FittedLeak(fit, index, rate_kg_s),
    )


def _likelihood(fits: Sequence[Fit], leak: Imbalance, running: Bools, is_slack: bool) -> Likelihood:
    """Return the likelihood over all the section's pipes, from the full fits, best first."""
    best, index = fits[0], leak.index
    model, column = best.problem.model, best.columns[index][0]
    scale = best.misfit_scale * max(1.0, best.error_growth(leak.wander.expected, column))
    if _has_no_contrast(leak.event):
        scale = max(scale, _variance_from_means(best, column) / best.covariance[column, column])

    def parabola(pipe: int, centre: float, variance: float, misfit: float, like: Fit) -> PipeFit:
        length_m = float(model.network.length_m[pipe])
        sd_m = np.hypot(
            length_m * (variance * scale) ** 0.5, _model_error_m(like, index, running, is_slack)
        )
        return PipeFit(pipe, float(centre * length_m), float(sd_m), float(misfit / scale))

    parabolas = [
        parabola(
            place_of(fit, index).pipe,
            fit.unbounded[column],
            abs(fit.covariance[column, column]),
            fit.unbounded_misfit,
            fit,
        )
        for fit in fits
    ]
    if len(fits) < len(model.runs):
        screen, fitted = screen_pipes(best, index), {one.pipe for one in parabolas}
        parabolas += [
            parabola(p, screen.centre[p], screen.sd[p] ** 2, best.misfit + screen.excess[p], best)
            for p in np.argsort(screen.least_excess).tolist()
            if p not in fitted
        ]
    likelihood = drawn_likelihood(joined_at_nodes(parabolas, model), model)
    if not _is_district(model):
        return likelihood
    # Each pipe keeps its best misfit, and every place on it becomes about as likely as that one.
    best_m = likelihood.best_m
    return replace(
        likelihood, centre_m=best_m, sd_m=likelihood.length_m, misfit=likelihood.at(best_m)
    )


def _has_no_contrast(event: Event) -> bool:
    """Whether no reading is without the leak: it is older than the archive, and still runs."""
    return event.is_old and not event.end


def _variance_from_means(fit: Fit, column: int) -> float:
    """Return the variance that a leak's fraction has if only the mean readings are known.

    The means place a leak only as well as the friction is known beforehand. The full fit also uses
    how the head loss curves with the flow, but slight errors of the sensors bend that curve too.
    """
    linear = fit.linearised
    jacobian = linear.by_parameter.mean(axis=0)
    covariance = np.median(
        fit.problem.block_covariance(linear.by_reading).diagonal(0, 1, 2), axis=0
    )
    information = (jacobian.T / covariance) @ jacobian + np.eye(len(fit.estimate))
    return float(np.linalg.inv(information)[column, column] * FRACTION_SD**2)


def _is_district(model: PipelineModel) -> bool:
    """Whether loops and unmetered customers leave the flows too uncertain for a position."""
    return not model.boundary.is_fully_measured and not hang_from(model.network, 0)


def _model_error_m(fit: Fit, leak: int, running: Bools, is_slack: bool) -> float:
    """Return the position's error from a line that is not full, or from uneven resistance."""
    model, calibration, place = fit.problem.model, fit.problem.calibration, place_of(fit, leak)
    equations = fit.linearised.equations
    by_fraction_pa = equations.by_fraction[running][:, equations.head_rows, fit.leak_number(leak)]
    slack_pa = is_slack * model.slack_head_m * model.pa_per_m
    variance = (slack_pa / max(np.abs(by_fraction_pa).max(initial=0.0), 1e-9)) ** 2
    # The resistance strays from the model's along the run, but is calibrated from end to end.
    parameters = calibration.parameters
    friction_sd = parameters.prior_sd[parameters.columns("pipe_friction")]  # by run, or one for all
    is_one_pipe = len(model.runs[place.pipe].pipes) == 1  # which is taken to have been laid alike
    uneven = 0.0 if is_one_pipe else friction_sd[min(place.pipe, len(friction_sd) - 1)] ** 2
    # The stretches have also fouled at different rates since the baseline.
    age_s = max(fit.events[leak].onset_s - calibration.end_s, 0.0)
    fouled = UNEVEN_FOULING**2 * -np.expm1(-2 * age_s / AGEING.time_s)
    uneven = (uneven + fouled * model.fluid.priors.friction_follows_weather) / _STRETCHES_IN_RUN
    if calibration.contents:
        uneven += physics_of(model).unevenness(calibration.contents, calibration.profile) ** 2
    variance += uneven * place.fraction * (1 - place.fraction)
    return float(variance**0.5 * model.network.length_m[place.pipe])


def _is_slack(fit: Fit, running: Bools) -> bool:
    """Whether some part of the line had no pressure for most of the time that it flowed."""
    problem, model, network = fit.problem, fit.problem.model, fit.problem.model.network
    rows = running & ~model.is_resting(problem.readings)
    pressure_m = fit.linearised.equations.pressure_m[rows]
    leaks = [event.place for event in fit.events if event.place]
    head_m = pressure_m + np.append(network.elevation_m, [*map(network.elevation_at_m, leaks)])

    def at_bend_m(bend: Place) -> Floats:
        nodes = [(0.0, network.start[bend.pipe]), (1.0, network.end[bend.pipe])]
        nodes += [
            (k.fraction, network.node_count + n) for n, k in enumerate(leaks) if k.pipe == bend.pipe
        ]
        fractions, columns = zip(*sorted(nodes), strict=True)
        weights = [np.interp(bend.fraction, fractions, unit) for unit in np.eye(len(nodes))]
        return np.asarray(head_m[:, columns] @ weights - network.elevation_at_m(bend))

    pressure_m = np.column_stack([pressure_m, *map(at_bend_m, network.bends())])
    pressure_m = model.fluid.gauge_pa(pressure_m * model.pa_per_m) / model.pa_per_m
    # A line may well discharge into the open at its ends.
    pressure_m[:, model.sensors.node[np.r_[model.meters, model.heads]]] = np.inf
    is_slack = (pressure_m < _FULL_ABOVE_M).any(axis=1) | problem.is_slack[rows].any(axis=1)
    return bool(is_slack.sum() > 0.5 * rows.sum())


def _why_no_head_loss(problem: Problem, event: Event) -> Note:
    """Return why no head loss was read while a leak ran, and what would give one."""
    model, network = problem.model, problem.model.network
    if failed := _failed_gauges(problem, problem.series.overlaps(event.onset_s, event.end_s)):
        return note("unplaced_gauges_out", gauges=tuple(model.sensors.name[g] for g in failed))
    ends = np.flatnonzero(
        (np.abs(network.incidence()).sum(axis=0) == 1) * len(model.boundary.unmeasured)
    )
    wanted = {*model.sensors.node[model.real_meters], *ends[:_NAMED_ENDS]}
    wanted |= {*network.start[network.devices], *network.end[network.devices]}
    if lacking := sorted(wanted - set(model.sensors.node[model.heads])):
        return note("unplaced_no_gauges", nodes=tuple([*model.site.nodes][n] for n in lacking))
    return note("unplaced_brief")


def _failed_gauges(problem: Problem, rows: Bools) -> list[int]:
    """Return the pressure sensors that were out for a quarter of these blocks or more."""
    lost = np.isnan(problem.series.value[rows]).sum(axis=0)
    return [g for g in problem.model.gauges.tolist() if lost[g] >= max(1, rows.sum() / 4)]


def _fallback_notes(problem: Problem, rows: Bools) -> list[Note]:
    sensors = problem.model.sensors
    stated = {sensors.node[head]: sensors.name[head] for head in problem.model.stated_heads}
    return [
        note("falls_back_on_stated_head", gauges=(sensors.name[gauge],), heads=(head,))
        if (head := stated.get(sensors.node[gauge]))
        else note("falls_back_on_other_sensors", gauges=(sensors.name[gauge],))
        for gauge in _failed_gauges(problem, rows)
    ]


FIT = Locator("fit", ("liquid", "gas"), why_no_heads, _locate)
