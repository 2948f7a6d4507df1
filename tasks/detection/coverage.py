"""Combine the sections' and the pressure tests' figures into how well a main was watched."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.notes import encode_notes
from leakflow.tasks.detection.blind_blocks import cause_notes
from leakflow.tasks.detection.detector import Detector
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries
from leakflow.tasks.wording.results import ENOUGH_ASSESSED

# These values are engineering judgement.
# A day's change of friction is published only if its standard error is below this share.
_FRICTION_SHOWN_WITHIN = 0.01
# A typical velocity in a liquid main. It gives the usual flow of a site without flow meters.
_USUAL_M_S = 1.0
_WILDEST_LN = 5  # only keeps the exponential finite


def day_coverage(
    figures: pl.DataFrame,
    sections: Sequence[pl.DataFrame],
    names: Sequence[str | None],
    block_s: float,
    day_s: float,
) -> dict[str, Any]:
    """Return the columns of `Coverage` that follow from the site's and the sections' figures."""
    lacking = [
        name
        for name, own in zip(names, sections, strict=True)
        if name and own["assessed"].sum() < ENOUGH_ASSESSED * len(figures)
    ]
    return {
        "recorded_share": min(1.0, round(len(figures) * block_s / day_s, 6)),
        "assessed_share": figures["assessed"].mean() or 0.0,
        "smallest_detectable_kg_s": figures["detectable_kg_s"].median(),
        "friction_change": _friction_change(pl.concat(sections)) if sections else None,
        "unassessed_sections": "; ".join(lacking) or None,
        "causes": encode_notes(why) if (why := cause_notes(figures, sections)) else None,
    }


def microseconds(time_s: Floats) -> Ints:
    """Return Unix seconds as the integers that the frames' column `time` holds."""
    return np.round(time_s * 1e6).astype(np.int64)


def site_figures(
    sections: Sequence[pl.DataFrame],
    series: RawSeries,
    detectable_kg_s: Floats,
    detectors: Sequence[Detector],
    model: PipelineModel,
) -> pl.DataFrame:
    """Return the site's figures by block, with the pressure tests' detectable leak if smaller."""
    balance = sections[0] if len(sections) == 1 else _joined(sections) if sections else None
    if balance is not None and np.isnan(detectable_kg_s).all():
        return balance
    usual_kg_s = _USUAL_M_S * model.density_kg_m3 * model.network.area_m2.max()
    usual_kg_s = max((d.calibration.profile.throughput_kg_s for d in detectors), default=usual_kg_s)
    columns = {"time": microseconds(series.start_s), "own": detectable_kg_s}
    figures = pl.DataFrame(columns, nan_to_null=True)
    own, limit_kg_s = pl.col("own"), model.site.detection.assessed_leak_share * usual_kg_s
    is_assessed = (own <= limit_kg_s).fill_null(False)
    if balance is None:
        return figures.select("time", detectable_kg_s=own, assessed=is_assessed)
    return balance.join(figures, "time", "left", maintain_order="left").with_columns(
        pl.min_horizontal("detectable_kg_s", own), pl.col("assessed") | is_assessed
    )


def _joined(sections: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Combine the sections' figures. A block is assessed only if every section assessed it."""

    def in_all(name: str) -> Any:
        return pl.when(pl.col(name).count() == len(sections))

    by_block = (
        pl.concat(sections)
        .group_by("time")
        .agg(
            pl.col("assessed").sum() == len(sections),
            in_all("imbalance_kg_s").then(pl.col("imbalance_kg_s").sum()),
            *(
                in_all(name).then(pl.col(name).max())
                for name in ("detectable_kg_s", "threshold_kg_s")
            ),
        )
    )
    return by_block.sort("time")


def _friction_change(figures: pl.DataFrame) -> float | None:
    """Return the day's relative change of friction from the baseline, or None if too uncertain."""
    weight = np.nan_to_num(figures["friction_weight"].to_numpy())
    if weight.sum() < _FRICTION_SHOWN_WITHIN**-2:
        return None
    ln_friction = np.average(np.nan_to_num(figures["ln_friction"].to_numpy()), weights=weight)
    return float(np.expm1(ln_friction.clip(-_WILDEST_LN, _WILDEST_LN)))
