"""Events as a table of `day`, `event` and `store`, and from it each store's calendar."""

from collections import Counter
from collections.abc import Sequence

import holidays
import numpy as np
import pandas as pd

from dlfm.retail import EVENT_REACH, Calendar
from pipeline.errors import InputError
from pipeline.reading import EVENTS, read_whole
from pipeline.retail.ingest.dates import to_date, to_day
from pipeline.retail.ingest.scan import EVERY_STORE, read_options
from pipeline.settings import InputSettings

CLOSED = "closed"


def event_table(day: Sequence[int], event: Sequence[str], store: Sequence[str]) -> pd.DataFrame:
    columns = {"day": "int64", "event": "str", "store": "str"}
    table = pd.DataFrame({"day": day, "event": event, "store": store}).astype(columns)
    return table.drop_duplicates().sort_values(list(columns), ignore_index=True)


def read_events(settings: InputSettings, assumed: Counter[str]) -> pd.DataFrame:
    if settings.events is None:
        return event_table([], [], [])
    rows = read_whole(settings.events, EVENTS, read_options(settings), assumed).to_pandas()
    event = rows["event"].astype("str")
    event = event.mask(event.str.strip().str.lower() == CLOSED, CLOSED)
    return event_table(rows["date"], event, rows["store"].astype("str").fillna(EVERY_STORE))


def public_holidays(country: str | None, first_day: int, last_day: int) -> pd.DataFrame:
    """The holidays of a country such as `US`, or of a part of one such as `DE-BY`."""
    if country is None:
        return event_table([], [], [])
    code, _, part = country.partition("-")
    try:
        known = holidays.country_holidays(code.upper(), part or None)
    except NotImplementedError:
        raise InputError(
            f"--country {country!r} is unknown; give an ISO code such as US, or DE-BY for a region."
        ) from None
    # The state knows an event by its name, which must not follow the machine's locale.
    language = "en_US" if "en_US" in known.supported_languages else known.default_language
    years = range(to_date(first_day).year, to_date(last_day).year + 1)
    found = holidays.country_holidays(code.upper(), part or None, years, language=language)
    named = [(to_day(date), name) for date in found for name in found.get_list(date)]
    days, names = [day for day, _ in named], [name for _, name in named]
    return event_table(days, names, [EVERY_STORE] * len(named))


def with_remembered(given: pd.DataFrame, remembered: pd.DataFrame) -> pd.DataFrame:
    """A calendar speaks from its first date on; before that, the remembered events stand."""
    if len(given):
        remembered = remembered[remembered["day"] < given["day"].min()]
    return pd.concat([remembered, given], ignore_index=True)


def bearing_on(events: pd.DataFrame, first_day: int, last_day: int) -> pd.DataFrame:
    """The events that can matter to these days."""
    return events[events["day"].between(first_day - EVENT_REACH, last_day + EVENT_REACH)]


def chain_closures(events: pd.DataFrame) -> np.ndarray:
    """The days on which every store is closed."""
    return events["day"][(events["event"] == CLOSED) & (events["store"] == EVERY_STORE)].to_numpy()


def calendar(events: pd.DataFrame, first_day: int, last_day: int, known: Sequence[str]) -> Calendar:
    """One store's calendar for these days. It names the events `known` and those that occur."""
    start, days = first_day - EVENT_REACH, last_day - first_day + 1 + 2 * EVENT_REACH
    day, event = events["day"].to_numpy() - start, events["event"].to_numpy()
    is_inside, is_closure = (day >= 0) & (day < days), event == CLOSED
    occurs = is_inside & ~is_closure
    names = tuple(sorted({*known, *event[occurs]}))
    on, closed = np.zeros((days, len(names)), bool), np.zeros(days, bool)
    on[day[occurs], np.searchsorted(np.array(names, object), event[occurs])] = True
    closed[day[is_inside & is_closure]] = True
    return Calendar(start, names, on, closed)
