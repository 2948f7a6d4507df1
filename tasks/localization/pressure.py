"""The figures and notes of a leak that only the pressures show."""

from leakflow.tasks.inference.pressure_state import Fall, Finding
from leakflow.tasks.localization.fit import Placement
from leakflow.tasks.localization.wave import likelihoods_of, placement_of
from leakflow.tasks.model.pipeline import PipelineModel


def place_finding(finding: Finding, model: PipelineModel) -> tuple[Placement | None, list[str]]:
    """Return its place, if a wave gives one, and what to tell of it."""
    placed = placement_of(likelihoods_of(finding.wave, model), model) if finding.wave else None
    notes = [*placed.notes] if placed else []
    if finding.fall:
        return placed, notes + _fall_notes(finding.fall, finding.zones, is_placed=bool(placed))
    assert finding.wave
    per_year = finding.wave.by_chance_per_year
    chance = f"{float(f'{per_year:.2g}'):,g} times a year"
    if per_year < 1:
        chance = f"once in {float(f'{1 / per_year:.2g}'):,g} years"
    notes.append(
        "Only its pressure wave shows it, and the rate is from the wave's height. By the stray "
        f"fronts so far, chance would feign one at most about {chance}."
    )
    if not finding.end_s:
        notes.append(
            "Without meters it counts as running until it shuts suddenly or is marked repaired."
        )
    return placed, notes


def _fall_notes(fall: Fall, zones: tuple[str, ...], is_placed: bool) -> list[str]:
    where = f" in pipes {' and '.join(zones)}" if zones else ""
    notes = [
        f"The trapped pressure{where} fell faster than its drift while the line was shut in. "
        "A valve that passes, or a drain that was opened, looks the same."
    ]
    if fall.began_unseen:
        notes.append("It was already running as that spell began, so it may be older.")
    if fall.is_lower_bound:
        notes.append("It was too brief for the blocks to show its rate; the lost mass holds.")
    return notes + ["No position: at rest the pressure falls alike everywhere."] * (not is_placed)
