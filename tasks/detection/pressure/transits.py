"""Find the transits: the fronts of pump and valve operations that pass two gauges in turn.

Every such front takes the same time between the two gauges, whereas unrelated fronts and a leak's
fronts are apart by any time. So the travel time is the most common delay between pairs of fronts,
and the pairs with that delay are the transits. They calibrate the wave speed and each gauge's gain:

    gain = arriving height / (departing height * share that friction and junctions leave)
"""

import math
from collections.abc import Sequence

import numpy as np

from leakflow.tasks.detection.pressure.arrivals import Arrivals
from leakflow.tasks.inference.pressure_state import Front, Transit
from leakflow.tasks.model.wave_paths import Paths

# The values in this file are engineering judgement.
# The true travel time over the drawn one lies in this range. The range is wider on the slow side,
# because a little air slows a wave greatly.
SLOWNESS_RANGE = (0.7, 1.5)
# Two delays are the same travel time if they differ by less than this share.
_SAME_TRAVEL = 0.015
# Transits kept in each direction. Their mean has a fifth of the error of one, and stays recent.
_KEPT_TRANSITS = 24
_FEWEST_VOTES = 2  # one falling pair alone could be a leak's

_Direction = tuple[int, int]  # from one gauge to another
_Pair = tuple[Front, Front]


def surviving_share(paths: Paths, source: Front, target: Front) -> float:
    """Return the share of a front's height that friction and junctions leave between two gauges."""
    damping_1_s = paths.damping_1_s({front.gauge: front.level_pa for front in (source, target)})
    pipes = paths.pipes_to(target.gauge, paths.model.sensors.node[source.gauge])
    travel_s = paths.between_s(source.gauge, target.gauge)
    return paths.passed_share(pipes) * math.exp(-damping_1_s * travel_s)


def updated_transits(
    known: Sequence[Transit], arrivals: Arrivals, paths: Paths, since_s: float
) -> tuple[Transit, ...]:
    """Return the latest transits, among those known and those that began after `since_s`."""
    candidates = _candidate_pairs(arrivals, paths, since_s)
    transits = [transit for transit in known if (transit.source, transit.target) not in candidates]
    for direction, all_pairs in candidates.items():
        pairs = all_pairs[-10 * _KEPT_TRANSITS :]  # the vote's work grows with the square of this
        own = [transit for transit in known if (transit.source, transit.target) == direction]
        reverse_s = [b.time_s - a.time_s for a, b in candidates.get(direction[::-1], ())]
        reverse_s += [t.travel_s for t in known if (t.target, t.source) == direction]
        if (usual_s := _usual_travel_s(pairs, own, reverse_s)) is not None:
            for first, second in pairs:
                travel_s = second.time_s - first.time_s
                sd_s = math.hypot(first.time_sd_s, second.time_sd_s)
                if abs(travel_s - usual_s) < _SAME_TRAVEL * usual_s + 2 * sd_s:
                    share = surviving_share(paths, first, second)
                    gain = second.height_pa / first.height_pa / share
                    own.append(Transit(*direction, travel_s, sd_s, gain))
        transits += own[-_KEPT_TRANSITS:]
    return tuple(transits)


def _candidate_pairs(
    arrivals: Arrivals, paths: Paths, since_s: float
) -> dict[_Direction, list[_Pair]]:
    """Pair each front with the highest front of its sign that could be it at each other gauge."""
    pairs: dict[_Direction, list[_Pair]] = {}
    for front in arrivals.fronts:
        # A front that follows a higher front is usually an echo.
        if front.time_s <= since_s or arrivals.follows_higher(front, 1.0):
            continue
        highest: dict[int, Front] = {}
        for _, later in arrivals.at_other_gauges(front, 0.0, arrivals.crossing_s):
            drawn_s = max(paths.between_s(front.gauge, later.gauge), 1e-6)
            is_timely = (
                SLOWNESS_RANGE[0] < (later.time_s - front.time_s) / drawn_s < SLOWNESS_RANGE[1]
            )
            best = highest[later.gauge].height_pa / front.height_pa if later.gauge in highest else 0
            if is_timely and later.height_pa / front.height_pa > best:
                highest[later.gauge] = later
        for gauge, later in highest.items():
            pairs.setdefault((front.gauge, gauge), []).append((front, later))
    return pairs


def _usual_travel_s(
    pairs: Sequence[_Pair], known: Sequence[Transit], reverse_s: Sequence[float]
) -> float | None:
    """Return the most common delay; None if it rests on one pair that could be a leak's.

    A leak's fronts fall, so a rising pair has two votes. A leak's fronts are never further apart
    than an operation's, so the longer delay wins a tie.
    """
    delays_s = np.r_[[b.time_s - a.time_s for a, b in pairs], [t.travel_s for t in known]]
    votes = np.r_[[1.0 + (first.height_pa > 0) for first, _ in pairs], np.ones(len(known))]
    support = (np.abs(delays_s[:, None] - delays_s) < _SAME_TRAVEL * delays_s) @ votes
    usual_s = float(delays_s[np.lexsort((delays_s, support))[-1]])
    agrees_with_reverse = reverse_s and abs(usual_s / np.median(reverse_s) - 1) < _SAME_TRAVEL
    return usual_s if support.max() >= _FEWEST_VOTES or agrees_with_reverse else None
