"""The classes that the k-NN classifier chooses among: pipes, or stretches of many short pipes."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from leakflow.schemas.notes import Note, note
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.devices import is_gauged
from leakflow.tasks.model.end_flows import end_nodes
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


def why_no_classifier(model: PipelineModel) -> Note | None:
    """Return why the flow residuals cannot tell the site's pipes apart, if they cannot."""
    if not model.fluid.settles_quickly:
        return note("for_liquids")
    if len(model.run_of_pipe) == 1:
        return note("one_pipe")
    if len(end_nodes(model)) < 2:
        return note("needs_two_full_ends")
    if not is_gauged(model).all():
        return note("needs_gauged_devices")
    return None


def labelled_residuals(training_set: pl.DataFrame, model: PipelineModel) -> tuple[Ints, Floats]:
    """Return each simulated leak's class, and its residuals [leak, end]."""
    class_of = {pipe: n for n, one in enumerate(pipe_classes(model)) for pipe in one.pipes}
    classes = training_set["pipe"].replace_strict(class_of, return_dtype=pl.Int64)
    residuals = training_set["residual_kg_s"].list.to_array(len(end_nodes(model)))
    return classes.to_numpy(), residuals.to_numpy()
