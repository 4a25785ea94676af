"""Checks on the dates of a whole table of sales."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dlfm.retail import DAY, Period
from pipeline.errors import InputError, LateSales
from pipeline.limits import MAX_SPAN_DAYS

_STRAY_GAP = 5 * 365  # days without a row, beyond which one side of the gap is a mistake
_RECENT_DATES = 56  # with rows, which show what pauses and numbers of rows are usual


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
    is_stray = is_long & (is_thin or len(known) > 0)
    is_stray[-1] |= is_new[-1] and _ends_on_stray(rows)
    if sets_as_of and is_stray.any():
        raise _stray(seen.ends[-1], days[is_stray.argmax()], ", or give `dlfm run` an --as-of")
    if days[-1] - days[0] > MAX_SPAN_DAYS:
        raise InputError(
            f"The sales run from {DAY.date_of(days[0])} to {DAY.date_of(days[-1])}; "
            f"the limit is {MAX_SPAN_DAYS:,} days. Leave out the oldest years."
        )


def _ends_on_stray(rows: pd.Series) -> bool:
    """Whether the last date has both an unusual pause before it and unusually few of the `rows`."""
    recent = rows.iloc[-_RECENT_DATES - 1 : -1]
    if len(recent) < 2:
        return False
    usual_gap = np.quantile(np.diff(recent.index), 0.9, method="higher")
    is_few = 4 * rows.iloc[-1] <= recent.quantile(0.1)
    return bool(is_few and rows.index[-1] - recent.index[-1] > usual_gap)


def _stray(row: tuple[int, str], nearest: int, or_else: str = "") -> InputError:
    day, where = row
    return InputError(
        f"{where}: the date {DAY.date_of(day)} is far from the other sales, the nearest of which "
        f"is on {DAY.date_of(nearest)}. Correct or remove the row{or_else}."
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
    last, awaited = steps[steps <= as_of][-1], awaited_steps(period, as_of, steps, closed)
    if not len(awaited):
        return
    longest_pause = np.diff(steps, prepend=steps[0] - 1).max() - 1
    if strictly or (steps[-1] < as_of and len(awaited) > 2 * longest_pause):
        raise LateSales(
            f"The sales for {period.date_of(as_of)} have not arrived: the last before then are of "
            f"{period.date_of(last)}. Run again when they have, or give an earlier date; if every "
            "store was shut, add `closed` events."
        )


def awaited_steps(period: Period, until: int, steps: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """The steps up to `until` that follow the last one with rows, and in which stores open."""
    steps = steps[steps <= until]
    awaited = np.setdiff1d(np.arange(steps[-1] + 1, until + 1), closed)
    is_recent = until - steps[-1] < period.steps_per_week
    return _without_closing_days(period, awaited, steps) if is_recent else awaited


def empty_steps(period: Period, steps: np.ndarray, last: int, closed: np.ndarray) -> np.ndarray:
    """The steps up to the `last` in which the chain has no row, is not `closed`, and may trade."""
    empty = np.setdiff1d(np.arange(steps[0], last + 1), np.union1d(steps, closed))
    return _without_closing_days(period, empty, steps)


def _without_closing_days(period: Period, candidates: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Leave out weekdays that have lately had rows on few dates, given three weeks to go by."""
    if steps[-1] - steps[0] < period.steps(21):
        return candidates
    recent = steps[steps > steps[-1] - period.steps(56)]
    dates = np.bincount(period.weekday(recent), minlength=period.steps_per_week)
    return candidates[3 * dates[period.weekday(candidates)] >= dates.max()]
