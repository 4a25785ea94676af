"""Columns of dates and timestamps, as the local clock's reading and its offset from UTC."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError, as_flag
from pipeline.reading.days import (
    ORDERS,
    days_of_period,
    is_period_format,
    parse_day,
    period_formats,
)
from pipeline.reading.values import (
    ERROR_CELL,
    MISSING,
    SPREADSHEET_ERROR,
    BadValue,
    as_mask,
    distinct_text,
    narrowed,
    refuse,
)

DAY = 86_400

POSSIBLE_DAYS = range(-25_567, 84_006)  # 1900 to 2199
_STAMP = (
    r"(?is)^(?:(?P<serial>\d{5})[.,](?P<fraction>\d+)|(?P<day>.*?)"
    r"(?:(?:T|[\s,_:]+|\sat\s)(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d)(?:[.,]\d+)?)?[\s\x{202f}]*(?P<half>[ap]m)?\s*(?P<utc>Z|UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<zone_hours>[01]?\d)(?::?(?P<zone_minutes>[0-5]\d))?)?)?)$"
)


@dataclass(frozen=True)
class Times:
    """Points in time, as a local clock shows them. Each array is (rows,)."""

    clock: np.ndarray  # seconds since 1970 on the local clock
    offset: np.ndarray  # the local clock less UTC, in seconds; 0 without a zone
    zoned: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Times":
        return Times(self.clock[rows], self.offset[rows], self.zoned[rows])


def read_days(column: pa.Array) -> pa.Array:
    """A date32 column as days since 1970: the usual case, which needs no clock."""
    days = _without_nulls(column).view(pa.int32())
    _refuse_impossible(days.to_numpy())
    return days


def read_times(column: pa.Array, order: str | None, stated: str | None, zone: str | None) -> Times:
    """A column of dates or timestamps, typed or as text, as local times.

    `order` and `stated` (a strptime format) are for text; `zone` is the business's own. Raises
    BadValue for a cell that is empty or is no date.
    """
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        return _read_typed(column, zone)
    values, codes = distinct_text(column)
    refuse(as_mask(pc.equal(values, "")), MISSING, codes)
    times, unreadable = parse_times(values, order, stated)
    if unreadable.any():
        first = values[codes[unreadable[codes].argmax()]].as_py()
        refuse(unreadable, _why_no_date(first, values, order), codes)
    _refuse_impossible(times.clock[codes] // DAY)
    if zone and times.zoned.any():
        local = _in_zone(times.clock - times.offset, zone)
        clock = np.where(times.zoned, local.clock, times.clock)
        times = Times(clock, local.offset * times.zoned, times.zoned)
    return times[codes]


def _why_no_date(text: str, values: pa.Array, order: str | None) -> str:
    if re.search(ERROR_CELL, text):
        return SPREADSHEET_ERROR
    if formats := period_formats(values.to_pylist()):
        return f"is not a date. {advise_formats(formats)}"
    before = re.sub("^53|53$", "52", text)
    if before != text and (days_of_period(before) or period_formats([before])):
        return (
            "is a 53rd week in a year that has 52 ISO weeks, so these are a fiscal calendar's. "
            "Date each week by its first day"
        )
    style = f" ({ORDERS[order]}, like the file's others)" if order in ORDERS else ""
    return f"is not a date{style}. Mend it, or describe the dates with --date-format"


def advise_formats(formats: list[str]) -> str:
    """What to say of dates that fit these formats of weeks or months."""
    return "; ".join(
        f"if they are {'ISO weeks' if '%V' in stated else 'months'}, give "
        + as_flag("--date-format", stated)
        for stated in formats
    ).replace("if they", "If the dates", 1)


def _read_typed(column: pa.Array, zone: str | None) -> Times:
    column = _without_nulls(column)
    seconds = column.to_numpy(zero_copy_only=False).astype("datetime64[s]").view(np.int64)
    _refuse_impossible(seconds // DAY)
    if own_zone := getattr(column.type, "tz", None):
        return _in_zone(seconds, zone or own_zone)
    return Times(seconds, np.zeros_like(seconds), np.zeros(len(seconds), bool))


def _in_zone(instants: np.ndarray, zone: str) -> Times:
    # pandas follows a zone's rules into any year and on any system; Arrow's kernel does not.
    local = pa.array(instants, pa.timestamp("s", zone))
    try:
        clock = local.to_pandas().dt.tz_localize(None).to_numpy("datetime64[s]").view(np.int64)
    except (KeyError, ValueError):
        raise BadValue(0, f"is in the unknown zone {zone!r}. Give --timezone") from None
    return Times(clock, clock - instants, np.ones(len(clock), bool))


def _without_nulls(column: pa.Array) -> pa.Array:
    if column.null_count:
        refuse(as_mask(column.is_null()), MISSING)
    return column


def _refuse_impossible(days: np.ndarray) -> None:
    if len(days) and (days.min() < POSSIBLE_DAYS.start or days.max() >= POSSIBLE_DAYS.stop):
        outside = (days < POSSIBLE_DAYS.start) | (days >= POSSIBLE_DAYS.stop)
        refuse(outside, "is not between the years 1900 and 2199. Mend it, or remove the row")


def day_texts(values: pa.Array) -> pa.Array:
    """Each text without its time of day."""
    return _day_part(pc.extract_regex(narrowed(values), _STAMP))


def _day_part(parts: pa.StructArray) -> pa.Array:
    return pc.binary_join_element_wise(parts.field("serial"), parts.field("day"), "")


def parse_times(
    values: pa.Array, order: str | None, stated: str | None
) -> tuple[Times, np.ndarray]:
    """Parse texts (n,) as times, and say which of them (n,) are unreadable.

    A stated format need not fit every file of a run: where it does not, its order still holds.
    """
    times, unreadable = _parse_usual(values, order)
    if stated is None:
        return times, unreadable
    exact, misfit = _parse_stated(values, stated)
    if order not in ORDERS and not misfit.all():
        return exact, misfit
    keep = misfit | (times.zoned & ~unreadable)  # a written offset says more than UTC does
    merged = Times(
        np.where(keep, times.clock, exact.clock),
        np.where(keep, times.offset, exact.offset),
        np.where(keep, times.zoned, exact.zoned),
    )
    return merged, unreadable & misfit


def _parse_usual(values: pa.Array, order: str | None) -> tuple[Times, np.ndarray]:
    parts = pc.extract_regex(narrowed(values), _STAMP)

    def number(name: str, prefix: str = "0") -> np.ndarray:
        digits = pc.binary_join_element_wise(prefix, parts.field(name), "")
        return digits.cast(pa.float64()).to_numpy()

    def equals(name: str, text: str) -> np.ndarray:
        return as_mask(pc.equal(pc.utf8_lower(parts.field(name)), text))

    texts = _day_part(parts).dictionary_encode()
    known = order if order in ORDERS else None
    spelled = texts.dictionary.to_pylist()
    days = np.array([parse_day(text, known) for text in spelled], float)
    # Among days, a week or a month is a date that was cut short, or a subtotal.
    is_coarse = np.array([days_of_period(text) is not None for text in spelled], bool)
    if not np.isnan(days[~is_coarse]).all():
        days[is_coarse] = np.nan
    day = days[texts.indices.to_numpy()]
    hour = np.where(equals("half", ""), number("hour"), number("hour") % 12)
    hour += 12 * equals("half", "pm")
    seconds = 3600 * hour + 60 * number("minute") + number("second")
    seconds += np.round(DAY * number("fraction", "0."))
    offset = 3600 * number("zone_hours") + 60 * number("zone_minutes")
    times = Times(
        (DAY * np.nan_to_num(day) + seconds).astype(np.int64),
        np.where(equals("sign", "-"), -offset, offset).astype(np.int64),
        ~(equals("sign", "") & equals("utc", "")),
    )
    return times, np.isnan(day)


def _parse_stated(values: pa.Array, stated: str) -> tuple[Times, np.ndarray]:
    import pandas as pd

    if is_period_format(stated):
        periods = [days_of_period(text, stated) for text in narrowed(values).to_pylist()]
        clock = DAY * np.array([days.start if days else 0 for days in periods], np.int64)
        misfit = np.array([days is None for days in periods], bool)
        return Times(clock, np.zeros_like(clock), np.zeros_like(misfit)), misfit
    texts = narrowed(values).to_pandas()
    try:
        stamps = pd.to_datetime(texts, format=stated, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"--date-format {stated!r} is not a strptime format: {error}.") from None
    misfit = stamps.isna().to_numpy()
    clock = stamps.dt.tz_localize(None).to_numpy("datetime64[s]").view(np.int64) * ~misfit
    return Times(clock, np.zeros_like(clock), np.full(len(clock), "%z" in stated.lower())), misfit
