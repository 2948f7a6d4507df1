"""Whether a site allows a k-NN classifier, and the labelled residuals that it learns from."""

import polars as pl

from leakflow.schemas.notes import Note, note
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.devices import is_gauged
from leakflow.tasks.model.district.layout import District
from leakflow.tasks.model.end_flows import end_nodes
from leakflow.tasks.model.pipe_classes import pipe_classes
from leakflow.tasks.model.pipeline import PipelineModel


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


def why_no_district_classifier(district: District) -> Note | None:
    """Return why a district has no pressure residuals that tell its pipes apart, if it has none."""
    if not (district.site.pipes and len(district.gauges)):
        return note("needs_loggers")
    return note("one_pipe") if len(district.site.pipes) == 1 else None


def labelled_residuals(training_set: pl.DataFrame, model: PipelineModel) -> tuple[Ints, Floats]:
    """Return each simulated leak's class, and its residuals [leak, end]."""
    class_of = {pipe: n for n, one in enumerate(pipe_classes(model)) for pipe in one.pipes}
    classes = training_set["pipe"].replace_strict(class_of, return_dtype=pl.Int64)
    residuals = training_set["residual_kg_s"].list.to_array(len(end_nodes(model)))
    return classes.to_numpy(), residuals.to_numpy()
