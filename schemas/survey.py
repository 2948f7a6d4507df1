"""What `leakflow init` learns from an archive that has no site file yet."""

from dataclasses import dataclass, field
from datetime import date
from typing import Any


@dataclass
class Survey:
    """What a sample of an archive holds. `storage/survey` fills it in, for `tasks/setup`."""

    keys: dict[str, Any] = field(default_factory=dict)  # for the site file's [archive]
    units: dict[str, str] = field(default_factory=dict)  # by sensor; empty if the file states none
    sources: dict[str, dict[str, Any]] = field(default_factory=dict)  # see `Sensor.source`
    guessed: set[str] = field(default_factory=set)  # the keys whose values are only likely
    unsettled: set[str] = field(default_factory=set)  # further keys, which the user must fill in
    first_day: date | None = None
    notes: list[str] = field(default_factory=list)  # sentences for the user
