"""Why a leak would not have been noticed in a block.

A block is assessed if its smallest detectable leak (`inference.alarm_rules`) is small enough:

    detectable = k sqrt(usual noise + unfamiliar flows + unsteadiness) / drive

The three terms are variances, and `drive` is the leak's flow at the block's pressure, as a share of
its flow at the usual pressure. The cause is whichever of the four enlarges the result the most.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import polars as pl

from leakflow.schemas.notes import Note, note
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.alarm_rules import Balance, MeterCurves, alarm_rules
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.pipeline import PipelineModel

CAUSE = "blind_cause"  # the column of a section's figures; null if the block has no balance


class Cause(IntEnum):
    """What would keep a block from being assessed. Its name in lower case is its note's code."""

    BLIND_NOISY = 0
    BLIND_NEW_FLOWS = 1
    BLIND_UNSTEADY = 2
    BLIND_LOW_PRESSURE = 3
    BLIND_AT_REST = 4
    BLIND_UNMODELLED = 5
    BLIND_UNMETERED = 6
    BLIND_NEW_METER = 7
    BLIND_WORKS = 8


def causes_by_block(
    balance: Balance,
    curves: MeterCurves,
    threshold_kg_s: Floats,
    model: PipelineModel,
    calibration: Calibration,
) -> Floats:
    """Return each block's `Cause`, given the imbalance that would raise an alarm in it."""
    drive, usual = balance.noisy.drive.clip(1e-3, 1), curves.step_variance
    variance = (threshold_kg_s * drive / alarm_rules(model, calibration).threshold) ** 2
    unfamiliar = curves.variance(balance.meter_errors)
    factors = [  # in the order of the first four causes, each as a multiple of the usual noise
        np.full(len(drive), 1.0),
        unfamiliar / usual,
        np.nan_to_num(variance - unfamiliar) / usual - 1,
        drive**-2 - 1,
    ]
    largest = np.argmax(factors, axis=0).astype(float)
    for start_s, end_s in curves.calibrating_s:
        largest[balance.series.overlaps(start_s, end_s)] = Cause.BLIND_NEW_METER
    return np.where(model.is_resting(balance.series.value), float(Cause.BLIND_AT_REST), largest)


def cause_notes(day: pl.DataFrame, sections: Sequence[pl.DataFrame]) -> list[Note]:
    """Return a note for each cause of a day's unassessed blocks, with the commonest first.

    `day` holds the figures of the whole site, and `sections` those of each mass balance.
    """
    if day["assessed"].all():
        return []
    if not sections:
        return [note("blind_without_balance")]
    seen = day["time"].filter(day["assessed"]).to_numpy()
    counts = np.zeros(len(Cause), int)
    for own in sections:
        is_blind = ~own["assessed"].to_numpy() & ~np.isin(own["time"].to_numpy(), seen)
        causes = own[CAUSE].fill_null(int(Cause.BLIND_UNMETERED)).to_numpy()[is_blind]
        counts += np.bincount(causes.astype(int), minlength=len(Cause))
        counts[Cause.BLIND_UNMETERED] += len(day) - len(own)
    # A cause of less than a tenth as many blocks as the commonest would only lengthen the note.
    ranked = sorted(Cause, key=lambda cause: -counts[cause])
    return [note(cause.name.lower()) for cause in ranked if counts[cause] > counts.max() / 10]
