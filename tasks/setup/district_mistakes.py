"""Find likely mistakes in a district's site file, from a few days of its baseline.

The limits are engineering judgement. They are wide, and pass whatever calibration can put right.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import polars as pl

from leakflow.schemas.lifetimes import lifetimes, sensors_during
from leakflow.schemas.phrases import listed
from leakflow.schemas.site import Period
from leakflow.schemas.units import FLOW_UNITS, HOUR_S, PRESSURE_UNITS, TOTAL_UNITS
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.district.layout import District, Readings
from leakflow.tasks.model.district.network import DistrictNetwork, build_district_network
from leakflow.tasks.model.missing_values import known_mean
from leakflow.tasks.model.sensors import conversion
from leakflow.tasks.wording.site_units import flow_in_site_units

# The least that shows the customers' pattern twice on each day of the week.
FEWEST_BASELINE_DAYS = 14
# The metered inflow divided by the billed demand: the range that passes, and the narrower range
# into which a suggested change of unit must bring it.
# Bills are good to about 15%, and an old network may lose half of its water.
# The nearest common mistake of unit, L/s for m3/h, is a factor of 3.6.
_BILLED_RATIOS, _FITTING_RATIOS = (0.5, 2.5), (0.7, 1.7)
_FLOWS_KG_S = (0.02, 3000.0)  # from a few houses to a city of a million people
_PRESSURES_M = (5.0, 250.0)  # from too little for a tap, to the most that a street main is made for
# The heads are compared after scaling all pipes' friction by the best of these relative changes.
_FRICTION_CHANGES = np.linspace(-0.6, 1.5, 43)
# A logger's head may then still be off by its unknown mounting height, plus a share of the head
# that is lost on the way to it.
_HEAD_SLACK_M, _LOSS_SLACK = 2.0, 0.3
_FEWEST_RISES = 20  # a flow does not rise for this many hours on end, but a totaliser does
_MOST_CURES, _MOST_LISTED = 3, 6


def rare_readings(district: District, blocks: pl.DataFrame) -> Iterator[str]:
    """Yield a mistake for the meters and loggers that are read less often than every hour."""
    gap_s = pl.col("time").sort().diff().dt.total_seconds().median()
    gaps_s = dict(blocks.group_by("sensor").agg(gap_s).drop_nulls().rows())
    rare = [
        name
        for name, sensor in district.site.sensors.items()
        if sensor.quantity in ("flow", "pressure", "level") and gaps_s.get(name, 0) > HOUR_S
    ]
    if rare:
        hours = min(gaps_s[name] for name in rare) / HOUR_S
        every = f"every {hours:g} hours" if hours < 24 else "once a day or less"
        yield (
            f"The readings of {_listed(rare)} come only {every}. A district needs one every hour "
            "at least, to tell the night from the day; export the readings at a shorter interval."
        )


def baseline_readings(district: District, blocks: pl.DataFrame, period: Period) -> Readings:
    """Return a baseline's hourly means, which are NaN outside the sampled days."""
    start_s = period.start.timestamp()
    end_s = max(period.end.timestamp(), start_s + 2 * HOUR_S)
    return district.readings(blocks, start_s, end_s, HOUR_S)


def district_mistakes(district: District, readings: Readings, period: Period) -> list[str]:
    """Return the mistakes that a baseline shows. Heads are tested only if the flows are right."""
    site, start_s = district.site, period.start.timestamp()
    existing = sensors_during(site, lifetimes(site), period.start, period.end)
    is_needed = np.asarray(district.inward.any(axis=1) | district.tank_kg_pa.any(axis=1))
    silent = {
        sensor: name
        for sensor in [*np.flatnonzero(is_needed), *(district.gauges if site.pipes else ())]
        if np.isnan(readings.value[:, sensor]).all()
        and (name := district.timeline.name_at(sensor, district.sensors, start_s)) in existing
    }
    mistakes = []
    if silent:
        mistakes.append(
            f"No readings of {_listed([*silent.values()])} in the sampled days of the baseline; "
            "choose another baseline, or drop the sensor."
        )
    if is_needed[[*silent]].any():
        return mistakes
    if of_flows := [*_totalisers(district, readings)] or [*_flows(district, readings)]:
        return mistakes + of_flows
    model = build_district_network(district)
    return mistakes + ([*_heads(model, readings)] if model else [])


def _totalisers(district: District, readings: Readings) -> Iterator[str]:
    for meter in np.flatnonzero(district.inward.any(axis=1)):
        name, values = district.sensors.name[meter], readings.value[:, meter]
        rises = np.diff(values[np.isfinite(values)])
        if (rises > 0).sum() >= _FEWEST_RISES and (rises >= 0).all():
            yield (
                f"{name} only ever rises, as a totaliser does. If it counts a volume, "
                'give that as its unit, such as unit = "m3".'
            )


def _flows(district: District, readings: Readings) -> Iterator[str]:
    site, means = district.site, known_mean(readings.value)
    net_kg_s = known_mean(district.net_inflow_kg_s(readings))
    for section, inward, metered in zip(
        district.sections, district.inward.T, net_kg_s.tolist(), strict=True
    ):
        where = f" of section {section.name}" if section.name else ""
        billed = district.density_kg_m3 * sum(n.demand_m3_s for n in section.site.nodes.values())
        meters = np.flatnonzero(inward).tolist()
        named = _listed([district.sensors.name[meter] for meter in meters])
        if np.isnan(metered):
            yield f"The meters{where} never all read at once in the baseline; choose another."
        elif not billed and where:  # such a section may only pass water on
            continue
        elif metered <= 0:
            yield (
                f"The mean net inflow{where} is {flow_in_site_units(metered, site)}, so no water "
                f"is left for the customers. Check the unit, the sign and `measures` of {named}."
            )
        elif billed and not _BILLED_RATIOS[0] <= metered / billed <= _BILLED_RATIOS[1]:
            cures = _flow_cures(district, meters, means * inward, metered, billed)
            fitting = f"The readings would fit {'; or '.join(cures)}. " if cures else ""
            yield (
                f"The mean net inflow{where} is {flow_in_site_units(metered, site)}, but its "
                f"customers' demand_m3_s adds up to {flow_in_site_units(billed, site)}. "
                f"{fitting}Check the unit of {named}, that demand_m3_s is in m3/s, and that no "
                "inlet or outlet lacks a meter."
            )
        elif not billed and not _FLOWS_KG_S[0] <= metered <= _FLOWS_KG_S[1]:
            yield (
                f"The mean net inflow is {1e3 * metered / district.density_kg_m3:,.3g} L/s, too "
                f"{'much' if metered > 1 else 'little'} for a district. Check the unit of {named}."
            )


def _flow_cures(
    district: District, meters: list[int], signed_kg_s: Floats, metered: float, billed: float
) -> list[str]:
    """Return the changes of unit that would bring the net inflow near the bills, the best first."""
    site, names, found = district.site, district.sensors.name, []
    written = {meter: site.sensors[names[meter]].unit for meter in meters}
    alike = (tuple(m for m in meters if written[m] == written[one]) for one in meters)
    for group in dict.fromkeys([*alike, *((one,) for one in meters)]):
        old, own_kg_s = written[group[0]], signed_kg_s[[*group]].sum()
        for unit in TOTAL_UNITS if old in TOTAL_UNITS else FLOW_UNITS:
            if site.fluid.why_not_unit(unit) or unit.startswith(("S", "bbl")):  # those are for oil
                continue
            factor = conversion(unit, site)[0] / conversion(old, site)[0]
            ratio = (metered + own_kg_s * (factor - 1)) / billed
            if _FITTING_RATIOS[0] <= ratio <= _FITTING_RATIOS[1]:
                cure = f'unit = "{unit}" for {_listed([names[meter] for meter in group])}'
                found.append((round(abs(np.log(ratio)), 1), cure))
    return [cure for _, cure in sorted(found, key=lambda one: one[0])[:_MOST_CURES]]


def _heads(model: DistrictNetwork, readings: Readings) -> Iterator[str]:
    """Compare each logger's mean head with that of the model as drawn."""
    district, count = model.district, len(model.district.gauges)
    states = district.states(readings)
    states = states[np.isfinite(states[:, model.drivers]).all(axis=1)]
    if not len(states):
        return
    names = [district.sensors.name[gauge] for gauge in district.gauges]
    pressure_m = known_mean(states[:, district.gauges]) / district.pa_per_m
    off_m = known_mean(model.measured(states) - model.predict(states))[:count]
    linear = model.linearise(known_mean(states))
    by_friction_m = (linear.by_loss @ linear.loss_m)[:count]
    is_floating = model.floating[:, :count].any(axis=0)
    is_odd = is_floating & ((pressure_m < _PRESSURES_M[0]) | (pressure_m > _PRESSURES_M[1]))
    if is_odd.any():
        odd = _listed([f"{names[i]} ({pressure_m[i]:,.1f} m)" for i in np.flatnonzero(is_odd)])
        yield f"The mean pressure of {odd} is unlikely in a street main. Check the unit."
        off_m[is_odd] = np.nan
    for flags in model.floating[:, :count]:  # only the differences between these heads are known
        if (known := flags & np.isfinite(off_m)).any():
            off_m[flags] -= np.median(off_m[known])
            by_friction_m[flags] -= np.median(by_friction_m[known])
    left_m = off_m - _FRICTION_CHANGES[:, None] * by_friction_m
    best = np.nansum(np.abs(left_m), axis=1).argmin()
    slack_m = _HEAD_SLACK_M + _LOSS_SLACK * np.abs(by_friction_m) * (1 + _FRICTION_CHANGES[best])
    wrong, by_cure = np.flatnonzero(np.abs(left_m[best]) > slack_m), defaultdict(list)
    for i in wrong.tolist():
        reach_m = _HEAD_SLACK_M + abs(by_friction_m[i])
        unit = _fitting_unit(district, names[i], pressure_m[i], pressure_m[i] - off_m[i], reach_m)
        by_cure[unit].append(f"{names[i]} ({off_m[i]:+,.1f} m)")
    are_most = len(wrong) > max(1, np.isfinite(off_m).sum() / 2)
    for unit, loggers in by_cure.items():
        advice = "Check the node, its elevation_m, and the unit."
        if are_most:
            advice = "Check the units, the elevations' datum, and each head_m and setting_m."
        if unit:
            advice = f'The readings would fit unit = "{unit}". {advice}'
        yield f"The mean head of {_listed(loggers)} is that far from the model's. {advice}"


def _fitting_unit(
    district: District, name: str, read_m: float, expected_m: float, reach_m: float
) -> str | None:
    """Return the other unit in which a logger's pressure would be nearest to the expected one."""
    written = district.site.sensors[name].unit
    scale, offset = conversion(written, district.site)
    reading, errors_m = (read_m * district.pa_per_m - offset) / scale, dict[str, float]()
    for unit in PRESSURE_UNITS:
        scale, offset = conversion(unit, district.site)
        errors_m[unit] = abs((reading * scale + offset) / district.pa_per_m - expected_m)
    best = min(errors_m, key=errors_m.__getitem__)
    return best if best != written and errors_m[best] < reach_m else None


def _listed(names: list[str]) -> str:
    return listed(names, _MOST_LISTED)
