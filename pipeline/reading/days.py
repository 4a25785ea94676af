"""One calendar day, week or month, however it is spelled."""

import calendar
import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
EPOCH = date(1970, 1, 1).toordinal()

_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal() - EPOCH
_SPREADSHEET_DAYS = range(30_000, 80_000)  # 1982 to 2119; smaller numbers count something else
_ENGLISH_MONTHS = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_ENGLISH_MONTHS.split(), 1)
    for length in (3, 4, None)
}
_FIELDS = {  # of a format: what each stands for, and its pattern
    **dict.fromkeys(("%G", "%Y"), "year [0-9]{4}"),
    **dict.fromkeys(("%b", "%B"), "month [a-z]+"),
    **{"%y": "year [0-9]{2}", "%m": "month [0-9]{1,2}", "%V": "week [0-9]{1,2}"},
}
_USUAL_PERIODS = (
    r"(?P<year>[0-9]{4})[- ]?w(?P<week>[0-9]{1,2})",
    r"(?P<year>[0-9]{4})[-/ m](?P<month>[0-9]{2}|[a-z]+)",
    r"(?P<month>[0-9]{2}|[a-z]+)[-/ ](?P<year>[0-9]{4})",
)
_PERIOD_FORMATS = [
    *(
        f"{year}{mark}{part}"
        for year, part in (("%G", "%V"), ("%Y", "%m"))
        for mark in ("", *"-/.")
    ),
    *(f"{part}{mark}{year}" for year, part in (("%G", "%V"), ("%Y", "%m")) for mark in "-/."),
    *(f"{part}{mark}{year}" for year, part in (("%G", "W%V"), ("%y", "%b")) for mark in "-/ "),
]
_ORNAMENTS = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bof\b")


@lru_cache(maxsize=1 << 16)
def parse_day(text: str, order: str | None) -> int | None:
    """Days since 1970, or None. `order` is only asked where the text leaves it open.

    >>> parse_day("22 May 2016", None) == parse_day("05/22/16", "mdy") == 16943
    True
    """
    if len(text) > 50:
        return None
    if period := days_of_period(text):
        return period.start
    parts = re.findall(r"[0-9]+|[a-z]+|[^-/.,'\s年月日]", _ORNAMENTS.sub(" ", text.lower()))
    if len(parts) == 1 and re.fullmatch("[0-9]+", digits := parts[0]):
        if len(digits) == 5:
            return _SPREADSHEET_EPOCH + int(digits) if int(digits) in _SPREADSHEET_DAYS else None
        if len(digits) == 8:
            return _day(digits[:4], digits[4:6], digits[6:])
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0] in _MONTHS:
        order = "mdy"
    elif parts[1] in _MONTHS:
        order = "dmy"
    if order is None:
        return None
    return _day(*(parts[order.index(field)] for field in "ymd"))


@lru_cache(maxsize=1 << 16)
def days_of_period(text: str, stated: str | None = None) -> range | None:
    """The days of a week or month such as 2024-W07, 2024-03 or Mar 2024; else None.

    A `stated` format of weeks or months, such as %G%V, is tried first.
    """
    patterns = [_pattern_of(stated)] if stated and is_period_format(stated) else []
    return next(filter(None, (_period(p, text) for p in (*patterns, *_USUAL_PERIODS))), None)


def period_formats(texts: Sequence[str]) -> list[str]:
    """The common formats of weeks and months that fit all these texts."""
    return [
        stated
        for stated in _PERIOD_FORMATS
        if all(_period(_pattern_of(stated), text) for text in texts)
    ]


def is_period_format(stated: str) -> bool:
    """Whether a format gives a year, and a week or a month of it, and nothing else."""
    fields = "".join(sorted(_FIELDS.get(f, "?")[0] for f in re.findall("%.", stated)))
    return fields in ("wy", "my")


def _pattern_of(stated: str) -> str:
    return "".join(
        "(?P<{}>{})".format(*_FIELDS[part].split()) if part in _FIELDS else re.escape(part.lower())
        for part in re.split("(%.)", stated)
    )


def _period(pattern: str, text: str) -> range | None:
    if not (found := re.fullmatch(pattern, text.lower())):
        return None
    if "month" in found.groupdict():
        if (first := _day(found["year"], found["month"], "1")) is None:
            return None
        start = date.fromordinal(first + EPOCH)
        return range(first, first + calendar.monthrange(start.year, start.month)[1])
    year = int(found["year"]) + 2000 * (len(found["year"]) == 2)
    try:
        monday = date.fromisocalendar(year, int(found["week"]), 1).toordinal() - EPOCH
    except ValueError:
        return None
    return range(monday, monday + 7)


def _day(year: str, month: str, day: str) -> int | None:
    spelled = f"{year} {_MONTHS.get(month, month)} {day}"
    numbers = re.fullmatch(r"(\d\d|\d{4}) (\d\d?) (\d\d?)", spelled)
    if not numbers:
        return None
    y, m, d = map(int, numbers.groups())
    if len(year) == 2:
        y += 2000 if y < 70 else 1900
    if y >= 1900 and 1 <= m <= 12 and 1 <= d <= calendar.monthrange(y, m)[1]:
        return date(y, m, d).toordinal() - EPOCH
    return None


def order_of(date_format: str) -> str:
    """The order of day, month and year in a strptime format: "dmy" for "%d/%m/%Y"."""
    fields = re.findall(r"%([dmbByYj])", date_format)
    return "".join(fields).lower().replace("b", "m").replace("j", "md")
