"""Find the periods in which a liquid line is not full.

While a line drains through a meter, more flows out than in. While it is refilled, the same amount
flows in and not out, which looks like a leak. The period starts when the line stands or loses its
pressure, and ends when the deficit has been made up. Any further loss is tested as usual.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries, runs
from leakflow.tasks.screening.dead import lasting_net_inflow_kg_s
from leakflow.tasks.screening.intervals import FaultInterval, interval_of

# A full line gives up less than this share of its contents when its pressure is released: water in
# steel yields 0.1% at 12 bar.
_ELASTIC_SHARE = 0.005
# The flows balance, and the line is full again, when they differ by less than this share of the
# usual flow. Engineering judgement: a line is refilled at a tenth of its usual flow or more.
_BALANCED_SHARE = 0.05


def find_not_full(
    series: RawSeries, model: PipelineModel, profile: Profile, known: Sequence[FaultInterval]
) -> Iterator[FaultInterval]:
    """Yield, for every flow meter, the intervals in which the line had been drained."""
    if not (model.fluid.is_stiff and model.boundary.is_fully_measured and len(model.real_meters)):
        return
    flows, least_kg_s = series.value[:, model.meters], _BALANCED_SHARE * profile.throughput_kg_s
    net_kg_s = np.nan_to_num(lasting_net_inflow_kg_s(series, model))
    is_fed = (flows * model.boundary.inward).clip(0).sum(axis=1) > least_kg_s
    is_slack = np.asarray(model.is_slack(series.value, profile.centre).any(axis=1))
    is_full = is_fed & ~is_slack & (np.abs(net_kg_s) < least_kg_s)
    if is_full.all():
        return
    # An inlet meter that has failed also shows no inflow, but the pressure then stays up.
    is_unpressurised = is_slack.copy()
    if not model.boundary.has_storage:  # a tank keeps the line full while the pump is off
        is_unpressurised |= model.head_loss_share(series.value, profile.centre) < 0.5
    held_kg = model.density_kg_m3 * float(model.network.volume_m3.sum())
    for rows in runs(~is_full):
        is_continued = rows[0] == 0 and any(
            i.kind == "not_full" and i.start_s < series.start_s[0] <= i.end_s for i in known
        )
        is_draining = is_unpressurised[rows] & ~is_fed[rows] & (net_kg_s[rows] < -least_kg_s)
        if not (is_continued or is_draining.any()):
            continue
        rows = rows[0 if is_continued else is_draining.argmax() :]
        # The earlier deficit is no longer known, so the whole of the line's contents is allowed.
        deficit_kg = held_kg * is_continued - np.cumsum(net_kg_s[rows] * series.duration_s[rows])
        deepest = int(deficit_kg.argmax())
        if deficit_kg[deepest] > _ELASTIC_SHARE * held_kg:
            repaid = np.flatnonzero(deficit_kg[deepest:] <= 0)
            rows = rows[: deepest + repaid[0] + 1] if len(repaid) else rows
            yield from (
                interval_of(series, rows, m, "not_full") for m in model.real_meters.tolist()
            )
