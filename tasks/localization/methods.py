"""The methods that give a second opinion beside `fit`."""

from leakflow.tasks.localization.evidence import Locator
from leakflow.tasks.localization.steady import locate_steady


def locators() -> list[Locator]:
    """Return every method. One that the site's sensors do not allow abstains, and says why."""
    return [locate_steady]
