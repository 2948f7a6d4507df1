"""The site file's `[sensors]` table. See docs/site-file.md."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from leakflow.schemas.base import Dated, Name, NotNegative, Positive, column_names
from leakflow.schemas.units import check_unit, respelt


def _quantity(measures: str) -> str:
    return {"inflow": "flow", "outflow": "flow", "state": "speed"}.get(measures, measures)


class Sensor(Dated):
    """An instrument, or the speed or state of a device."""

    measures: Literal[
        "inflow", "outflow", "flow", "pressure", "level", "temperature", "density", "speed", "state"
    ]
    node: Name
    pipe: Name | None = None  # the pipe of a meter in the line
    device: Name | None = None  # the pump or valve whose speed or state is measured
    unit: str
    column: Name | tuple[Name, ...] | None = None  # its column or tag; several if it was renamed
    checks: Name | None = None  # the meter with which it stands in series
    file: Name | None = None  # a glob of the files that hold it
    where: dict[str, str | int] = Field(default_factory=dict)  # column values that mark its rows
    accuracy: Annotated[Positive, Field(le=0.5)] | None = None
    range: Positive | None = None  # the most that it can read, in its unit
    cut_off: NotNegative | None = None  # a meter reads zero below this

    @field_validator("unit")
    @classmethod
    def _suits_the_sensor(cls, unit: str, info: ValidationInfo) -> str:
        unit = respelt(unit)
        if "measures" in info.data:
            check_unit(unit, _quantity(info.data["measures"]))
        return unit

    @field_validator("column", mode="before")
    @classmethod
    def _names_columns(cls, column: Any) -> Any:
        if column is None:
            return None
        cure = 'give a name, or the names that it has had, such as ["FT1", "FT1B"]'
        names = column_names(column, cure)
        if len({*names}) < len(names):
            raise ValueError("a name is listed twice; remove one")
        return names[0] if len(names) == 1 else column

    @field_validator("range", mode="before")
    @classmethod
    def _top_of_a_span(cls, span: Any) -> Any:
        return span[1] if isinstance(span, list) and len(span) == 2 else span

    @model_validator(mode="after")
    def _says_what_it_is_on(self) -> Self:
        needs = {"pipe": self.measures == "flow", "device": self.quantity == "speed"}
        for key, is_needed in needs.items():
            if is_needed and getattr(self, key) is None:
                raise ValueError(
                    f"measures = '{self.measures}' needs the {key} it is on; add {key}"
                )
            if not is_needed and getattr(self, key) is not None:
                raise ValueError(f"{key} does not go with measures = '{self.measures}'; remove it")
        return self

    @model_validator(mode="after")
    def _has_meter_keys_only_on_a_meter(self) -> Self:
        if self.cut_off is not None and not self.is_meter:
            raise ValueError("cut_off is for flow meters; remove it")
        if self.checks is not None and not self.is_meter:
            raise ValueError("checks is for flow meters; remove it")
        if self.range and self.cut_off and self.cut_off >= self.range:
            raise ValueError("cut_off is not below range; give both in the sensor's unit")
        return self

    @property
    def quantity(self) -> str:
        """What it measures, whichever way a flow runs."""
        return _quantity(self.measures)

    @property
    def source(self) -> dict[str, Any]:
        """The keys `column`, `file` and `where`, if given. They say where its readings are."""
        return self.model_dump(include={"column", "file", "where"}, exclude_defaults=True)

    def columns(self, name: str) -> tuple[str, ...]:
        """Return the columns or tags that may hold the sensor of this name."""
        return self.column if isinstance(self.column, tuple) else (self.column or name,)

    @property
    def is_meter(self) -> bool:
        return self.quantity == "flow"

    @property
    def is_end_meter(self) -> bool:
        """Whether it counts what enters or leaves the site."""
        return self.is_meter and self.pipe is None and self.checks is None
