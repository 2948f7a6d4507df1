"""Find likely mistakes in a main's site file, from a few days of its baseline."""

from datetime import UTC, datetime

import numpy as np
import polars as pl

from leakflow.schemas.site import Period, Site
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.baseline_step import find_step
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, build_series
from leakflow.tasks.screening.dead import why_totaliser
from leakflow.tasks.setup.mistakes import find_mistakes
from leakflow.tasks.setup.probes import probe_problems
from leakflow.tasks.wording.results import local_time
from leakflow.tasks.wording.site_units import flow_in_site_units

_UNCHECKED = "so units and directions were not checked; choose another baseline"


def main_mistakes(model: PipelineModel, blocks: pl.DataFrame, period: Period) -> list[str]:
    """Return the mistakes that one baseline shows in one section.

    The tests go from the most basic on, and the first that fails ends them.
    """
    inside = blocks.filter(pl.col("time").is_between(period.start, period.end, closed="left"))
    series = build_series(inside, model)
    if cure := why_totaliser(series, model):
        return [f"{cure}."]
    readings = _unscreened(series, inside, model)
    known = np.isfinite(readings)
    known[model.timeline.in_works(series.start_s, series.end_s)] = False
    if silent := [model.sensors.name[i] for i in model.instruments if not known[:, i].any()]:
        names = ", ".join(silent)
        return [f"No readings of {names} in the baseline, {_UNCHECKED}, or drop the sensor."]
    known[:, model.probes] = True  # the hydraulic tests do not need the probes
    if not (is_complete := known.all(axis=1)).any():
        return [f"The sensors never all read at once in the baseline, {_UNCHECKED}."]
    mistakes = [
        f"{mistake.symptom} The readings would fit {'; or '.join(mistake.cures)}."
        if mistake.cures
        else f"{mistake.symptom} {mistake.advice}"
        for mistake in find_mistakes(model, readings[is_complete])
    ]
    if mistakes and (twice := _demands_counted_twice(model.site)):
        return twice
    return [*mistakes, *probe_problems(model, readings)] or _step_in_balance(series, model)


def _unscreened(series: BlockSeries, blocks: pl.DataFrame, model: PipelineModel) -> Floats:
    """Return the series' values with the impossible pressures put back, which show a wrong unit."""
    readings = series.value.copy()
    readings[:, model.stated_heads] = model.sensors.stated_pa[model.stated_heads]
    for gauge in model.gauges:
        own = blocks.filter(sensor=model.sensors.name[gauge])
        rows = np.searchsorted(series.start_s, own["time"].to_physical() / 1e6 - 1e-4)
        readings[rows, gauge] = own["mean"] * model.sensors.per_unit[gauge]
    return readings


def _demands_counted_twice(site: Site) -> list[str]:
    metered = {sensor.node for sensor in site.sensors.values() if sensor.measures == "outflow"}
    nodes = [name for name, node in site.nodes.items() if node.demand_m3_s and name in metered]
    if not nodes:
        return []
    return [
        f"The readings do not fit, and {', '.join(nodes)} {'has' if len(nodes) == 1 else 'have'} "
        "both an outflow meter and a demand_m3_s. If the meter counts those customers, "
        "remove demand_m3_s."
    ]


def _step_in_balance(series: BlockSeries, model: PipelineModel) -> list[str]:
    if not len(model.meters) or not (step := find_step(series, model)):
        return []
    at_s, size_kg_s = step
    when = local_time(datetime.fromtimestamp(at_s, UTC), model.site)
    rate, way = flow_in_site_units(abs(size_kg_s), model.site), "more" if size_kg_s > 0 else "less"
    return [
        f"The baseline's balance steps by about {when}: {rate} {way} goes missing from then on. "
        "If a leak began or ended, or a meter changed, end the baseline before that time or start "
        "it afterwards."
    ]
