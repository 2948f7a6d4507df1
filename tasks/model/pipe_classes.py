"""The classes that the k-NN classifier chooses among."""

import polars as pl

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.devices import is_gauged
from leakflow.tasks.model.end_flows import end_nodes
from leakflow.tasks.model.pipeline import PipelineModel


def why_no_classifier(model: PipelineModel) -> str | None:
    """Return why these residuals cannot tell the site's pipes apart, if they cannot."""
    if not model.fluid.settles_quickly:
        return "It is for liquids."
    if len(model.site.pipes) == 1:
        return "The site has one pipe, so there is none to choose between."
    if len(end_nodes(model)) < 2:
        return "It needs both a flow meter and a pressure sensor or fixed head at two nodes."
    if not is_gauged(model).all():
        return "It needs a pressure sensor on each side of every pump and valve."
    return None


def labelled_residuals(training_set: pl.DataFrame, model: PipelineModel) -> tuple[Ints, Floats]:
    """Return each simulated leak's pipe, and its residuals [leak, end]."""
    pipe = training_set["pipe"].cast(pl.Enum(list(model.site.pipes))).to_physical().cast(pl.Int64)
    residuals = training_set["residual_kg_s"].list.to_array(len(end_nodes(model)))
    return pipe.to_numpy(), residuals.to_numpy()
