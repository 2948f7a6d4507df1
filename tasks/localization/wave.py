"""The `wave` method: where a leak's fronts came from, alone and pooled with `fit`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakflow.schemas.site import Site
from leakflow.tasks.inference.posterior import Likelihood, candidates, least_misfit, rival_notes
from leakflow.tasks.inference.pressure_state import Wave
from leakflow.tasks.localization.fit import Placement
from leakflow.tasks.localization.leaks import LeakEstimate
from leakflow.tasks.localization.locator import MethodEstimate
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.wave_paths import needed_interval_s, travel_to_next_gauge_s

_OF_THE_FIT_ALONE = ("It may instead be", "No position", "A leak this close to meter")
_ALIKE_RATES = 3.0
_DISAGREE_MISFIT = 14.0
_UNFITTED_MISFIT = 25.0
NO_FRONTS = "No fronts from between the gauges were timed at its onset: it may have opened slowly."


def why_no_wave(site: Site, interval_s: float | None) -> str | None:
    """Return why no fronts are timed on a site whose gauges read this often, if that is known."""
    travels_s = sorted(filter(None, (travel_to_next_gauge_s(site, name) for name in site.sensors)))
    if len(travels_s) < 2:
        return "It needs a liquid, and pressure readings at two nodes."
    needed_s = needed_interval_s(travels_s[-2])
    if interval_s is None or interval_s > 1.01 * needed_s:
        return f"It needs two gauges that read every {needed_s:.2g} s or faster, on one clock."
    return None


def wave_of(leak: LeakEstimate, waves: Sequence[Wave], within_s: float) -> Wave | None:
    """Return the wave that began about when the leak did, and is of about its size."""
    fitting = [
        wave
        for wave in waves
        if abs(wave.onset_s - leak.event.onset_s) < within_s
        and leak.rate_kg_s / _ALIKE_RATES < wave.rate_kg_s
        and (leak.is_lower_bound or wave.rate_kg_s < leak.rate_kg_s * _ALIKE_RATES)
    ]
    return min(fitting, key=lambda wave: abs(wave.onset_s - leak.event.onset_s), default=None)


def likelihoods_of(wave: Wave, model: PipelineModel) -> list[Likelihood]:
    """Return how well it fits along each pipe of the whole site."""
    found = [Likelihood(model.pipe_name(f.pipe), f.centre_m, f.sd_m, f.misfit) for f in wave.fits]
    least = least_misfit(found, model.site)
    return [replace(one, misfit=one.misfit - least) for one in found]


def placement_of(likelihoods: Sequence[Likelihood], model: PipelineModel) -> Placement:
    """Return the most probable place."""
    best, *_ = ranked = candidates(likelihoods, model.site)
    place = model.place_at(best.pipe, best.position_m)
    return Placement(place, best.low_m, best.high_m, (*rival_notes(ranked),), (*likelihoods,))


def wave_estimate(wave: Wave, model: PipelineModel) -> MethodEstimate:
    """Return the method's own answer, with each gauge's front for the report."""
    placed, details = placement_of(likelihoods_of(wave, model), model), {}
    for front in wave.fronts:
        name, count = model.sensors.name[front.gauge], len(front.trace_pa)
        details[f"trace_pa:{name}"] = front.trace_pa
        details[f"trace_s:{name}"] = tuple(front.span_s * ((np.arange(count) + 0.5) / count - 0.5))
        details[f"arrival_s:{name}"] = (front.time_s - wave.onset_s,)
    basis = f"from {wave.transits} pump and valve steps" if wave.transits else "as drawn"
    notes = [f"Wave speed {wave.speed_m_s:,.0f} m/s, {basis}.", *placed.notes]
    if placed.high_m - placed.low_m > 0.5 * model.network.length_m[placed.place.pipe]:
        notes.append("The fronts do not show where on this pipe.")
    return MethodEstimate(placed.place, wave.rate_kg_s, " ".join(notes), details)


def _pooled(
    fit: Placement | None, wave: Sequence[Likelihood], model: PipelineModel
) -> Placement | None:
    """Return the place by both, or None if they disagree. `model` is the section's."""
    site, by_fit = model.site, {one.pipe: one for one in fit.likelihoods} if fit else {}
    both = []
    for ours in (one for one in wave if one.pipe in site.pipes):
        theirs = by_fit.get(ours.pipe)
        if theirs is None:
            both.append(replace(ours, misfit=ours.misfit + _UNFITTED_MISFIT * bool(fit)))
            continue
        weights = np.array([ours.sd_m, theirs.sd_m]) ** -2
        centre_m = float(np.average([ours.centre_m, theirs.centre_m], weights=weights))
        misfit = ours.at(centre_m) + theirs.at(centre_m)
        both.append(Likelihood(ours.pipe, centre_m, float(weights.sum() ** -0.5), misfit))
    if (least := least_misfit(both, site)) > _DISAGREE_MISFIT:
        return None
    return placement_of([replace(one, misfit=one.misfit - least) for one in both], model)


def with_wave(
    leak: LeakEstimate, wave: Wave, model: PipelineModel, whole: PipelineModel
) -> LeakEstimate:
    """Return the leak with the place that `fit` and its wave give together, if they agree."""
    if leak.event.is_pinned or leak.event.is_dismissed:
        return leak
    likelihoods = likelihoods_of(wave, whole)
    if placed := _pooled(leak.placement, likelihoods, model):
        kept = [note for note in leak.notes if not note.startswith(_OF_THE_FIT_ALONE)]
        return replace(leak, placement=placed, notes=(*placed.notes, *kept))
    best = candidates(likelihoods, whole.site)[0]
    note = (
        f"The pressure wave points elsewhere, to pipe {best.pipe} near {best.position_m:.0f} m: "
        "the gauges' clocks may differ, or the pipes differ from the site file. Check both places."
    )
    return replace(leak, notes=(*leak.notes, note))
