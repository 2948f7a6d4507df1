"""The locators, in the order in which they run."""

from leakflow.schemas.notes import Note
from leakflow.tasks.localization.ekf import EKF
from leakflow.tasks.localization.fit import FIT
from leakflow.tasks.localization.gas_methods import GAS
from leakflow.tasks.localization.knn import KNN
from leakflow.tasks.localization.lienard import LIENARD
from leakflow.tasks.localization.locator import Locator
from leakflow.tasks.localization.shut_in import SHUT_IN
from leakflow.tasks.localization.steady import STEADY
from leakflow.tasks.localization.wave import WAVE
from leakflow.tasks.model.pipeline import PipelineModel

# The second opinions start from `fit`'s calibration, and the EKF on the pipe that the others name.
LOCATORS = (FIT, STEADY, LIENARD, KNN, EKF, *GAS, SHUT_IN, WAVE)


def locators_for(model: PipelineModel) -> list[Locator]:
    """Return the methods for the site's fluid."""
    return [locator for locator in LOCATORS if model.site.fluid.kind in locator.fluids]


def obstacles(model: PipelineModel) -> dict[str, Note | None]:
    """Return why each method that starts from the balance cannot place a leak; None if it can."""
    by_balance = (one for one in locators_for(model) if one is FIT or one.is_second_opinion)
    return {locator.method: locator.why_not(model) for locator in by_balance}
