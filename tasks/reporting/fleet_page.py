"""The fleet page: one line for each site, ordered by what to do first."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from leakflow.tasks.reporting.results import BY_URGENCY
from leakflow.tasks.reporting.stage import render

Line = Mapping[str, Any]


def by_urgency(lines: Sequence[Line]) -> list[Line]:
    """Return the sites' lines, with the site that needs attention first at the top."""
    return sorted(lines, key=lambda line: (BY_URGENCY.index(line["status"]), line["name"]))


def fleet_page(lines: Sequence[Line]) -> str:
    """Return the page, from lines that are in order of urgency."""
    counts = Counter(line["status"] for line in lines).items()
    return render("fleet.html", title="Leak report", sites=lines, counts=counts)
