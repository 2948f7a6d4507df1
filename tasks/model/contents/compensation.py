"""Move the readings to where they would be if the pipes held the site file's fluid, steadily.

All later steps then work on the one steady model. The leaks already placed are in the contents'
model too, so what the two models disagree on about a leak is taken out as its place is refined.
"""

from dataclasses import replace

from leakflow.tasks.model.contents.gas_contents import GasContents
from leakflow.tasks.model.contents.liquid_contents import LiquidContents
from leakflow.tasks.model.contents.passage import ContentsState, Effects, Passage
from leakflow.tasks.model.contents.physics import ContentsPhysics
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

USELESS_ERROR = 0.05  # of the flow
_PHYSICS: dict[str, type[ContentsPhysics]] = {"liquid": LiquidContents, "gas": GasContents}


def physics_of(model: PipelineModel) -> ContentsPhysics:
    """Return the model of the contents for the site's kind of fluid."""
    return _PHYSICS[model.site.fluid.kind](model)


def followable(passage: Passage) -> Passage:
    """Return the passage without the blocks that the contents cannot be followed through."""
    return physics_of(passage.model).followable(passage)


def follow(passage: Passage) -> Effects:
    """Return what the contents did in blocks that are `followable`."""
    return physics_of(passage.model).follow(passage)


def compensate(passage: Passage) -> tuple[BlockSeries, ContentsState | None]:
    """Return the blocks in which the model's error is small, compensated, and its last state."""
    passage = followable(passage)
    if not len(passage.series):
        return passage.series, passage.before
    effects = follow(passage)
    return compensated(passage, effects)[effects.error_share < USELESS_ERROR], effects.last


def compensated(passage: Passage, effects: Effects) -> BlockSeries:
    """Return all the passage's blocks with the effects taken out."""
    series = replace(
        passage.series, model_error=effects.model_error, density_share=effects.density_share
    )
    return physics_of(passage.model).without_effects(series, passage, effects)
