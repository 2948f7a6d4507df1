"""The methods that give a second opinion beside `fit`."""

from leakflow.tasks.localization.ekf import EKF
from leakflow.tasks.localization.gas_methods import GAS
from leakflow.tasks.localization.knn import KNN
from leakflow.tasks.localization.lienard import LIENARD
from leakflow.tasks.localization.locator import Locator, why_no_heads
from leakflow.tasks.localization.steady import STEADY
from leakflow.tasks.model.pipeline import PipelineModel

LOCATORS = (STEADY, LIENARD, KNN, EKF, *GAS)  # the EKF starts on the pipe that the others name


def locators_for(model: PipelineModel) -> list[Locator]:
    """Return the methods for the site's fluid."""
    return [locator for locator in LOCATORS if locator.fluid == model.site.fluid.kind]


def obstacles(model: PipelineModel) -> dict[str, str | None]:
    """Return why each method cannot place a leak on the site; None if it can."""
    heads = why_no_heads(model)
    fit = heads and f"{heads} Until then, leaks are found and sized but not placed."
    return {"fit": fit} | {
        locator.method: locator.why_not(model) for locator in locators_for(model)
    }
