"""The kinds of value, and the groups of settings, that several commands share."""

import calendar
import dataclasses
import datetime as dt
import io
import re
import zoneinfo
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from pipeline.limits import MAX_SAMPLES
from pipeline.settings.effects import Affects
from pipeline.settings.names import by_field, unknown_setting

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

DEFAULT_QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975)
_WEEK, _MONTH = re.compile(r"\d{4}-?W\d\d"), re.compile(r"\d{4}-\d\d")

Model = TypeVar("Model", bound="DataclassInstance")


def _split_commas(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return [value] if isinstance(value, int | float) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int) else value


def _parse_renames(value: Any) -> Any:
    if not isinstance(value, str | list | tuple):
        return value
    pairs = [str(text).partition("=") for text in _as_list(value)]
    if not all(ours.strip() and sign for ours, sign, _ in pairs):
        raise ValueError("write it as NAME=YOUR_COLUMN, such as units=Quantity")
    return {ours.strip(): theirs for ours, _, theirs in pairs}


def _parse_date(value: Any) -> Any:
    # Left to pydantic, 20160522 would be seconds since 1970.
    if not isinstance(value, str | int):
        return value
    try:
        return dt.date.fromisoformat(f"{value}-01" if _MONTH.fullmatch(str(value)) else str(value))
    except ValueError:
        raise ValueError("write a date as YYYY-MM-DD") from None


def _parse_last_date(value: Any) -> Any:
    """Parse a date. A week such as 2024-W07, or a month such as 2024-03, is its last day."""
    date = _parse_date(value)
    if _MONTH.fullmatch(str(value)):
        return date.replace(day=calendar.monthrange(date.year, date.month)[1])
    return date + dt.timedelta(6) if _WEEK.fullmatch(str(value)) else date


def _path_as_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


Location = Annotated[str, Field(min_length=1), BeforeValidator(_path_as_text)]
Date = Annotated[dt.date, BeforeValidator(_parse_date)]
LastDate = Annotated[dt.date, BeforeValidator(_parse_last_date)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Quantiles = Annotated[
    tuple[Annotated[float, Field(gt=0, lt=1)], ...],
    Field(min_length=1),
    BeforeValidator(_split_commas),
]
Lengths = Annotated[tuple[Annotated[int, Field(ge=1)], ...], BeforeValidator(_split_commas)]


class Settings(BaseModel):
    """The base of every command's settings: frozen, and strict about names.

    A setting may be spelled as its flag or as its field.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _accept_flag_names(cls, values: Any) -> Any:
        return by_field(values) if isinstance(values, Mapping) else values

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_no_number(cls, value: Any, info: ValidationInfo) -> Any:
        is_switch = cls.model_fields[str(info.field_name)].annotation is bool
        if isinstance(value, bool) and not is_switch:
            raise ValueError("it takes a value, not true or false")
        return value

    @classmethod
    def affecting(cls, *effects: Affects) -> set[str]:
        """The names of the fields that are marked with any of these effects."""
        return {
            name
            for name, field in cls.model_fields.items()
            if any(effect in field.metadata for effect in effects)
        }

    def as_kind(self, kind: type["Kind"], **changes: Any) -> "Kind":
        """These settings, as far as another command has them, with some changes. Unchecked."""
        given = self.model_fields_set & kind.model_fields.keys()
        return kind.model_construct(**{name: getattr(self, name) for name in given} | changes)

    def for_record(self) -> dict[str, Any]:
        """The settings as JSON values for a run's record, without any credentials in a URL."""
        from pipeline.storage import without_credentials

        return {
            name: without_credentials(value) if isinstance(value, str) else value
            for name, value in self.model_dump(mode="json").items()
        }


Kind = TypeVar("Kind", bound=Settings)


class ClusterSettings(Settings):
    """The settings for where the work runs."""

    workers: Annotated[int | None, Affects.NOTHING] = Field(None, ge=1)
    scheduler: Annotated[str | None, Affects.NOTHING] = None
    direct: Annotated[bool, Affects.NOTHING] = False


class ReadingSettings(Settings):
    """The settings for how files are read."""

    columns: Annotated[dict[str, str], BeforeValidator(_parse_renames), Affects.INPUT] = Field({})
    timezone: Annotated[str | None, Affects.INPUT] = None
    date_format: Annotated[str | None, Affects.INPUT] = None
    encoding: Annotated[str | None, Affects.INPUT] = None
    decimal: Annotated[Literal[".", ","] | None, Affects.INPUT] = None
    day_one: Annotated[Date | None, Affects.INPUT] = None
    where: Annotated[Names, Affects.INPUT] = ()
    count_rows: Annotated[bool, Affects.INPUT] = False
    fill_down: Annotated[bool, Affects.INPUT] = False

    def for_reader(self) -> dict[str, Any]:
        """These settings alone, as the arguments of `ReadOptions`."""
        return self.model_dump(include=set(ReadingSettings.model_fields))

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        if zone is not None:
            try:
                zoneinfo.ZoneInfo(zone)
            except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
                raise ValueError("not a time zone; use a name such as Europe/Berlin") from None
        return zone

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding or "utf-8")
        except LookupError:
            raise ValueError("not an encoding; use a name such as cp1252") from None
        return encoding

    @field_validator("date_format")
    @classmethod
    def _whole_date(cls, date_format: str | None) -> str | None:
        if date_format:
            from pipeline.reading.days import is_period_format, order_of  # slow to import

            if sorted(order_of(date_format)) != sorted("dmy") and not is_period_format(date_format):
                raise ValueError(
                    "give a day, a month and a year, once each, as in %d/%m/%Y; or an ISO week or "
                    "a month, as in %G%V or %b-%y"
                )
        return date_format

    @field_validator("where")
    @classmethod
    def _conditions(cls, where: tuple[str, ...]) -> tuple[str, ...]:
        for condition in where:
            from pipeline.reading.conditions import Condition

            Condition.parse(condition)
        return where


class SamplingSettings(Settings):
    """The settings for how forecasts are drawn and summarised."""

    quantiles: Annotated[Quantiles, Affects.FORECAST] = DEFAULT_QUANTILES
    samples: Annotated[int, Affects.FORECAST] = Field(1000, ge=2, le=MAX_SAMPLES)
    seed: Annotated[int, Affects.FORECAST] = Field(0, ge=0, lt=2**63)

    @field_validator("quantiles")
    @classmethod
    def _ascending(cls, quantiles: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(quantiles)))


def checked_model(cls: type[Model], values: Mapping[str, Any]) -> Model:
    """Build a model from its `[model]` table. Raises ValueError for a wrong name or type."""
    kinds: dict[str, Any] = {field.name: field.type for field in dataclasses.fields(cls)}
    checked = {}
    for name, value in values.items():
        if name not in kinds:
            raise ValueError(unknown_setting(name, kinds))
        try:
            checked[name] = TypeAdapter(kinds[name]).validate_python(value, strict=True)
        except ValidationError as error:
            raise ValueError(f"{name} = {value!r}: {error.errors()[0]['msg']}") from None
    return cls(**checked)
