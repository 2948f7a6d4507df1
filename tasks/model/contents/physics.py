"""What the model of one kind of fluid must answer about the pipes' contents."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.contents.passage import ContentsModel, Effects, Passage
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.parameters import Parameters
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

# From -30 °C to 120 °C: colder than any buried line, and hotter than a compressor's discharge.
PLAUSIBLE_K = (243.0, 393.0)


@dataclass(frozen=True)
class ContentsPhysics(ABC):
    """How a site's fluid departs from the steady model. `physics_of` chooses the subclass."""

    model: PipelineModel

    # The standard error of a thermometer's mean over an hour, including the model's own error.
    thermometer_sd_k: ClassVar[float]

    @abstractmethod
    def first_guess(self, series: BlockSeries, profile: Profile) -> ContentsModel | None:
        """Return the contents before calibration; None if the steady model needs no help."""

    def followable(self, passage: Passage) -> Passage:
        """Return the passage without the blocks that lack the readings which `follow` needs."""
        return passage

    @abstractmethod
    def follow(self, passage: Passage) -> Effects:
        """Return what the contents did in blocks that are `followable`."""

    @abstractmethod
    def without_effects(
        self, series: BlockSeries, passage: Passage, effects: Effects
    ) -> BlockSeries:
        """Return the passage's `series` as the steady model would have read it."""

    def averaged(self, series: BlockSeries, group: Floats) -> BlockSeries:
        """Return the means of groups of compensated blocks, to which the contents are fitted."""
        return series.merged(group)

    def with_reference(
        self, contents: ContentsModel, series: BlockSeries, parameters: Parameters
    ) -> ContentsModel:
        """Return the contents with those of the baseline's blocks that locators need later."""
        return contents

    def sound_speed_m_s(self, contents: ContentsModel) -> float | None:
        """Return the fluid's calibrated speed of sound, if the contents depend on it."""
        return None

    def unevenness(self, contents: ContentsModel, profile: Profile) -> float:
        """Return the share by which the resistance of one stretch may differ from the model's."""
        return 0.0

    def unseen_swing_pa(self, profile: Profile) -> float:
        """Return how far a gauge may swing with changes of the contents that no probe sees."""
        return 0.0

    def plausible_range(self, quantity: str) -> tuple[float, float]:
        """Return the least and the most that a probe of this quantity could truly read."""
        return PLAUSIBLE_K

    def wanted_probes(self) -> Iterator[str]:
        """Yield the quantities that would sharpen the diagnosis if the inlet measured them."""
        yield from ()
