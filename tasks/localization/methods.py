"""The methods that give a second opinion beside `fit`."""

from collections.abc import Sequence
from functools import partial

from leakflow.tasks.hydraulics.gas import MODELS
from leakflow.tasks.localization.ekf import locate_by_ekf
from leakflow.tasks.localization.gas import locate_by_gas_models
from leakflow.tasks.localization.lienard import locate_by_lienard
from leakflow.tasks.localization.locator import FittedLeak, Locator, MethodEstimate
from leakflow.tasks.localization.steady import locate_steady


def locators(*classifiers: Locator) -> list[Locator]:
    """Return every method. One that the site's sensors do not allow abstains, and says why.

    The observers come last, since they start on the pipe that the others name.
    """
    liquid = (locate_steady, locate_by_lienard, *classifiers, locate_by_ekf)
    gas = [partial(locate_by_gas_models, models=[gas_model]) for gas_model in MODELS]
    return [*(partial(_for_liquids, locate) for locate in liquid), *gas]


def _for_liquids(locate: Locator, leak: FittedLeak) -> Sequence[MethodEstimate]:
    return [] if leak.model.site.is_gas else locate(leak)
