"""A tree of pipes on a fixed grid of characteristics (Wylie and Streeter), apart from ours.

Each end leads through a linear resistance to a head of its own. A leak draws a fixed flow.
"""

import numba
import numpy as np
import polars as pl

from support.sites import START

G = 9.80665


@numba.njit(cache=True)
def _march(start, end, impedance, resistance, ends, conductance, outer_m, hole, drawn, watched):
    size = max(start.max(), end.max()) + 1
    head, at_start, at_end = np.full(size, outer_m[0].mean()), 0 * impedance, 0 * impedance
    heads, outflows = np.empty((len(drawn), len(watched))), np.empty((len(drawn), len(ends)))
    for step in range(-6000, len(drawn)):
        row = max(step, 0)
        forward = head[start] + at_start * (impedance - resistance * np.abs(at_start))
        backward = head[end] - at_end * (impedance - resistance * np.abs(at_end))
        total, weight = np.zeros(size), np.zeros(size)
        for i in range(len(start)):
            total[end[i]] += forward[i] / impedance[i]
            total[start[i]] += backward[i] / impedance[i]
            weight[end[i]] += 1 / impedance[i]
            weight[start[i]] += 1 / impedance[i]
        total[ends] += conductance[row] * outer_m[row]
        weight[ends] += conductance[row]
        total[hole] -= drawn[row]
        head = total / weight
        at_end, at_start = (forward - head[end]) / impedance, (head[start] - backward) / impedance
        heads[row], outflows[row] = head[watched], conductance[row] * (head[ends] - outer_m[row])
    return heads, outflows


def record(
    table, time_s, outer_m, leak=None, *, opened=1.0, speed_m_s=1080.0, noise_pa=1500.0, seed=0
):
    """Return the readings of a site in m3/h and barg, and where the leak really is.

    `outer_m` gives each end's head in time, `opened` scales the ends' conductance, and `leak` is
    (pipe, position_m, kg/s in time).
    """
    rng, reach_m = np.random.default_rng(seed), speed_m_s * (time_s[1] - time_s[0])
    index, density = (
        {name: i for i, name in enumerate(table["nodes"])},
        table["fluid"]["density_kg_m3"],
    )
    start, end, impedance, resistance = [], [], [], []
    size, hole, true_m = len(index), 0, None
    for name, pipe in table["pipes"].items():
        count, area = round(pipe["length_m"] / reach_m), np.pi * pipe["diameter_m"] ** 2 / 4
        nodes = [index[pipe["from"]], *range(size, size + count - 1), index[pipe["to"]]]
        size, start, end = size + count - 1, start + nodes[:-1], end + nodes[1:]
        impedance += [speed_m_s / (G * area)] * count
        resistance += [0.018 * reach_m / (2 * G * pipe["diameter_m"] * area**2)] * count
        if leak and leak[0] == name:
            cell = round(leak[1] / pipe["length_m"] * count)
            hole, true_m = nodes[cell], pipe["length_m"] * cell / count
    start, end, impedance = np.array(start), np.array(end), np.array(impedance)
    ends = np.array([index[name] for name in outer_m])
    matched = np.array([1 / impedance[(start == n) | (end == n)][0] for n in ends])
    conductance = np.ones((len(time_s), 1)) * np.reshape(opened, (-1, 1)) * matched
    outer = np.column_stack([head_m + 0 * time_s for head_m in outer_m.values()])
    drawn = leak[2] / density if leak else 0 * time_s
    heads, outflows = _march(
        start,
        end,
        impedance,
        np.array(resistance),
        ends,
        conductance,
        outer,
        hole,
        drawn,
        np.arange(len(index)),
    )
    columns = {
        "time": pl.Series(time_s * 1e6 + START.timestamp() * 1e6)
        .round()
        .cast(pl.Datetime("us", "UTC"))
    }
    for name, sensor in table["sensors"].items():
        node, noise = sensor["node"], rng.normal(size=len(time_s))
        if sensor["measures"] == "pressure":
            pressure_m = heads[:, index[node]] - table["nodes"][node]["elevation_m"]
            columns[name] = np.round((pressure_m * density * G + noise_pa * noise) / 1e5, 4)
        else:
            way = -1 if sensor["measures"] == "inflow" else 1
            columns[name] = 3600 * way * outflows[:, [*outer_m].index(node)] + 1.5 + 0.8 * noise
    return pl.DataFrame(columns), true_m


def ramp(time_s, at_s, over_s):
    """Return a rise from 0 to 1."""
    return np.clip((time_s - at_s) / over_s, 0, 1)


def stepping(time_s, level_m, rng, every_s=240.0):
    """Return a head that moves in steps of two seconds, at random times."""
    times_s = np.sort(rng.uniform(30, time_s[-1], round(time_s[-1] / every_s)))
    steps_m = np.diff(rng.uniform(-12, 12, len(times_s)), prepend=0)
    return level_m + sum(m * ramp(time_s, s, 2.0) for m, s in zip(steps_m, times_s, strict=True))


def without_meters(table):
    """Return the site with its gauges alone."""
    gauges = {n: s for n, s in table["sensors"].items() if s["measures"] == "pressure"}
    return table | {"sensors": gauges}
