"""What `check` has found, as its parts collect it."""

from dataclasses import dataclass, field

from leakflow.schemas.site import Period, Site


@dataclass
class Checkup:
    """What to tell the user."""

    lines: list[str] = field(default_factory=list)  # the description of the site and its archive
    problems: list[str] = field(default_factory=list)  # likely mistakes in the site file
    warnings: list[str] = field(default_factory=list)  # about the site, and not about its file


def baseline_prefix(site: Site, period: Period) -> str:
    """Return the words that say which baseline a message is about, if the site has several."""
    if len(site.baseline) == 1:
        return ""
    return f"In the baseline from {period.start.astimezone(site.zone):%Y-%m-%d}: "
