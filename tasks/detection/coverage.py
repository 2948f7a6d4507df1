"""How much of a day was recorded, and how much of that was assessed."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from leakflow.schemas.frames import Evidence, columns_of
from leakflow.tasks.detection.detector import Assessment
from leakflow.tasks.estimation.series import BlockSeries


@dataclass(frozen=True)
class Coverage:
    """The figures of one row of `days`."""

    recorded_share: float = 0.0
    assessed_share: float = 0.0
    smallest_detectable_kg_s: float | None = None


def measure_coverage(day: BlockSeries, assessment: Assessment, day_s: float) -> Coverage:
    """Summarise a day's blocks."""
    if not len(day):
        return Coverage()
    known = assessment.detectable_kg_s[np.isfinite(assessment.detectable_kg_s)]
    return Coverage(
        recorded_share=min(1.0, round(float(day.duration_s.sum()) / day_s, 6)),
        assessed_share=float(assessment.is_assessed.mean()),
        smallest_detectable_kg_s=float(np.median(known)) if len(known) else None,
    )


def evidence_frame(day: BlockSeries, assessment: Assessment, site: str) -> pl.DataFrame:
    """Return a day's rows of `evidence`."""
    figures = {name: values for name, values in vars(assessment).items() if name != "limit_kg_s"}
    columns = {
        "time": np.round(day.start_s * 1e6).astype(np.int64),
        "assessed": assessment.is_assessed,
    }
    frame = pl.DataFrame(columns | figures, nan_to_null=True).with_columns(site=pl.lit(site))
    schema = columns_of(Evidence)
    return frame.select(schema.names()).cast(schema)
