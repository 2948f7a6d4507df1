"""The classes that the k-NN classifier chooses among: pipes, or stretches of many short pipes."""

from dataclasses import dataclass

import numpy as np

from leakflow.tasks.model.pipeline import PipelineModel

# At the usual noise, the residuals place a small leak to about a tenth of a run's length. Shorter
# classes could not be told apart, and would only multiply the work.
_MOST_CLASSES_IN_RUN = 6


@dataclass(frozen=True)
class PipeClass:
    """Drawn pipes that follow one another, and the fractions of their run that they span."""

    pipes: tuple[str, ...]
    run: int
    begin: float
    end: float

    @property
    def name(self) -> str:
        """The pipe in the middle, which stands for the class in the tables."""
        return self.pipes[len(self.pipes) // 2]

    @property
    def span(self) -> str:
        """The first and the last pipe."""
        return " to ".join(dict.fromkeys([self.pipes[0], self.pipes[-1]]))


def pipe_classes(model: PipelineModel) -> list[PipeClass]:
    """Return a class for each drawn pipe. A run of many pipes has classes of about equal length."""
    classes = []
    for index, run in enumerate(model.runs):
        edges, group = run.edges_m / run.length_m, np.arange(len(run.pipes))
        if len(group) > _MOST_CLASSES_IN_RUN:
            group = (0.5 * (edges[1:] + edges[:-1]) * _MOST_CLASSES_IN_RUN).astype(int)
        for own in np.split(np.arange(len(group)), np.flatnonzero(np.diff(group)) + 1):
            first, stop = own[0], own[-1] + 1
            classes.append(PipeClass(run.pipes[first:stop], index, edges[first], edges[stop]))
    return classes
