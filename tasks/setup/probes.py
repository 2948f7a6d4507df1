"""Thermometers and densitometers that contradict the site file, or each other."""

from collections.abc import Iterator

import numpy as np

from leakflow.schemas.units import UNITS, UNITS_BY_QUANTITY, ZERO_CELSIUS_K
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.contents.compensation import physics_of
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.screening.probes import plausible_range

_WARMEST_GROUND_K = ZERO_CELSIUS_K + 35
_WARMS_BY_AT_MOST_K = 5.0


def probe_problems(model: PipelineModel, readings: Floats) -> Iterator[str]:
    """Yield each probe's likely mistake, from a baseline's [block, sensor] in K and kg/m3."""
    sensors, usual = model.sensors, {}
    for probe in model.probes.tolist():
        name, value = sensors.name[probe], float(np.nanmedian(readings[:, probe]))
        low, high = plausible_range(model, probe)
        if low <= value <= high:
            usual[probe] = value
            continue
        unit = model.site.sensors[name].unit
        read = (value - UNITS[unit].offset) / UNITS[unit].scale
        fitting = [
            f'unit = "{other}"'
            for other in UNITS_BY_QUANTITY[sensors.quantity[probe]]
            if low <= read * UNITS[other].scale + UNITS[other].offset <= high
        ]
        cure = f"It would fit {' or '.join(fitting)}." if fitting else "Check the probe."
        yield f"{name} reads {read:,.4g} {unit}, which is impossible for this fluid. {cure}"
    kelvin = {p: value for p, value in usual.items() if sensors.quantity[p] == "temperature"}
    if inlet := [p for p in kelvin if sensors.node[p] == model.inlet]:
        for probe, value in kelvin.items():
            if value > max(kelvin[inlet[0]] + _WARMS_BY_AT_MOST_K, _WARMEST_GROUND_K):
                yield (
                    f"{sensors.name[probe]} reads {value - kelvin[inlet[0]]:.0f} K warmer than "
                    f"{sensors.name[inlet[0]]} at the inlet, and is warmer than any ground. "
                    "Check their units, and whether they are in each other's place."
                )


def unseen_contents(model: PipelineModel) -> Iterator[str]:
    """Yield a sentence on each probe that the inlet lacks, and that would sharpen the diagnosis."""
    sensors = model.sensors
    at_inlet = {sensors.quantity[p] for p in model.probes if sensors.node[p] == model.inlet}
    inlet = list(model.site.nodes)[model.inlet]
    lacking = set(physics_of(model).wanted_probes()) - at_inlet
    if "density" in lacking:
        yield f"Without a densitometer at {inlet} the batches are unseen, and positions are rough."
    if "temperature" in lacking:
        yield f"If the oil enters warm, a thermometer at {inlet} would sharpen the diagnosis."
