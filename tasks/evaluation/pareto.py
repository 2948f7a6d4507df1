"""Rank methods on several criteria at once (Tatara and Kowalczuk, section 4.3)."""

from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats


@dataclass(frozen=True)
class Ranking:
    """Each field is by method."""

    levels: Floats  # [method, criterion]: 1 for the best and 0 for the worst
    on_front: Bools  # no other is as good in every criterion and better in one
    gol: Floats  # global optimality level: the lowest level
    aoi: Floats  # average optimality index: the mean level
    dra: Floats  # demand-reference approach: the distance from the ideal, so less is better


def rank(errors: Floats) -> Ranking:
    """Rank errors [method, criterion], each best at zero, whatever its sign.

    The levels are one minus their eq. 39. Their text shifts signed biases, but their tables use
    magnitudes, as here. Where all methods tie, all are best.

    >>> ranking = rank(np.array([[1.0, 30.0], [-3.0, 10.0], [3.0, 20.0]]))
    >>> ranking.on_front.tolist(), ranking.aoi.tolist()
    ([True, True, False], [0.5, 0.5, 0.25])
    """
    cost = np.abs(errors)
    spread = np.ptp(cost, axis=0)
    levels = 1 - (cost - cost.min(axis=0)) / np.where(spread > 0, spread, 1.0)
    beats = (cost[:, None] <= cost).all(axis=2) & (cost[:, None] < cost).any(axis=2)
    return Ranking(
        levels=levels,
        on_front=np.asarray(~beats.any(axis=0)),
        gol=levels.min(axis=1),
        aoi=levels.mean(axis=1),
        dra=np.linalg.norm(1 - levels, axis=1),
    )
