"""Seeded lives of water mains, in which faults, upsets and leaks fall together at random.

The chances and sizes are engineering judgement. They are chosen to make trouble coincide, so they
are chances in one life, however long it is: a short life is a crowded one.
"""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import polars as pl

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.tasks.simulation.archive import simulate
from support.sites import START, WATER, gauged, leak, site_table

KINDS = ("plain", "tank", "booster", "offtakes")
LEAK_SHARES = (0.005, 0.01, 0.02, 0.05)  # of the mean flow
# The chance that a life has each condition. `_Draw` has a method of each name.
CHANCES = {
    "leak": 0.5,
    "overlapping_leaks": 0.3,
    "demand_rise": 0.25,
    "air_pocket": 0.3,
    "uneven_fouling": 0.5,
    "cleaning": 0.15,
    "drag_reducer": 0.1,
    "gauge_shift": 0.4,
    "meter_replaced": 0.3,
    "meter_reversed": 0.1,
    "meter_at_range": 0.1,
    "clock_slip": 0.3,
    "dead_sensor": 0.5,
    "logger_off": 0.6,
    "wrapped_register": 0.25,  # only where a tank drives water back through the stopped pump
    "compression": 0.25,  # last, because the historian stores what the faulty sensors send
}
_COINCIDES = 0.4  # the chance that an event starts within half a day of an earlier one
_LAST_DAY_H = 24  # nothing starts or ends in the last day, where it could not be judged


@dataclass(frozen=True)
class Life:
    """A site, and all that happens to it."""

    site: Site
    scenario: Scenario
    kind: str
    conditions: tuple[str, ...]
    flow_kg_s: float  # the mean flow that the outlets draw at first

    def readings(self):
        """Return the whole archive as one frame."""
        return pl.concat(day.readings for day in simulate(self.site, self.scenario))

    def at(self, hours):
        """Return the time that many hours into the life; None for None."""
        return None if hours is None else self.scenario.start + timedelta(hours=hours)


def random_life(seed, days=100, *, kind=None, conditions=None, interval_s=60):
    """Return a life of at least four days. Its baseline is its first tenth: one to seven days.

    `kind` is one of `KINDS`; by default the seeds take them in turn. `conditions` are names from
    `CHANCES`; by default they are drawn. A seed gives the same site whatever its conditions are.
    """
    if days < 4:
        raise ValueError("a life needs at least four days")
    kind = kind or KINDS[seed % len(KINDS)]
    rng = np.random.default_rng([0, seed])
    table, scenario = _random_site(rng, kind)
    start = START + timedelta(days=int(rng.integers(365)))
    baseline_days = min(max(days // 10, 1), 7)
    table |= {
        "name": f"life-{seed}",
        "baseline": {"start": start, "end": start + timedelta(days=baseline_days)},
    }
    scenario |= {"seed": seed, "start": start, "duration_h": 24 * days, "interval_s": interval_s}
    if kind != "tank" and rng.random() < 0.5:
        scenario["moves"] = _timed_pump(rng, days)
    if conditions is None:
        conditions = [name for name, chance in CHANCES.items() if rng.random() < chance]
    order = [*CHANCES].index
    conditions = [
        c for c in sorted(conditions, key=order) if kind == "tank" or c != "wrapped_register"
    ]
    draw = _Draw(rng, table, scenario, first_h=24 * baseline_days + 1)
    for condition in conditions:
        getattr(draw, condition)()
    site, scenario = Site.model_validate(table), Scenario.model_validate(scenario)
    return Life(site, scenario, kind, tuple(conditions), draw.flow_kg_s)


def _random_site(rng, kind):
    """Return a main of 8 to 16 km in three to five pipes, and how it is normally run."""
    count, diameter_m = int(rng.integers(3, 6)), float(rng.choice([0.3, 0.35, 0.4]))
    joints = [f"J{n}" for n in range(1, count)]
    trunk, lengths_m = ["IN", *joints, "OUT"], rng.uniform(8e3, 16e3, count) / count
    elevations_m = {node: rng.normal(100, 5) for node in trunk}
    pipes = {f"P{n + 1}": (*trunk[n : n + 2], lengths_m[n], diameter_m) for n in range(count)}
    station = joints.pop(rng.integers(len(joints))) if kind == "booster" else None
    has_offtakes = kind == "offtakes" or (kind != "plain" and rng.random() < 0.5)
    offtakes = rng.permutation(joints).tolist()[: rng.integers(1, 4) * has_offtakes]
    for number, joint in enumerate(offtakes):
        if rng.random() < 0.5:  # this offtake is at the end of a branch
            offtakes[number] = end = f"D{number + 1}"
            elevations_m[end] = rng.normal(100, 5)
            pipes[f"B{number + 1}"] = (joint, end, rng.uniform(800, 2400), 0.2)
    table = gauged(site_table(elevations_m, pipes), *offtakes)
    for node in offtakes:
        table["sensors"][f"F_{node}"] = {"measures": "outflow", "node": node, "unit": "m3/h"}

    speed_m_s = rng.uniform(0.55, 0.7) if kind == "tank" else rng.uniform(0.8, 1.3)
    flow_kg_s = WATER["density_kg_m3"] * speed_m_s * np.pi * diameter_m**2 / 4
    flows_kg_s = {node: flow_kg_s * rng.uniform(0.05, 0.15) for node in offtakes}
    scenario = {
        "flows_kg_s": flows_kg_s | {"OUT": flow_kg_s - sum(flows_kg_s.values())},
        "operations": {"daily_swing": rng.uniform(0.05, 0.2)},
        "friction": {"season": 0.015, "weather": 0.002, "fouling_per_year": 0.08},
    }
    if kind != "plain" and rng.random() < 0.2:  # a village draws 3% of the flow unmetered
        village_m3_s = 0.03 * flow_kg_s / WATER["density_kg_m3"]
        table["nodes"][str(rng.choice(joints))]["demand_m3_s"] = village_m3_s
    highest_m = max(elevations_m.values())
    if kind == "tank":
        # With the pump stopped, the level falls by the control's 1.5 m in three to eight hours.
        area_m2 = flow_kg_s / WATER["density_kg_m3"] * 3600 * rng.uniform(3, 8) / 1.5
        table["nodes"]["OUT"] = {"elevation_m": highest_m + 35, "tank_area_m2": area_m2}
        del table["sensors"]["P_OUT"]
        table["sensors"]["L_OUT"] = {"measures": "level", "node": "OUT", "unit": "m"}
        scenario["level_control"] = {"node": "IN", "tank": "OUT", "flow_ratio": 2.2}
    else:
        # Darcy-Weisbach with a friction factor of 0.018, and 45 m to spare at the highest node.
        friction_m = 0.018 * lengths_m.sum() / diameter_m * speed_m_s**2 / (2 * 9.81)
        scenario["heads_m"] = {"IN": highest_m + friction_m + 45}
    if station:
        table["nodes"]["DELIVERY"] = {"elevation_m": elevations_m[station]}
        table["pipes"][f"P{trunk.index(station) + 1}"]["from"] = "DELIVERY"
        table["pumps"] = {"Booster": {"from": station, "to": "DELIVERY"}}
        gauged(table, station, "DELIVERY")
        scenario["losses_m"] = {"Booster": -rng.uniform(20, 40)}
    return table, scenario


def _timed_pump(rng, days):
    """Return the moves of a pump that runs harder for some hours, at about the same time daily."""
    first_h, lasts_h, to = rng.uniform(1, 10), rng.uniform(4, 10), rng.uniform(1.1, 1.3)
    starts_h = 24 * np.arange(days) + first_h + rng.uniform(-0.5, 0.5, days)
    return [
        {"node": "IN", "at_h": start_h + after_h, "to": share}
        for start_h in starts_h.tolist()
        for after_h, share in ((0, to), (lasts_h, 1.0))
    ]


class _Draw:
    """Each public method adds one condition to the scenario."""

    def __init__(self, rng, table, scenario, first_h):
        self._rng, self._table, self._scenario = rng, table, scenario
        self._first_h, self._last_h = first_h, scenario["duration_h"] - _LAST_DAY_H
        self._starts_h, self._friction = [], scenario["friction"]
        self.flow_kg_s = sum(scenario["flows_kg_s"].values())

    def leak(self):
        span = self._span(48, 700)
        if self._rng.random() < 0.3:  # it is never repaired
            span["end_h"] = None
        self._add_leak(span)

    def overlapping_leaks(self):
        """The second leak opens while the first runs. Either may be repaired first."""
        start_h, left_h = self._start_h(), self._last_h - self._first_h
        apart_h = min(self._rng.uniform(24, 240), left_h / 3)
        start_h = min(start_h, self._last_h - 3 * apart_h)
        ends_h = start_h + apart_h * self._rng.permutation([2, 3])
        for number, end_h in enumerate(ends_h.tolist()):
            self._add_leak({"start_h": start_h + number * apart_h, "end_h": self._ended(end_h)})

    def demand_rise(self):
        # A valve must open further than the flow rises. A tank's draw rises by just this much.
        to = self._rng.uniform(*((1.15, 1.35) if "level_control" in self._scenario else (1.3, 1.7)))
        self._scenario["demand_changes"] = [{"at_h": self._start_h(), "to": to}]

    def air_pocket(self):
        loss = {"head_loss_m": self._rng.uniform(1, 4), "growth_h": self._rng.choice([0.0, 6.0])}
        self._friction.setdefault("local_losses", []).append(
            self._span(24, 200) | self._place() | loss
        )

    def uneven_fouling(self):
        """One pipe fouls faster than the others, by up to 2 m of head in a year or so."""
        loss = {"start_h": 0, "head_loss_m": self._rng.uniform(0.5, 2), "growth_h": 24 * 200}
        self._friction.setdefault("local_losses", []).append(self._place() | loss)

    def cleaning(self):
        self._friction["cleanings"] = [{"at_h": self._start_h(), "by": 0.05}]

    def drag_reducer(self):
        self._friction["drag_reducers"] = [
            self._span(24, 300) | {"by": self._rng.uniform(0.1, 0.3)}
        ]

    def gauge_shift(self):
        gauge = self._sensor("pressure")
        self._add_fault([gauge], "offset", self._span(24, 1000), size=self._error())

    def meter_replaced(self):
        meter = self._sensor("inflow", "outflow")
        self._add_fault([meter], "gain", {"start_h": self._start_h()}, size=self._error())

    def meter_reversed(self):
        self._add_fault([self._sensor("inflow", "outflow")], "reversed", self._span(24, 500))

    def meter_at_range(self):
        self._add_fault(["F_IN"], "range", self._span(6, 120), size=self._rng.uniform(0.95, 1.05))

    def clock_slip(self):
        ahead_s = self._rng.choice([-1, 1]) * self._rng.choice([300.0, 600.0, 3600.0])
        self._add_fault(self._logger(), "clock", self._span(24, 1000), ahead_s=ahead_s)

    def dead_sensor(self):
        kind = str(self._rng.choice(["frozen", "zero", "missing", "interpolated"]))
        sensor = self._sensor("inflow", "outflow", "pressure", "level")
        self._add_fault([sensor], kind, self._span(6, 120))

    def logger_off(self):
        self._add_fault(self._logger(), "missing", self._span(3, 72))

    def wrapped_register(self):
        backflow_kg_s = self.flow_kg_s * self._rng.uniform(0.01, 0.05)
        self._scenario["level_control"]["backflow_kg_s"] = backflow_kg_s
        self._add_fault(["F_IN"], "wrapped", self._span(24, 300), size=self._rng.uniform(2, 6))

    def compression(self):
        size = self._rng.uniform(0.003, 0.01)
        self._add_fault(self._table["sensors"], "compressed", {"start_h": 0}, size=size)

    def _start_h(self):
        if self._starts_h and self._rng.random() < _COINCIDES:
            start_h = self._rng.choice(self._starts_h) + self._rng.uniform(-12, 12)
        else:
            start_h = self._rng.uniform(self._first_h, self._last_h)
        self._starts_h.append(float(np.clip(start_h, self._first_h, self._last_h)))
        return self._starts_h[-1]

    def _span(self, shortest_h, longest_h):
        """Return a start and an end. In a short life, events are short enough that many end."""
        longest_h = min(longest_h, (self._last_h - self._first_h) / 2)
        lasts_h = self._rng.uniform(min(shortest_h, longest_h / 2), longest_h)
        return {"start_h": (start_h := self._start_h()), "end_h": self._ended(start_h + lasts_h)}

    def _ended(self, end_h):
        return end_h if end_h <= self._last_h + 1e-6 else None

    def _place(self):
        """Return a place that is equally likely anywhere along the pipes."""
        pipes = self._table["pipes"]
        lengths_m = np.array([pipe["length_m"] for pipe in pipes.values()])
        name = str(self._rng.choice([*pipes], p=lengths_m / lengths_m.sum()))
        return {"pipe": name, "position_m": self._rng.uniform(0, pipes[name]["length_m"])}

    def _sensor(self, *measures):
        sensors = self._table["sensors"]
        return str(self._rng.choice([n for n in sensors if sensors[n]["measures"] in measures]))

    def _logger(self):
        """Return the sensors at one node, which share a logger."""
        sensors = self._table["sensors"]
        node = sensors[self._sensor("inflow", "outflow")]["node"]
        return [name for name in sensors if sensors[name]["node"] == node]

    def _error(self):
        return self._rng.choice([-1, 1]) * self._rng.uniform(0.01, 0.04)

    def _add_leak(self, span):
        rate_kg_s = self._rng.choice(LEAK_SHARES) * self.flow_kg_s
        added = leak(rate_kg_s=rate_kg_s, **self._place(), **span)
        self._scenario.setdefault("leaks", []).append(added)

    def _add_fault(self, sensors, kind, span, **more):
        faults = [span | more | {"sensor": sensor, "kind": kind} for sensor in sensors]
        self._scenario.setdefault("faults", []).extend(faults)
