"""One calendar day, however it is spelled."""

import calendar
import re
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
_ORNAMENTS = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bof\b")


@lru_cache(maxsize=1 << 16)
def parse_day(text: str, order: str | None) -> int | None:
    """Days since 1970, or None. `order` is only asked where the text leaves it open.

    >>> parse_day("22 May 2016", None) == parse_day("05/22/16", "mdy") == 16943
    True
    """
    if len(text) > 50:
        return None
    if (first := first_day_of(text)) is not None:
        return first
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
def first_day_of(text: str) -> int | None:
    """The first day of a week or month such as 2024-W07, 2024-03 or Mar 2024; else None."""
    text = text.lower()
    if week := re.fullmatch(r"([0-9]{4})[- ]?w([0-9]{1,2})", text):
        try:
            return date.fromisocalendar(int(week[1]), int(week[2]), 1).toordinal() - EPOCH
        except ValueError:
            return None
    if month := re.fullmatch(r"(?P<year>[0-9]{4})[-/ m](?P<month>[0-9]{2}|[a-z]+)", text) or (
        re.fullmatch(r"(?P<month>[0-9]{2}|[a-z]+)[-/ ](?P<year>[0-9]{4})", text)
    ):
        return _day(month["year"], month["month"], "1")
    return None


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
