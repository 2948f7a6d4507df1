"""Correct the readings to what they would be with the site file's fluid in steady flow.

    compensated reading = reading + (steady model's value - contents model's value)

All later steps can then use one steady model for every fluid. The leaks that are already placed
are part of the contents' model too. Any difference between the two models in the effect of a leak
is therefore also corrected, and the correction improves as the leak's position does.
"""

from dataclasses import replace

from leakflow.tasks.model.contents.gas_contents import GasContents
from leakflow.tasks.model.contents.liquid_contents import LiquidContents
from leakflow.tasks.model.contents.passage import ContentsState, Effects, Passage
from leakflow.tasks.model.contents.physics import ContentsPhysics
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries
from leakflow.tasks.model.shut_meters import with_shut_meters_uncorrected

# A block is dropped while the model's error is over this share of the flow. Engineering judgement:
# the leaks that need a model of the contents are smaller than this.
USELESS_ERROR = 0.05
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
    """Return the compensated blocks in which the model is usable, and the model's last state."""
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
    corrected = physics_of(passage.model).without_effects(series, passage, effects)
    return with_shut_meters_uncorrected(corrected, series, passage.model, passage.profile)
