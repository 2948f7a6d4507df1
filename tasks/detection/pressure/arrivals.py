"""The wave fronts that reached the gauges, in the order of their arrival."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

import polars as pl

from leakflow.tasks.inference.pressure_state import Front
from leakflow.tasks.model.pipeline import PipelineModel

# A front's echoes are expected for this many of the longest travel times between gauges. That
# allows two reflections after the first crossing. Later echoes are assumed too weak to matter.
_ECHO_CROSSINGS = 3


def fronts_in(blocks: pl.DataFrame, model: PipelineModel) -> list[Front]:
    """Return the fronts that `ingest` stored in some `Blocks`, in order of time."""
    fronts = []
    for name, stored in blocks.select("sensor", "fronts").drop_nulls().iter_rows():
        gauge = model.sensors.name.index(name)
        pa_per_unit = float(model.sensors.per_unit[gauge])
        fronts += [
            Front(
                gauge,
                front["time_s"],
                front["time_sd_s"],
                pa_per_unit * front["height"],
                pa_per_unit * front["height_sd"],
                pa_per_unit * front["level"],
                span_s=front["span_s"],
                trace_pa=tuple(pa_per_unit * value for value in front["trace"]),
            )
            for front in stored
        ]
    return sorted(fronts, key=lambda front: front.time_s)


class Arrivals:
    """Fronts in order of time. `crossing_s` is the longest time a wave takes between two gauges."""

    def __init__(self, fronts: Sequence[Front], crossing_s: float) -> None:
        self.fronts, self.crossing_s = fronts, crossing_s
        self.echo_s = _ECHO_CROSSINGS * crossing_s
        self._times_s = [front.time_s for front in fronts]

    def at_other_gauges(
        self, front: Front, from_s: float, to_s: float
    ) -> Iterator[tuple[int, Front]]:
        """Yield the other gauges' fronts from `from_s` to `to_s` after a front, with indices."""
        for index in self._between(front.time_s + from_s, front.time_s + to_s):
            if self.fronts[index].gauge != front.gauge:
                yield index, self.fronts[index]

    def still_echoing(self, front: Front) -> Iterator[Front]:
        """Yield the earlier fronts, at any gauge, of which this front could be an echo."""
        indices = self._between(front.time_s - self.echo_s, front.time_s - 1e-6)
        return (self.fronts[index] for index in indices)

    def follows_higher(self, front: Front, factor: float) -> bool:
        """Whether a front that is still echoing was over `factor` times as high as this front."""
        height_pa = factor * abs(front.height_pa)
        return any(abs(earlier.height_pa) > height_pa for earlier in self.still_echoing(front))

    def _between(self, first_s: float, last_s: float) -> range:
        return range(bisect_left(self._times_s, first_s), bisect_right(self._times_s, last_s))
