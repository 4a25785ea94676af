"""Checks on the dates of a whole table of sales."""

import datetime as dt
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dlfm.retail import DAY, Period
from pipeline.errors import InputError
from pipeline.limits import MAX_SPAN_DAYS

_STRAY_GAP = 5 * 365  # days without a row, beyond which one side of the gap is a mistake


def to_day(date: dt.date) -> int:
    """A date as a day number."""
    return DAY.step_of(date)


def to_date(day: int) -> dt.date:
    """A day number as a date."""
    return DAY.date_of(day)


@dataclass(frozen=True)
class DatesSeen:
    """The dates of all sales rows, used or not, and where the first and the last are."""

    rows: pd.Series = field(default_factory=lambda: pd.Series([], dtype=np.int64))  # by day
    ends: tuple[tuple[int, str], ...] = ()

    def __add__(self, other: "DatesSeen") -> "DatesSeen":
        ends = sorted(self.ends + other.ends)
        rows = pd.concat([self.rows, other.rows]).groupby(level=0).sum()
        return DatesSeen(rows, (*ends[:1], *ends[-1:]))


def refuse_strays(seen: DatesSeen, known: pd.Series, sets_as_of: bool) -> None:
    """Refuse a date far from the rest, which includes the rows by day `known` to the state."""
    rows = pd.concat([seen.rows, known]).groupby(level=0).sum()
    days = rows.index.to_numpy()
    if len(days) < 2 or not seen.ends:
        return
    gaps = np.diff(days)
    widest = int(gaps.argmax())
    if gaps[widest] > _STRAY_GAP:
        before, after = rows.iloc[: widest + 1].sum(), rows.iloc[widest + 1 :].sum()
        is_late = days[-1] > known.index.max() if len(known) else after <= before
        raise _stray(seen.ends[-1 if is_late else 0], days[widest if is_late else widest + 1])
    # A late date would become the as-of date, and make the pause before it look real.
    is_new = days[1:] > known.index.max() if len(known) else days[1:] == days[-1]
    is_thin = rows.iloc[-1] * 10 < rows.median()
    is_long = gaps > max(7 if is_thin else 31, 2 * gaps[~is_new].max(initial=0))
    if sets_as_of and (is_thin or len(known)) and is_long.any():
        raise _stray(seen.ends[-1], days[is_long.argmax()], ", or give `dlfm run` an --as-of")
    if days[-1] - days[0] > MAX_SPAN_DAYS:
        raise InputError(
            f"The sales run from {to_date(days[0])} to {to_date(days[-1])}; the limit is "
            f"{MAX_SPAN_DAYS:,} days. Leave out the oldest years."
        )


def _stray(row: tuple[int, str], nearest: int, or_else: str = "") -> InputError:
    day, where = row
    return InputError(
        f"{where}: the date {to_date(day)} is far from the other sales, the nearest of which is "
        f"on {to_date(nearest)}. Correct or remove the row{or_else}."
    )


def refuse_coarse(seen: DatesSeen, sales: str) -> None:
    """Refuse weekly and monthly tables. Sparse daily ones have no such regular gaps."""
    gaps = np.diff(seen.rows.index.to_numpy())
    if len(gaps) < 2:
        return
    is_weekly = (gaps % 7 == 0).all() and (gaps == 7).mean() > 0.5
    is_monthly = gaps.min() >= 28 and (gaps <= 35).mean() > 0.75
    if is_weekly or is_monthly:
        raise InputError(
            f"{sales} has one date a {'week' if is_weekly else 'month'}, but daily data is "
            "needed. Give the sales by day."
        )


def require_arrival(
    period: Period, as_of: int, steps: np.ndarray, closed: np.ndarray, strictly: bool
) -> None:
    """Refuse an as-of date that the sales, with rows on the ascending `steps`, do not reach.

    Steps in which the chain is `closed` need no rows, nor does a weekday that has lately had none.
    Unless `strictly`, a pause like earlier ones is accepted too: a small shop has them.
    """
    if as_of < steps[0]:
        raise InputError(
            f"The as-of date {period.date_of(as_of)} is before the first sales, on "
            f"{period.date_of(steps[0])}. Give a later date."
        )
    last = steps[steps <= as_of][-1]
    awaited = np.setdiff1d(np.arange(last + 1, as_of + 1), closed)
    if as_of - last < period.steps_per_week:
        awaited = _without_closing_days(period, awaited, steps[steps <= last])
    if not len(awaited):
        return
    longest_pause = np.diff(steps, prepend=steps[0] - 1).max() - 1
    if strictly or (steps[-1] < as_of and len(awaited) > 2 * longest_pause):
        raise InputError(
            f"The sales for {period.date_of(as_of)} have not arrived: the last before then are of "
            f"{period.date_of(last)}. Run again when they have, or give an earlier date; if every "
            "store was shut, add `closed` events."
        )


def describe_empty_steps(
    period: Period, steps: np.ndarray, first: int, as_of: int, closed: np.ndarray
) -> list[str]:
    """A warning, if the whole chain has no row in a step from `first` on that it should have."""
    empty = np.setdiff1d(np.arange(max(first, steps[0]), as_of + 1), np.union1d(steps, closed))
    empty = _without_closing_days(period, empty, steps)
    if not len(empty):
        return []
    latest = ", ".join(str(period.date_of(step)) for step in empty[-3:])
    return [f"Days with no sales rows in any store: {len(empty):,}; the latest: {latest}"]


def _without_closing_days(period: Period, candidates: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Leave out weekdays with no rows in the last eight weeks, given three weeks to go by."""
    if steps[-1] - steps[0] < period.steps(21):
        return candidates
    recent = steps[steps > steps[-1] - period.steps(56)]
    return candidates[np.isin(period.weekday(candidates), period.weekday(recent))]
