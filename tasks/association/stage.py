"""The stage `associate`: from each detector's observations to the published leaks."""

from collections.abc import Mapping, Sequence
from typing import Any

import dataframely as dy
import polars as pl

from leakflow.schemas.frames import (
    EstimateDetails,
    Estimates,
    LeakOpenings,
    Leaks,
    ResolvedLeaks,
    SearchAreas,
    conformed,
    frame_of,
    instant,
)
from leakflow.schemas.notes import note
from leakflow.schemas.places import placed_leaks, placed_search_areas
from leakflow.schemas.resolution import Resolution, match_verdicts, with_verdicts, without_found
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Association, Location
from leakflow.tasks.association.digs import Dig, dig_of, stretches_of
from leakflow.tasks.association.figures import by_merit, leak_figures
from leakflow.tasks.association.grouping import Leak, group_observations
from leakflow.tasks.association.identity import assign_ids, with_rows, withdrawn_rows
from leakflow.tasks.association.observations import BY_HEAD_LOSS, Observation, observations_of
from leakflow.tasks.association.position import Position, lies_in, position_of
from leakflow.tasks.model.distances import distance_between_m
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sections import whole_model
from leakflow.tasks.wording.notes import word_notes


def associate(
    site: Site,
    location: Location,
    resolutions: Sequence[Resolution] = (),
    register: pl.DataFrame | None = None,
) -> Association:
    """Decide which observations are the same leak, and give each leak its place, id and verdict.

    `register` is that of an earlier call. With it, each leak keeps the id that it had then, and a
    leak with a verdict keeps its row even if it is no longer found.
    """
    observations = observations_of(location, site)
    alarms = [one for one in observations if one.raises_alarm]
    matched = match_verdicts(resolutions, [(one.section, one.detected_s) for one in alarms])
    by_observation = {alarms[index].observation_id: verdict for index, verdict in matched.items()}
    leaks = group_observations(observations, by_observation)
    figures = [leak_figures(leak) for leak in leaks]
    wholes = [one.whole for one in figures]
    ids, register = assign_ids(wholes, register, {r.leak_id for r in resolutions}, site)
    # A verdict goes by its leak's id. Its time finds the leak only if that id is gone.
    verdicts = {
        leak_id: leak.verdict
        for leak_id, leak in zip(ids, leaks, strict=True)
        if leak.verdict and leak.verdict.leak_id not in ids
    } | {verdict.leak_id: verdict for verdict in resolutions}

    model, rows, areas, openings = whole_model(site), [], [], []
    found = {
        leak_id: (verdict.pipe, verdict.position_m)
        for leak_id, verdict in verdicts.items()
        if verdict.pipe in site.pipes and verdict.position_m is not None
    }
    digs = _digs(dict(zip(ids, leaks, strict=True)), found, site)
    placed: list[tuple[Observation, Position]] = []
    for leak_id, leak, own in zip(ids, leaks, figures, strict=True):
        key, whole = {"site": site.name, "leak_id": leak_id}, own.whole
        is_dismissed = leak_id in verdicts and verdicts[leak_id].verdict == "false-alarm"
        others = [dig for dig in digs if dig.leak_id != leak_id]
        position = None if is_dismissed else position_of(leak, site, model, others)
        running = [at for other, at in placed if other.onset_s < whole.onset_s < other.end_s]
        rows.append(key | _leak_row(whole, position, running, site))
        openings += [key | _figures_row(one) for one in own.openings if len(own.openings) > 1]
        if position:
            placed.append((whole, position))
            areas += [key | vars(part) for part in position.placement.area]
    register = with_rows(register, rows)
    bound = {verdicts[leak_id].leak_id for leak_id in ids if leak_id in verdicts}
    rows += withdrawn_rows(register, {verdict.leak_id for verdict in resolutions} - bound, site)
    rows.sort(key=lambda row: row["detected_at"])
    published = with_verdicts(frame_of(Leaks, rows), verdicts)
    searched = without_found(frame_of(SearchAreas, areas), published)
    chosen = _chosen_estimates(location.estimates, dict(zip(ids, leaks, strict=True)))
    return Association(
        conformed(ResolvedLeaks, placed_leaks(published, site)),
        frame_of(LeakOpenings, openings),
        conformed(SearchAreas, placed_search_areas(searched, site)),
        _with_misses(_under_leak_ids(location.estimates, chosen), found, model),
        conformed(EstimateDetails, _under_leak_ids(location.estimate_details, chosen)),
        register,
    )


def _digs(
    leaks: Mapping[str, Leak], found: Mapping[str, tuple[str, float]], site: Site
) -> list[Dig]:
    """Return the leaks that the head loss placed, and that were then found on site."""
    stretches = stretches_of(site) if found else {}
    digs = (
        dig_of(leak_id, predicted, *found[leak_id], stretches)
        for leak_id, leak in leaks.items()
        if leak_id in found and (predicted := leak.likelihoods().get(BY_HEAD_LOSS))
    )
    return [dig for dig in digs if dig]


def _with_misses(
    estimates: pl.DataFrame, found: Mapping[str, tuple[str, float]], model: PipelineModel
) -> dy.DataFrame[Estimates]:
    """Return the estimates, each with its distance from where the leak was found."""
    misses_m = [
        distance_between_m(
            model.network, model.place_at(pipe, position_m), model.place_at(*found[leak_id])
        )
        if leak_id in found and pipe in model.run_of_pipe and position_m is not None
        else None
        for leak_id, pipe, position_m in estimates.select("leak_id", "pipe", "position_m").rows()
    ]
    return conformed(Estimates, estimates.with_columns(pl.Series("miss_m", misses_m, pl.Float64)))


def _figures_row(one: Observation) -> dict[str, Any]:
    return {
        "onset": instant(one.onset_s),
        "detected_at": instant(one.detected_s),
        "ended_at": None if one.is_running else instant(one.seen_until_s),
        "rate_kg_s": one.rate_kg_s,
        "lost_kg": one.lost_kg,
        "rate_is_lower_bound": one.is_lower_bound,
        "section": one.section,
        "growth_kg_s_per_day": one.growth_kg_s_per_day if one.is_running else None,
        "is_older_than_archive": one.is_old,
        "is_withdrawn": False,
    }


def _leak_row(
    whole: Observation, position: Position | None, running: Sequence[Position], site: Site
) -> dict[str, Any]:
    """Return a row of `leaks`, given the positions of the leaks that ran when this one opened."""
    if position is None:
        notes = [*whole.why_unplaced, *whole.notes]
        return _figures_row(whole) | {"method": whole.method, "note": word_notes(notes, site)}
    notes = [
        *position.notes,
        *[note("earlier_leak_here")] * lies_in(position, running),
        *whole.notes,
    ]
    best, part = position.placement.best, position.placement.best_part
    return _figures_row(whole) | {
        "pipe": best.pipe,
        "position_m": best.position_m,
        "position_low_m": part.from_m,
        "position_high_m": part.to_m,
        "method": position.method,
        "note": word_notes(notes, site),
    }


def _chosen_estimates(estimates: pl.DataFrame, leaks: Mapping[str, Leak]) -> pl.DataFrame:
    """Return, for each leak and method, the observation whose estimate is published.

    That is the best observation for which the method gives a place, or else the best of all.
    """
    by_observation: dict[str, list[tuple[str, bool]]] = {}
    for observation_id, method, pipe in estimates.select("leak_id", "method", "pipe").rows():
        by_observation.setdefault(observation_id, []).append((method, pipe is not None))
    rows = []
    for leak_id, leak in leaks.items():
        chosen: dict[str, tuple[str, bool]] = {}
        for one in by_merit(leak.observations):
            for method, has_place in by_observation.get(one.observation_id, ()):
                if method not in chosen or has_place > chosen[method][1]:
                    chosen[method] = one.observation_id, has_place
        rows += [(source_id, method, leak_id) for method, (source_id, _) in chosen.items()]
    return pl.DataFrame(
        rows, dict.fromkeys(("leak_id", "method", "as_id"), pl.String), orient="row"
    )


def _under_leak_ids(table: pl.DataFrame, chosen: pl.DataFrame) -> pl.DataFrame:
    joined = chosen.join(table, ["leak_id", "method"], maintain_order="left_right")
    return joined.with_columns(leak_id="as_id")
