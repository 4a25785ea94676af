"""The kinds of steps, against pandas' own calendar."""

import numpy as np
import pandas as pd
import pytest

from dlfm.retail import DAY, Calendar
from dlfm.retail.keys import KEYS, NO_KIND, dated_kinds, events_on, first_kinds

DATES = pd.date_range("1995-12-20", "2025-03-05")
STEPS = range((DATES[0] - pd.Timestamp("1970")).days, (DATES[-1] - pd.Timestamp("1970")).days + 1)
NTH = np.where((DATES + pd.Timedelta(days=7)).month != DATES.month, -1, (DATES.day - 1) // 7)
WORKING = pd.Series(1, pd.bdate_range("1995", "2026"))[::-1]
LABELS = {
    "weekday": [DATES.day_name()],
    "weekday lately": [DATES.day_name()],
    "weekday in month": [DATES.day_name(), DATES.month],
    "fortnight": [np.arange(len(DATES)) % 14],
    "nth weekday": [DATES.day_name(), NTH],
    "nth weekday in month": [DATES.day_name(), NTH, DATES.month],
    "working days left": [WORKING.groupby(WORKING.index.to_period("M")).cumsum().reindex(DATES)],
    "day of month": [np.where(DATES.is_month_end, -1, DATES.day)],
    "week in year": [DATES.month, (DATES.day - 1) // 7],
    "date": [DATES.month, np.where(DATES.month == 2, np.minimum(DATES.day, 28), DATES.day)],
}


@pytest.mark.parametrize("name", [name for name, key in KEYS.items() if key.kind])
def test_days_are_of_one_kind_just_if_the_calendar_has_them_alike(name):
    kinds = dated_kinds(DAY, tuple(KEYS), STEPS)[:, [*KEYS].index(name)]
    table = pd.DataFrame(dict(enumerate(map(np.asarray, LABELS[name]))))
    np.testing.assert_array_equal(kinds == NO_KIND, table.isna().any(axis=1))
    table = table.assign(kind=kinds).dropna().drop_duplicates()
    assert table["kind"].is_unique
    assert not table.drop(columns="kind").duplicated().any()
    assert (table["kind"] - first_kinds(KEYS)[name]).between(0, KEYS[name].kinds - 1).all()


def test_events_are_numbered_as_they_come_and_a_long_one_is_not_next_to_itself():
    on = np.zeros((10, 3), bool)
    on[[5, 6], 0] = on[[2, 5], 2] = True
    calendar = Calendar(100, ("fair", "never", "sale"), on, np.zeros(10, bool))
    events, found = events_on(calendar, range(101, 109), known=("old",))
    assert events == ("old", "sale", "fair")
    own, eve, after = (
        [(101 + t, events[n]) for t, step in enumerate(rows) for n in step if n != NO_KIND]
        for rows in found
    )
    assert own == [(102, "sale"), (105, "sale"), (105, "fair"), (106, "fair")]
    assert eve == [(101, "sale"), (104, "sale"), (104, "fair")]
    assert after == [(103, "sale"), (106, "sale"), (107, "fair")]
