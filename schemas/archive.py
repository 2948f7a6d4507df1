"""The site file's `[archive]` table: where the readings are. See docs/archives.md."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, Field, field_validator, model_validator

from leakflow.schemas.base import (
    Name,
    NotNegative,
    Number,
    Positive,
    TomlTable,
    check_variable_name,
    column_names,
)
from leakflow.schemas.errors import suggest


def known_zone(name: str) -> str:
    """Return the name of a time zone, or raise ValueError with the most similar one."""
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = sorted(available_timezones())
        city = "/" + name.casefold().replace(" ", "_")
        cure = suggest(next((z for z in zones if z.casefold().endswith(city)), name), zones)
        raise ValueError(f"'{name}' is not an IANA time zone; {cure}") from None
    return name


Zone = Annotated[str, AfterValidator(known_zone)]


class Archive(TomlTable):
    """Where the readings are."""

    path: Name | None = None
    url_env: str | None = None  # the variable that holds a database server's URL
    table: Name | None = None
    query: Name | None = None
    # The next two keys do not change what is read, so they stay out of the settings' digest.
    # Seven days is engineering judgement: the rows of a logger that lost its connection are
    # usually collected and loaded within a week.
    lookback_days: Annotated[int, Field(strict=True, ge=0, le=36_500, exclude=True)] = 7
    timeout_s: Annotated[Positive, Field(le=86_400, exclude=True)] = 120.0
    time: Name | None = None
    start: datetime | None = None  # the zero of a column that holds elapsed time
    timezone: Zone | None = None  # for times without an offset; by default the site's zone
    time_format: Name | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Name | None = None
    sheet: Name | None = None
    missing_values: tuple[Number | str, ...] = ()
    tag: Name | None = None
    value: Name | tuple[Name, ...] | None = None  # the first of these that is not null counts
    quality: Name | None = None
    good_quality: tuple[bool | int | str, ...] = ()
    hold_s: Annotated[NotNegative, Field(le=86_400)] | None = None

    @property
    def values(self) -> tuple[str, ...]:
        """The columns that may hold a row's reading, in a table with a row for each."""
        return (self.value,) if isinstance(self.value, str) else self.value or ()

    @property
    def is_database(self) -> bool:
        """Whether the readings come from SQL."""
        return bool(self.url_env or self.table or self.query)

    @field_validator("path")
    @classmethod
    def _holds_no_secret(cls, path: str | None) -> str | None:
        if path and re.match(r"(?!s3://)[A-Za-z][\w+:]+://", path):
            raise ValueError(
                "give a file, a folder, a glob or an s3:// address. A database's URL is a secret: "
                "put it in an environment variable, and name that in url_env"
            )
        return path

    @field_validator("url_env", mode="before")
    @classmethod
    def _names_a_variable(cls, name: Any) -> Any:
        return None if name is None else check_variable_name(name, "HISTORIAN_URL")

    @field_validator("value", mode="before")
    @classmethod
    def _names_columns(cls, value: Any) -> Any:
        if value is None:
            return None
        cure = 'give a column, or several, such as ["floatvalue", "intvalue"]'
        names = tuple(dict.fromkeys(column_names(value, cure)))
        return names[0] if len(names) == 1 else names

    @model_validator(mode="after")
    def _names_one_place(self) -> Self:
        if (self.path is None) == (self.url_env is None):
            raise ValueError("give either 'path' or, for a database server, 'url_env'")
        if self.table and self.query:
            raise ValueError("give 'table' or 'query', not both")
        if self.is_database and (self.path or "").startswith("s3://"):
            raise ValueError("a database's file must be local; copy it from S3, or remove 'table'")
        return self

    @model_validator(mode="after")
    def _names_a_whole_row(self) -> Self:
        if (self.tag is None) != (self.value is None):
            raise ValueError("a table with a row for each reading needs both 'tag' and 'value'")
        return self
