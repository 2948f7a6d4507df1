"""How a scenario's settings and leaks change with time. Times are seconds from the start."""

from collections.abc import Sequence

import numpy as np

from leakflow.schemas.scenario import Leak, LocalLoss, Scenario
from leakflow.schemas.site import Site
from leakflow.schemas.units import DAY_S, HOUR_S
from leakflow.tasks.hydraulics.numerics import Floats

Schedules = dict[int, tuple[Floats, Floats]]  # by node: times and multiples of the nominal


def settings_at(scenario: Scenario, schedules: Schedules, phase: Floats, time_s: Floats) -> Floats:
    """Return [time, node]: multiples of the nominal, from the daily cycle and the moves."""
    cycle = np.nan_to_num(np.sin(2 * np.pi * time_s[:, None] / DAY_S + phase))
    setting: Floats = 1 + scenario.operations.daily_swing * cycle
    for node, schedule in schedules.items():
        setting[:, node] *= np.interp(time_s, *schedule)
    if changes := [(c.at_h * HOUR_S, 0, c.to, c.over_s) for c in scenario.demand_changes]:
        setting[:, np.isfinite(phase)] *= np.interp(time_s, *_schedules(changes)[0])[:, None]
    return setting


def opening(leak: Leak | LocalLoss, time_s: Floats) -> Floats:
    """Return how far a leak or a local loss has grown, from 0 to 1."""
    age_h = time_s / HOUR_S - leak.start_h
    grown = -np.expm1(-np.maximum(age_h, 0) / leak.growth_h) if leak.growth_h else age_h >= 0
    return np.where(time_s / HOUR_S < (leak.end_h or np.inf), grown, 0.0)


def draw_schedules(
    site: Site, scenario: Scenario, movable: Sequence[int], rng: np.random.Generator
) -> Schedules:
    """Return the scripted moves, and random steps of the movable nodes that have none."""
    operations, duration_s, nodes = scenario.operations, scenario.duration_h * HOUR_S, [*site.nodes]
    moves = [(m.at_h * HOUR_S, nodes.index(m.node), m.to, m.over_s) for m in scenario.moves]
    scripted = {move[1] for move in moves}
    if free := [int(node) for node in movable if node not in scripted]:
        for _ in range(rng.poisson(operations.steps_per_day * duration_s / DAY_S)):
            to = 1 + operations.step_size * rng.uniform(-1, 1)
            moves.append((rng.uniform(0, duration_s), rng.choice(free), to, operations.step_time_s))
    return _schedules(moves)


def _schedules(moves: list[tuple[float, int, float, float]]) -> Schedules:
    """Return the schedules of moves, each given as its start, node, new setting and duration."""
    corners: dict[int, list[tuple[float, float]]] = {}
    for at_s, node, to, over_s in sorted(moves):
        points = corners.setdefault(int(node), [(0.0, 1.0)])
        at_s = max(at_s, points[-1][0])
        points += [(at_s, points[-1][1]), (at_s + over_s, to)]
    return {node: (np.array(p)[:, 0], np.array(p)[:, 1]) for node, p in corners.items()}
