"""The `fit` method: the most probable pipe, and a 95% interval along it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from leakflow.tasks.hydraulics.network import Place, distances_m
from leakflow.tasks.hydraulics.numerics import Bools
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.inference.fitting import Fit
from leakflow.tasks.inference.posterior import (
    Likelihood,
    candidates,
    joined_at_nodes,
    least_misfit,
    rival_notes,
)
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.search import fit_pipes, place_of
from leakflow.tasks.model.contents.compensation import physics_of
from leakflow.tasks.model.events import Event
from leakflow.tasks.model.noise import posterior_weights

_POOR_FIT = 2.0
_NAMED_ENDS = 2
_SMALLEST_PRESSURE_M = 0.05
_FULL_ABOVE_M = 0.5
_WANDER_FACTORS = np.geomspace(1 / 128, 8, 11)
_WANDER_LN_SD = 2.0
_USUAL_WANDER = 1 / 28
_SEASONAL_FROM = 0.5  # a main whose friction wanders less is sheltered from the seasons too


@dataclass(frozen=True)
class Placement:
    """Where a leak is. The interval is in metres from the start of its pipe."""

    place: Place
    low_m: float
    high_m: float
    notes: tuple[str, ...]
    likelihoods: tuple[Likelihood, ...] = ()


class Wander(NamedTuple):
    """One problem, with friction wandering in two ways. They agree once there is a history."""

    likely: Problem  # it weighs the readings
    expected: Problem  # at the mean of the variances that they leave open; it sets the interval


def learn_wander(fit: Fit) -> Wander:
    """Return the fit's problem, with friction wandering as much as its residuals show."""
    problem, parameters = fit.problem, fit.problem.calibration.parameters

    def scaled(factor: float) -> Problem:
        wander_sd, prior_sd = parameters.wander_sd.copy(), parameters.prior_sd.copy()
        prior_sd[parameters.columns("friction_trend")] *= min(1.0, factor / _SEASONAL_FROM)
        wander_sd[parameters.columns("friction")] *= factor
        wandering = replace(parameters, wander_sd=wander_sd, prior_sd=prior_sd)
        return replace(problem, calibration=replace(problem.calibration, parameters=wandering))

    ln_factors = np.log(_WANDER_FACTORS)
    deviance = np.array([fit.deviance(scaled(factor)) for factor in _WANDER_FACTORS])
    weights = posterior_weights(
        deviance + (np.log(_WANDER_FACTORS / _USUAL_WANDER) / _WANDER_LN_SD) ** 2
    )
    likely = scaled(float(np.exp(weights @ ln_factors)))
    if not problem.model.fluid.priors.friction_follows_weather:
        return Wander(likely, likely)
    return Wander(likely, scaled(float(np.sqrt(weights @ _WANDER_FACTORS**2))))


def place_leak(wander: Wander, events: Sequence[Event], leak: int) -> tuple[Fit, Placement | None]:
    """Return the fit on the most probable pipe, and the place, unless it could not leak there."""
    problem = wander.likely
    fits, model = fit_pipes(problem, events, leak), problem.model
    running = events[leak].shapes(problem.series.start_s, problem.series.end_s)[:, 0] > 0
    scale, is_slack = fits[0].misfit_scale, _is_slack(fits[0], running)
    slack_pa = is_slack * model.slack_head_m * model.pa_per_m
    doubt = scale * max(1.0, fits[0].error_growth(wander.expected, fits[0].columns[leak][0]))
    likelihoods = [_likelihood(fit, leak, running, doubt, slack_pa) for fit in fits]
    likelihoods = joined_at_nodes(likelihoods, model.site)
    least = least_misfit(likelihoods, model.site)
    likelihoods = [replace(one, misfit=one.misfit - least) for one in likelihoods]
    ranked = candidates(likelihoods, model.site)
    fit = fits[[one.pipe for one in likelihoods].index(ranked[0].pipe)]
    place, node = place_of(fit, leak), model.network.node_count + fit.leak_number(leak)
    if fit.linearised.equations.pressure_m[running, node].max(initial=0) < _SMALLEST_PRESSURE_M:
        return fit, None
    at_m = model.position_m(place)
    if events[leak].is_pinned:
        return fit, Placement(place, at_m, at_m, ())

    low_m, high_m = min(ranked[0].low_m, at_m), max(ranked[0].high_m, at_m)
    notes, distance_m = rival_notes(ranked), distances_m(model.network, place)
    notes += [
        f"A leak this close to meter {model.sensors.name[meter]} cannot be told from that meter "
        "going wrong: check it before digging."
        for meter in model.real_meters
        if distance_m[model.sensors.node[meter]] <= 0.75 * (high_m - low_m)
    ]
    notes += [
        "An earlier leak lies about here too; this may be the same one widening."
        for event in fit.events
        if event.place
        and event.onset_s < events[leak].onset_s < event.end_s
        and event.place.pipe == place.pipe
        and low_m <= model.position_m(event.place) <= high_m
    ][:1]
    notes += _fallback_notes(problem, running)
    if not model.boundary.is_fully_measured and not hang_from(model.network, 0):
        low_m, high_m = 0.0, float(model.network.length_m[place.pipe])
        notes.append(
            "Among loops and unmetered customers the position only points to a district: "
            "search the pipes around this one too."
        )
    if is_slack:
        notes.append(
            "The pressure falls to atmospheric or below, so the line may not be full: "
            "the interval is widened for that."
        )
    if scale > _POOR_FIT:
        notes.append(
            "One leak fits the readings poorly: two may have opened together, or the site file "
            "may be wrong, so treat the position with caution."
        )
    return fit, Placement(place, low_m, high_m, tuple(notes), tuple(likelihoods))


def why_unplaced(problem: Problem, event: Event, heads_were_read: bool) -> str:
    """Return why a leak has no position, and what would give one."""
    model = problem.model
    if heads_were_read:
        return (
            "No position: by the readings the pipe is not under pressure; check the elevations "
            "and whether the pressure units are gauge or absolute."
        )
    if failed := _failed_gauges(problem, problem.series.overlaps(event.onset_s, event.end_s)):
        names = " and ".join(model.sensors.name[gauge] for gauge in failed)
        return f"No position: that takes {names}, which gave no usable readings while it ran."
    nodes = list(model.site.nodes)
    network = model.network
    ends = np.flatnonzero(
        (np.abs(network.incidence()).sum(axis=0) == 1) * len(model.boundary.unmeasured)
    )
    wanted = {*model.sensors.node[model.real_meters], *ends[:_NAMED_ENDS]}
    wanted |= {*network.start[network.devices], *network.end[network.devices]}
    lacking = wanted - set(model.sensors.node[model.heads])
    if not lacking:
        return "No position: it ran too briefly, or while the line was at rest."
    return (
        "No position: that takes a pressure sensor at "
        + " and ".join(nodes[node] for node in sorted(lacking))
        + ", or else a head_m or pump_curve there in the site file."
    )


def _failed_gauges(problem: Problem, rows: Bools) -> list[int]:
    """Return the pressure sensors that were out for a quarter of these blocks or more."""
    lost = np.isnan(problem.series.value[rows]).sum(axis=0)
    return [g for g in problem.model.gauges.tolist() if lost[g] >= max(1, rows.sum() / 4)]


def _fallback_notes(problem: Problem, rows: Bools) -> list[str]:
    model = problem.model
    given = {model.sensors.node[s]: s for s in model.stated_heads}
    return [
        f"While {model.sensors.name[gauge]} was out, the position falls back on "
        + (
            f"the flows and {model.sensors.name[given[node]]}."
            if node in given
            else "the other sensors."
        )
        for gauge in _failed_gauges(problem, rows)
        for node in [model.sensors.node[gauge]]
    ]


def _is_slack(fit: Fit, running: Bools) -> bool:
    """Whether some part of the line had no pressure for most of the time that it flowed."""
    problem, model = fit.problem, fit.problem.model
    rows = running & ~model.is_resting(problem.readings)
    pressure_m = fit.linearised.equations.pressure_m[rows]
    pressure_m = model.fluid.gauge_pa(pressure_m * model.pa_per_m) / model.pa_per_m
    # A line may well discharge into the open at its ends.
    pressure_m[:, model.sensors.node[np.r_[model.meters, model.heads]]] = np.inf
    is_slack = (pressure_m < _FULL_ABOVE_M).any(axis=1) | problem.is_slack[rows].any(axis=1)
    return bool(is_slack.sum() > 0.5 * rows.sum())


def _likelihood(fit: Fit, leak: int, running: Bools, scale: float, slack_pa: float) -> Likelihood:
    model, pipe, column = fit.problem.model, place_of(fit, leak).pipe, fit.columns[leak][0]
    equations, length_m = fit.linearised.equations, float(model.network.length_m[pipe])
    moves_pa = np.abs(equations.by_fraction[running][:, equations.head_rows, fit.leak_number(leak)])
    unfilled = slack_pa / max(moves_pa.max(initial=0.0), 1e-9)
    contents, fraction = fit.problem.calibration.contents, place_of(fit, leak).fraction
    uneven = 0.0
    if contents:
        uneven = physics_of(model).unevenness(contents, fit.problem.calibration.profile)
    unmodelled = unfilled**2 + uneven**2 * fraction * (1 - fraction)
    sd = np.sqrt(abs(fit.covariance[column, column]) * scale + unmodelled)
    return Likelihood(
        model.pipe_name(pipe),
        float(fit.unbounded[column] * length_m),
        float(sd * length_m),
        fit.unbounded_misfit / scale,
    )
