"""The site file's `[archive]` table: where the readings are. See docs/archives.md."""

from datetime import datetime
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, Field, model_validator

from leakflow.schemas.base import Name, NotNegative, Number, TomlTable
from leakflow.schemas.errors import suggest


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = sorted(available_timezones())
        city = "/" + name.casefold().replace(" ", "_")
        cure = suggest(next((z for z in zones if z.casefold().endswith(city)), name), zones)
        raise ValueError(f"'{name}' is not an IANA time zone; {cure}") from None
    return name


Zone = Annotated[str, AfterValidator(_known_zone)]


class Archive(TomlTable):
    """Where the readings are."""

    path: Name
    time: Name | None = None
    start: datetime | None = None  # from which a column of elapsed time counts
    timezone: Zone | None = None  # of times that carry none, if it is not the site's
    time_format: Name | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Name | None = None
    sheet: Name | None = None
    missing_values: tuple[Number | str, ...] = ()
    tag: Name | None = None
    value: Name | None = None
    quality: Name | None = None
    good_quality: tuple[int | str, ...] = ()
    hold_s: Annotated[NotNegative, Field(le=86_400)] | None = None

    @model_validator(mode="after")
    def _names_a_whole_row(self) -> Self:
        if (self.tag is None) != (self.value is None):
            raise ValueError("a table with a row for each reading needs both 'tag' and 'value'")
        return self
