"""Merge the sensors of the surveyed files into one list, with a unique name for each."""

from collections.abc import Sequence
from datetime import date
from itertools import combinations

from leakflow.schemas.survey import Survey
from leakflow.storage.survey.one_file import SurveyedFile, kind_of


def list_sensors(files: Sequence[SurveyedFile], survey: Survey) -> None:
    """Add the files' sensors to the survey.

    Files that cover the same time come from different loggers. If those use the same column name,
    the sensors are told apart by the files' partitions, or else by the files' names.
    """
    pairs = [pair for pair in combinations(files, 2) if _are_concurrent(*pair)]
    station_keys = {
        key
        for one, other in pairs
        for key, value in one.partition.items()
        if value and other.partition.get(key) not in (None, value)
    }
    shared_by_partitions, shared_by_files = set[str](), set[str]()
    for one, other in pairs:
        if one.partition != other.partition:
            shared_by_partitions |= one.sensors.keys() & other.sensors.keys()
        elif kind_of(one.path) != kind_of(other.path):
            shared_by_files |= one.sensors.keys() & other.sensors.keys()
    for file in files:
        if file.span and file.sensors:
            survey.first_day = min(file.span[0].date(), survey.first_day or date.max)
        where = {key: at for key, at in file.partition.items() if at and key in station_keys}
        if station_keys and not where:  # the file belongs to no station
            continue
        for column, (unit, source) in file.sensors.items():
            prefixes = [*where.values()] if column in shared_by_partitions else []
            if where:
                source = source | {"where": source.get("where", {}) | where}
            if column in shared_by_files:
                prefixes.append(kind_of(file.path))
                source = source | {"file": f"*{kind_of(file.path)}*"}
            if prefixes:
                source = {"column": column} | source
            name = " ".join([*prefixes, column])
            if (before := survey.units.get(name)) and unit and unit != before:
                survey.notes.append(
                    f"{file.path}: {name} is in {unit} here, and in {before} elsewhere."
                )
            survey.units[name], survey.sources[name] = before or unit, source


def _are_concurrent(one: SurveyedFile, other: SurveyedFile) -> bool:
    """Whether the second file covers more than half of the first file's time."""
    if not (one.span and other.span):
        return False
    overlap = min(one.span[1], other.span[1]) - max(one.span[0], other.span[0])
    return 2 * overlap > one.span[1] - one.span[0]
