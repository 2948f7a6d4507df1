"""A district's sensors and sections, and its readings on an even grid of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from leakflow.schemas.sections import Section, sections_of
from leakflow.schemas.site import Site
from leakflow.schemas.site_changes import modelled_layout
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.missing_values import known_median
from leakflow.tasks.model.sensors import Sensors, build_sensors, fluid_of
from leakflow.tasks.model.timeline import Timeline, build_timeline


@dataclass(frozen=True)
class Readings:
    """Mean readings in even steps, in kg/s or gauge Pa. A step without a reading is NaN."""

    start_s: Floats
    step_s: float
    value: Floats  # [step, sensor]
    spread: Floats  # the largest standard deviation within one of the step's blocks


@dataclass(frozen=True)
class District:
    """What a district measures. Its sections are the parts between its meters."""

    site: Site
    sensors: Sensors
    timeline: Timeline
    sections: list[Section]

    @cached_property
    def density_kg_m3(self) -> float:
        return fluid_of(self.site).density_kg_m3

    @property
    def pa_per_m(self) -> float:
        """The pressure of a metre of head."""
        return self.density_kg_m3 * GRAVITY_M_S2

    @cached_property
    def inward(self) -> Floats:
        """[sensor, section]: +1 where a meter's flow enters the section, and -1 where it leaves."""
        signs = np.zeros((len(self.sensors), len(self.sections)))
        for column, (_, part) in enumerate(self.sections):
            for name, sensor in part.sensors.items():
                if sensor.is_end_meter:
                    row = self.sensors.name.index(name)
                    signs[row, column] = 1.0 if sensor.measures == "inflow" else -1.0
        return signs

    @cached_property
    def tank_kg_pa(self) -> Floats:
        """[sensor, section]: what a tank takes up when its level rises by one pascal."""
        storage = np.zeros_like(self.inward)
        for column, (_, part) in enumerate(self.sections):
            for name, node in part.nodes.items():
                if node.tank_area_m2 and (level := part.level_of(name)):
                    row = self.sensors.name.index(level)
                    storage[row, column] = node.tank_area_m2 / GRAVITY_M_S2
        return storage

    @cached_property
    def gauges(self) -> Ints:
        """The pressure loggers, without the tanks' levels."""
        gauges = self.sensors.measuring("pressure")
        return gauges[~self.tank_kg_pa[gauges].any(axis=1)]

    @cached_property
    def section_of_pipe(self) -> dict[str, int]:
        """By the name of each pipe: the index of its section."""
        return {pipe: index for index, one in enumerate(self.sections) for pipe in one.site.pipes}

    def readings(
        self, blocks: pl.DataFrame, start_s: float, end_s: float, step_s: float
    ) -> Readings:
        """Return the `Blocks` of an interval as arrays."""
        blocks = self.timeline.spliced(blocks, self.sensors)
        steps_s = np.arange(start_s, end_s, step_s)
        row = np.floor((blocks["time"].to_physical().to_numpy() / 1e6 - start_s) / step_s)
        column = blocks["sensor"].cast(pl.Enum(self.sensors.name), strict=False).to_physical()
        is_kept = (row >= 0) & (row < len(steps_s)) & column.is_not_null().to_numpy()
        cell = row[is_kept].astype(np.int64), column.fill_null(0).to_numpy()[is_kept]
        count, total, spread = np.zeros((3, len(steps_s), len(self.sensors)))
        np.add.at(count, cell, 1.0)
        np.add.at(total, cell, blocks["mean"].to_numpy()[is_kept])
        np.maximum.at(spread, cell, blocks["spread"].to_numpy()[is_kept])
        value = total / np.where(count > 0, count, np.nan) * self.sensors.per_unit
        for sensor, span in self.timeline.no_flow:
            value[(steps_s >= span.start_s) & (steps_s + step_s <= span.end_s), sensor] = 0.0
        return Readings(steps_s, step_s, value, spread)

    def flows_kg_s(self, readings: Readings) -> Floats:
        """Return [supplied, delivered through meters, stored in tanks] as [3, step, section]."""
        # A sample at the start of a step is best matched by the level's change on both sides.
        rise = np.gradient(readings.value, readings.step_s, axis=0)
        terms = (
            (readings.value, np.maximum(self.inward, 0)),
            (readings.value, np.maximum(-self.inward, 0)),
            (rise, self.tank_kg_pa),
        )
        return np.array([_product(values, weights) for values, weights in terms])

    def net_inflow_kg_s(self, readings: Readings) -> Floats:
        """Return what the unmetered customers and the leaks take, as [step, section]."""
        supplied, delivered, stored = self.flows_kg_s(readings)
        return np.asarray(supplied - delivered - stored)

    def states(self, readings: Readings) -> Floats:
        """Return the states [step, column] that drive `DistrictNetwork`."""
        net_kg_s = self.net_inflow_kg_s(readings)
        for section in np.flatnonzero(self.tank_kg_pa.any(axis=0)):
            # When a pump starts between two readings, the level shows it a step too soon or late.
            # A median of five steps removes that spike.
            own_kg_s = net_kg_s[:, section]
            around = sliding_window_view(np.pad(own_kg_s, 2, constant_values=np.nan), 5)
            net_kg_s[:, section] = np.where(np.isnan(own_kg_s), np.nan, known_median(around.T))
        return np.hstack([readings.value, net_kg_s])


def still_runs(
    readings: Readings, last_values: Floats, run_steps: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return for how many steps each reading [step, sensor] has stood still.

    `last_values` and `run_steps` hold each sensor's last earlier reading and its count, and are
    empty at the start. Their values after these readings are returned too.
    """
    if not len(last_values):
        last_values, run_steps = np.full(readings.value.shape[1], np.nan), 0 * readings.spread[0]
    counts = np.zeros(readings.value.shape)
    for count, value, spread in zip(counts, readings.value, readings.spread, strict=True):
        is_known = np.isfinite(value)
        is_still = (value == last_values) & (spread == 0)
        # A new value starts a new run, and a gap leaves the run as it is.
        run_steps = np.where(is_still, run_steps + 1, np.where(is_known, 1.0, run_steps))
        last_values, count[is_known] = np.where(is_known, value, last_values), run_steps[is_known]
    return counts, last_values, run_steps


def _product(values: Floats, weights: Floats) -> Floats:
    """Return a matrix product that is unknown only where it needs an unknown value."""
    return np.where(np.isnan(values) @ (weights != 0), np.nan, np.nan_to_num(values) @ weights)


def build_district(declared: Site) -> District:
    """Return the district on the one layout that serves for its whole history."""
    site = modelled_layout(declared)
    sensors = build_sensors(site, {})
    timeline = build_timeline(declared, sensors, {name: i for i, name in enumerate(site.pipes)})
    return District(site, sensors, timeline, sections_of(site))
