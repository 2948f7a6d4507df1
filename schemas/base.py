"""The types and checks that the models of all TOML input files share."""

import re
from datetime import UTC, datetime
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

Number = Annotated[float, Field(strict=True)]
Positive = Annotated[float, Field(strict=True, gt=0)]
NotNegative = Annotated[float, Field(strict=True, ge=0)]
Name = Annotated[str, Field(min_length=1)]


def _not_a_number(moment: Any) -> Any:
    if isinstance(moment, int | float):  # pydantic would take it for seconds since 1970
        raise ValueError("give a date and time, such as 2026-06-11T21:00:00")
    return moment


Moment = Annotated[datetime, BeforeValidator(_not_a_number)]


class TomlTable(BaseModel):
    """A TOML table that refuses unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, serialize_by_alias=True
    )


class Dated(TomlTable):
    """A part of the site that may exist for only some of the time."""

    since: Moment | None = None
    until: Moment | None = None


def in_utc(moment: datetime, zone: ZoneInfo) -> datetime:
    """Return `moment` in UTC, reading it in `zone` if it carries no offset."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)


def check_variable_name(name: Any, example: str) -> Any:
    """Return the name of an environment variable, or raise ValueError.

    The message never repeats the value, because the usual mistake is to give the secret itself.
    """
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)):
        raise ValueError(
            f"give the name of an environment variable, such as {example}, "
            "and put the URL in that variable; a URL is a secret"
        )
    return name


def column_names(value: Any, cure: str) -> list[str]:
    """Return a key's column, or its list of columns, as a list. Otherwise raise ValueError."""
    names = list(value) if isinstance(value, list | tuple) else [value]
    if not (names and all(isinstance(name, str) and name for name in names)):
        raise ValueError(cure)
    return names


def reasons_of(invalid: ValidationError) -> list[str]:
    """Return a validation's messages. The error's own text would also quote the input."""
    return [error["msg"].removeprefix("Value error, ") for error in invalid.errors()]
