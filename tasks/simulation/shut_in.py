"""A scenario's shut-in spells, as moves and isolations, and the drift of the trapped pressure."""

import numpy as np

from leakflow.schemas.scenario import Isolation, Move, Scenario
from leakflow.tasks.hydraulics.numerics import Floats

# The constants are engineering judgement.
_VALVE_S = 120.0  # the time in which an outlet shuts or opens
_COOLS_IN_H = 10.0  # the time constant with which a trapped liquid takes the ground's temperature


def with_spells_scripted(scenario: Scenario, held: list[str], outlets: list[str]) -> Scenario:
    """Return the scenario with moves for each spell: the outlets shut first, then the sources."""
    moves, isolations, valve_h = [*scenario.moves], [*scenario.isolations], _VALVE_S / 3600
    for spell in scenario.shut_ins:
        turns = [(spell.start_h, 0.0), *([(spell.end_h, 1.0)] if spell.end_h else [])]
        moves += (Move(node=n, at_h=h, to=to, over_s=_VALVE_S) for n in outlets for h, to in turns)
        if (start_h := spell.start_h + 2 * valve_h) < (spell.end_h or np.inf):
            isolations += (Isolation(node=n, start_h=start_h, end_h=spell.end_h) for n in held)
    return scenario.model_copy(update={"moves": (*moves,), "isolations": (*isolations,)})


def drift_pa(scenario: Scenario, time_s: Floats) -> Floats:
    """Return what warming or cooling has added to the trapped pressure."""
    added_pa, time_h = np.zeros(len(time_s)), time_s / 3600
    for spell in scenario.shut_ins:
        since_h = (time_h - spell.start_h).clip(0) * (time_h < (spell.end_h or np.inf))
        added_pa -= 1e5 * spell.drift_bar_h * _COOLS_IN_H * np.expm1(-since_h / _COOLS_IN_H)
    return added_pa
