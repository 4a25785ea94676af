"""Events as a table of `day`, `event` and `store`, and from it each store's calendar."""

from collections import Counter
from collections.abc import Sequence

import holidays
import numpy as np
import pandas as pd

from dlfm.retail import DAY, EVENT_REACH, Calendar, Period
from pipeline.dtypes import STRINGS
from pipeline.errors import InputError
from pipeline.reading import EVENTS, read_whole
from pipeline.retail.ingest.scan import EVERY_STORE, read_options
from pipeline.settings import InputSettings

CLOSED = "closed"
PARTLY_CLOSED = "partly closed"  # the event of a week or month that has some closed days


def event_table(day: Sequence[int], event: Sequence[str], store: Sequence[str]) -> pd.DataFrame:
    """A sorted table of events. Days are day numbers, and `store` may be EVERY_STORE."""
    columns = {"day": "int64", "event": STRINGS, "store": STRINGS}
    table = pd.DataFrame({"day": day, "event": event, "store": store}).astype(columns)
    return table.drop_duplicates().sort_values(list(columns), ignore_index=True)


def read_events(settings: InputSettings, assumed: Counter[str]) -> pd.DataFrame:
    """The user's events, as from `event_table`. What the reader assumed is added to `assumed`."""
    if settings.events is None:
        return event_table([], [], [])
    rows = read_whole(settings.events, EVENTS, read_options(settings), assumed).to_pandas()
    event = rows["event"].astype(STRINGS)
    event = event.mask(event.str.strip().str.lower() == CLOSED, CLOSED)
    return event_table(rows["date"], event, rows["store"].astype(STRINGS).fillna(EVERY_STORE))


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
    years = range(DAY.date_of(first_day).year, DAY.date_of(last_day).year + 1)
    found = holidays.country_holidays(code.upper(), part or None, years, language=language)
    named = [(DAY.step_of(date), name) for date in found for name in found.get_list(date)]
    days, names = [day for day, _ in named], [name for _, name in named]
    return event_table(days, names, [EVERY_STORE] * len(named))


def with_remembered(given: pd.DataFrame, remembered: pd.DataFrame) -> pd.DataFrame:
    """The `given` events, and the remembered ones from before the first of them."""
    if len(given):
        remembered = remembered[remembered["day"] < given["day"].min()]
    return pd.concat([remembered, given], ignore_index=True)


def bearing_on(
    events: pd.DataFrame, period: Period, first_step: int, last_step: int
) -> pd.DataFrame:
    """The events that can matter to these steps: those within them, or close before or after."""
    step = period.steps_of(events["day"].to_numpy())
    return events[(first_step - EVENT_REACH <= step) & (step <= last_step + EVENT_REACH)]


def chain_closures(events: pd.DataFrame, period: Period) -> np.ndarray:
    """The steps in which every store is closed."""
    return closed_steps(events[events["store"] == EVERY_STORE], period)


def closed_steps(events: pd.DataFrame, period: Period) -> np.ndarray:
    """The steps of which every day has a `closed` event."""
    days = np.unique(events["day"][events["event"] == CLOSED])
    steps, closed_days = np.unique(period.steps_of(days), return_counts=True)
    return steps[closed_days == period.days_in(steps)]


def calendar(events: pd.DataFrame, period: Period, steps: range, known: Sequence[str]) -> Calendar:
    """One store's calendar around these steps. It names the events `known` and those that occur."""
    start, size = steps.start - EVENT_REACH, steps.stop - steps.start + 2 * EVENT_REACH
    step, event = period.steps_of(events["day"].to_numpy()) - start, events["event"].to_numpy()
    is_inside = (step >= 0) & (step < size)
    is_closure = (event == CLOSED) & np.isin(step + start, closed_steps(events, period))
    event = np.where(event == CLOSED, PARTLY_CLOSED, event)
    occurs = is_inside & ~is_closure
    names = tuple(sorted({*known, *event[occurs]}))
    on, closed = np.zeros((size, len(names)), bool), np.zeros(size, bool)
    on[step[occurs], np.searchsorted(np.array(names, object), event[occurs])] = True
    closed[step[is_inside & is_closure]] = True
    return Calendar(start, names, on, closed)
