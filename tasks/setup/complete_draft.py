"""Write a site file that needs no filling in, from a network whose sensors are all known."""

from datetime import timedelta
from typing import Any

from pydantic import ValidationError

from leakflow.schemas.errors import suggest
from leakflow.schemas.phrases import listed
from leakflow.schemas.site import Site
from leakflow.schemas.survey import Survey
from leakflow.tasks.setup.district_mistakes import FEWEST_BASELINE_DAYS
from leakflow.tasks.setup.draft import archive_lines, open_questions
from leakflow.tasks.setup.epanet import CarriedNetwork
from leakflow.tasks.setup.toml_lines import comment_lines, network_lines, toml_entry

_MOST_LISTED = 12


def complete_site(
    name: str, timezone: str | None, survey: Survey, network: CarriedNetwork
) -> tuple[str, list[str]]:
    """Return the text of the site file, and what was assumed or could not be found."""
    notes, lines = [], [toml_entry("name", name), toml_entry("timezone", timezone or "UTC"), ""]
    if timezone is None:
        notes.append(
            "The timezone is UTC. Change it to that of the site's clocks: it decides the days, "
            "the night hours, and the meaning of times without an offset."
        )
    if survey.keys:
        lines += [*archive_lines(survey), ""]
        absent = [tag for tag in network.sensors if tag not in survey.units]
        notes += [
            f"'{tag}' was not seen in the archive; {suggest(tag, survey.units)}"
            for tag in absent[:_MOST_LISTED]
        ]
        if rest := absent[_MOST_LISTED:]:
            notes.append(f"These were not seen either: {listed(rest, _MOST_LISTED)}.")
    else:
        notes.append("There is no [archive]; add it to diagnose readings. Simulations need none.")
    if survey.first_day and any("demand_m3_s" in keys for keys in network.nodes.values()):
        end = survey.first_day + timedelta(days=FEWEST_BASELINE_DAYS)
        lines += ["[baseline]", f"start = {survey.first_day}T00:00:00", f"end = {end}T00:00:00", ""]
        notes.append(
            f"The baseline is the archive's first {FEWEST_BASELINE_DAYS} days. "
            "Move it if a leak began in them."
        )
    lines += [*network_lines(network), "", "[sensors]"]
    lines += [
        toml_entry(tag, keys | survey.sources.get(tag, {})) for tag, keys in network.sensors.items()
    ]
    return "\n".join([*comment_lines(notes), *lines]) + "\n", notes


def remaining_problems(content: dict[str, Any]) -> list[str]:
    """Return why a run would refuse this site file, apart from the values that are marked."""
    if any(open_questions(content)):
        return []
    try:
        problems = Site.model_validate(content).metering_gaps()
    except ValidationError as error:
        problems = [
            ": ".join(filter(None, [".".join(map(str, one["loc"])), one["msg"]]))
            for one in error.errors()
        ]
    return [f"To do: {text.replace('Value error, ', '')}" for text in problems[:_MOST_LISTED]]
