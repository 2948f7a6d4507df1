"""Give each section's flows to `day_balance`, and list how each loss changed with time.

The meters count as they read, without the baseline's calibration, so that the account agrees with
their registers and their disagreement shows as unaccounted for. Faulty readings are screened out.
Where the pipes' contents are followed, their model gives the line pack and the density.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from leakflow.schemas.frames import instant
from leakflow.schemas.site import Site
from leakflow.tasks.detection.detector import Detector
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.balance import pressure_roots
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.day_balance import day_balance
from leakflow.tasks.model.forecast import with_forecast
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, RawSeries
from leakflow.tasks.screening.screen import screened

Row = dict[str, Any]


def measured_balance(
    site: Site, day: date, detector: Detector, blocks: RawSeries, works_kg: float
) -> Row:
    """Return a section's row of `MeasuredBalances`, once its detector has taken in the day."""
    model = detector.model
    if not len(blocks):
        return unmeasured_balance(site, day, model)
    calibration = detector.calibrations[max(detector.state.baseline, 0)]
    series, boundary = _account_series(detector, calibration, blocks), model.boundary
    inward_kg_s = series.value * model.sensors.inward * series.density_share[:, None]
    # A meter in the line may be drawn either way, so the day's flow decides its side.
    meters = boundary.metered
    is_supply = np.nansum(inward_kg_s[:, meters], axis=0) > 0
    supplying, delivering = meters[is_supply], meters[~is_supply]
    tanks_kg_s, customers_kg_s = (
        -inward_kg_s[:, rows].sum(axis=1) for rows in (boundary.derived, boundary.unmeasured)
    )
    is_in_line = [bool(site.sensors[model.sensors.name[meter]].pipe) for meter in supplying]
    row = day_balance(
        day,
        site.zone,
        series.start_s,
        series.end_s,
        supplied_kg_s=inward_kg_s[:, supplying],
        delivered_kg_s=-inward_kg_s[:, delivering],
        stored_kg_s=tanks_kg_s + np.nan_to_num(series.packing_kg_s),
        customers_kg_s=None if boundary.is_fully_measured else customers_kg_s,
        accuracy=model.sensors.accuracy[np.append(supplying, delivering)],
        is_transfer=np.array(is_in_line, float),
        works_kg=np.maximum(works_kg, 0.0),
        section=model.section,
    )
    roots = pressure_roots(series, model, calibration.profile)
    return row | {"leak_drive": float(roots.mean()) if roots.size else None}


def unmeasured_balance(site: Site, day: date, model: PipelineModel) -> Row:
    """Return the row of a section that has no balance on a day."""
    none: Floats = np.empty(0)
    return day_balance(
        day, site.zone, none, none, supplied_kg_s=none, accuracy=0.0, section=model.section
    )


def _account_series(detector: Detector, calibration: Calibration, blocks: RawSeries) -> BlockSeries:
    """Return a day's screened blocks, with those of works and of unexplained episodes left in."""
    model, state, timeline = detector.model, detector.state, detector.model.timeline
    if timeline.in_works(blocks.start_s, blocks.end_s, calibration.profile.settling_s).any():
        model = replace(model, timeline=replace(timeline, works=timeline.works_on_meters))
    faults = [interval for interval in state.intervals if "unexplained" not in interval.kind]
    series = screened(blocks, model, calibration.profile, faults).plain()
    if forecast := calibration.forecast:
        series = with_forecast(series, model, replace(forecast, gain=0 * forecast.gain))
    if not (calibration.contents and state.recent):
        return series
    followed = detector.usable_series()
    followed = followed[np.isin(followed.start_s, series.start_s)]
    both = followed + series[~np.isin(series.start_s, followed.start_s)]
    return both[np.argsort(both.start_s)]


def loss_changes(detector: Detector) -> Iterator[Row]:
    """Yield the rows of `LossChanges` for all the losses that a detector has reported."""
    for event in detector.state.closed + detector.state.log:
        for change in event.changes if event.is_alarm else ():
            yield {
                "section": detector.model.section,
                "onset": instant(event.onset_s),
                "ended_at": instant(event.end_s if event.end else None),
                "time": instant(change.onset_s),
                "growth_s": change.growth_s,
                "size_kg_s": change.size,
            }
