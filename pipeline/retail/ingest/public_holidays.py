"""Public holidays, under names that last.

The models know an event by its name, but the `holidays` library changes its names between versions,
and marks a date that is not yet certain. So the marks are dropped, and the state keeps the dates of
each name: a new name on the dates of one that is gone is that holiday, and is learned as it.
"""

import re
from collections.abc import Collection, Iterable

import holidays
import pandas as pd

from dlfm.retail import DAY
from pipeline.dtypes import STRINGS
from pipeline.errors import InputError

# A day off "(observed)" is another day than the holiday, and sells otherwise; so that mark stays.
_UNCERTAIN = re.compile(r" ?\*?\(\*?(estimated|tentative|provisional)\)|, estimated(?=\))|\*+$")
# A bridge day is named for the date that is worked in its place, which is never the same twice.
_DATED = re.compile(r" ?[(（][^()（）]*\d{4}[^()（）]*[)）]")
_YEARS_AROUND = 2  # so that even a short history has several dates of each holiday


def holiday_table(rows: Iterable[tuple[int, str, str]] = ()) -> pd.DataFrame:
    """Holidays: the `day`, the `event` it is learned as, and what the library has `called` it."""
    columns = {"day": "int64", "event": STRINGS, "called": STRINGS}
    table = pd.DataFrame(list(rows), columns=list(columns)).astype(columns)
    return table.drop_duplicates().sort_values(list(columns), ignore_index=True)


def public_holidays(country: str | None, first_day: int, last_day: int) -> pd.DataFrame:
    """The holidays of a country such as `US`, or of a part of one such as `DE-BY`.

    They are as from `holiday_table`, for these day numbers and some years around them.
    """
    if country is None:
        return holiday_table()
    code, _, part = country.partition("-")
    try:
        known = holidays.country_holidays(code.upper(), part or None)
    except NotImplementedError:
        raise InputError(
            f"--country {country!r} is unknown; give an ISO code such as US, or DE-BY for a region."
        ) from None
    # The names must not follow the machine's locale.
    language = "en_US" if "en_US" in known.supported_languages else known.default_language
    first, last = DAY.date_of(first_day).year, DAY.date_of(last_day).year
    years = range(first - _YEARS_AROUND, last + _YEARS_AROUND + 1)
    found = holidays.country_holidays(code.upper(), part or None, years, language=language)
    named = [(date, _unmarked(name)) for date in found for name in found.get_list(date)]
    return holiday_table((DAY.step_of(date), name, name) for date, name in named)


def as_learned(tonight: pd.DataFrame, remembered: pd.DataFrame) -> pd.DataFrame:
    """Tonight's holidays, each as the remembered event that has most of its dates.

    A holiday that was called the same then, on any of its dates, stays what it was.
    """
    then = tonight[tonight["day"].between(remembered["day"].min(), remembered["day"].max())]
    shared = then[["day", "called"]].merge(remembered, on="day", suffixes=("", "_then"))
    kept = shared[shared["called"] == shared["called_then"]]
    names = dict(zip(kept["called"], kept["event"], strict=True))
    # Of the rest, a name that is new can only stand for one that is gone.
    rest = shared[
        ~shared["called"].isin(kept["called"]) & ~shared["called_then"].isin(kept["called"])
    ]
    dates = then["called"].value_counts()
    for (called, event), count in (
        rest.groupby(["called", "event"]).size().sort_values(kind="stable").items()
    ):
        if 2 * count >= dates[called]:
            names[called] = event
    return tonight.assign(event=tonight["called"].replace(names))


def by_names_alone(
    tonight: pd.DataFrame, learned: Collection[str], days: range
) -> tuple[pd.DataFrame, list[str]]:
    """Like `as_learned`, for a state that has no dates: only the names that it `learned` on `days`.

    Also gives the learned names that could not be matched.
    """
    names = {_unmarked(name): name for name in sorted(learned, reverse=True)}  # unmarked ones win
    gone = sorted(names.keys() - set(tonight["called"]))
    new = sorted(
        set(tonight["called"][tonight["day"].between(days.start, days.stop - 1)]) - names.keys()
    )
    if len(gone) == len(new) == 1:
        names[new[0]] = names[gone.pop()]
    return tonight.assign(event=tonight["called"].replace(names)), gone


def describe_renamed(tonight: pd.DataFrame, remembered: pd.DataFrame) -> list[str]:
    """A note on each holiday that has a new name since the remembered ones."""
    is_new = (tonight["called"] != tonight["event"].map(_unmarked)) & ~tonight["called"].isin(
        remembered["called"]
    )
    renamed = tonight[is_new].drop_duplicates("called")
    return [
        f"The holiday {event!r} is now called {called!r}; its effect carries over"
        for event, called in zip(renamed["event"], renamed["called"], strict=True)
    ]


def _unmarked(name: str) -> str:
    return _DATED.sub("", _UNCERTAIN.sub("", name))
