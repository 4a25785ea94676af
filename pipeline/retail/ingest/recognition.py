"""Recognise from the sales' dates whether their rows are days, weeks or months.

Dates are ascending, distinct day numbers throughout.
"""

from dataclasses import replace

import numpy as np

from dlfm.retail import DAY, Period
from pipeline.errors import InputError
from pipeline.retail.timing import Timing
from pipeline.settings import WEEKDAYS, StepSettings

_FEWEST_DATES = {"week": 4, "month": 3}  # fewer may be so spaced by chance


def find_timing(settings: StepSettings, days: np.ndarray, sales: str) -> Timing:
    """The timing of sales with these dates, or of `--step` where it is given.

    Raises InputError, naming the file `sales`, if the dates fit no step or two.
    """
    unit, rows = settings.step, _period_of_rows(days, settings.step)
    if unit == "day":
        return _as_asked(settings, Timing())
    if rows:
        if unit not in (None, rows.unit):
            raise InputError(
                f"{sales} has one date a {rows.unit}, such as {_example(days)}, which cannot be "
                f"summed to {unit}s. Give the sales by day or by {unit}, or leave out --step."
            )
        return _as_asked(settings, Timing(rows))
    if change := _change_of_weekday(days):
        raise InputError(
            f"{sales} has about one date a week, but the weekday changes: {change}. Date every "
            "week by the same weekday; or, if the rows are single days, give --step day."
        )
    if unit:
        return _as_asked(settings, Timing(Period(unit, dated_on=-1), is_summed=True))
    if spacing := other_period(days):
        raise InputError(
            f"{sales} has dates such as {_example(days)}, so each row seems to be {spacing}. dlfm "
            "forecasts days, weeks and calendar months: export the sales by day or by week. If the "
            "rows are single days, give --step day."
        )
    if _is_regular(days):
        raise InputError(
            f"{sales} has dates such as {_example(days)}, which leave open whether a row is a "
            "day, a week or a month. Say which with --step day, --step week or --step month."
        )
    return _as_asked(settings, Timing())


def keep_timing(
    settings: StepSettings, timing: Timing, days: np.ndarray, earlier: np.ndarray, sales: str
) -> Timing:
    """The timing of earlier runs, if the flags and these dates agree; else raises InputError.

    `earlier` are the dates that those runs have learned.
    """
    period, remedy = timing.period, "or start again with `dlfm run --refit`."
    if settings.step not in (None, period.unit) or _as_asked(settings, timing) != timing:
        raise InputError(
            f"The earlier runs have {describe(period)}. Leave out --step, --week-start and "
            f"--dated-by, {remedy}"
        )
    if timing.grain != DAY:
        if len(strays := misfits(period, days, settings.step)):
            raise InputError(
                f"{sales} has the date {_shown(strays[0])}, but the earlier runs have learned from "
                f"one row a {period.unit}, with {describe(period)}. Date the rows so, {remedy}"
            )
    elif settings.step != "day" and (unit := coarse_unit(days)) and not coarse_unit(earlier):
        raise InputError(
            f"{sales} has one date a {unit}, such as {_example(days)}, but the earlier runs have "
            f"learned from daily rows. Give the sales by day, {remedy}"
            + " If the rows are single days, add --step day."
            * (period == DAY)
        )
    return timing


def coarse_unit(days: np.ndarray) -> str | None:
    """`week` or `month` if the dates follow each other at that step, with none between."""
    for unit in ("week", "month") if len(days) > 1 else ():
        period = _dated_like(unit, days)
        if not len(misfits(period, days)) and _follow_on(period, days):
            # Two late days may well be a week apart.
            return unit if len(days) > 2 else None
    return None


def whole_steps(period: Period, days: np.ndarray) -> np.ndarray:
    """The dates of weekly or monthly rows, without that of a part step at either end.

    An export that is cut off dates its part step by the day of the cut, and so breaks the habit.
    """
    is_usual = period.days_of(period.steps_of(days)) == days
    if is_usual.sum() < 2 or not is_usual[1:-1].all():
        return days
    is_part = np.zeros(len(days), bool)
    is_part[[0, -1]] = np.diff(days)[[0, -1]] < int(period.length) + (period.unit == "month")
    return days[is_usual | ~is_part]


def misfits(period: Period, days: np.ndarray, step: str | None = None) -> np.ndarray:
    """The dates that are no step's date. With `--step month`, one a few days off is taken too."""
    days = whole_steps(period, days)
    steps = period.steps_of(days)
    is_lenient = step == period.unit == "month" and len(np.unique(steps)) == len(steps)
    return days[abs(period.days_of(steps) - days) > 6 * is_lenient]


def describe(period: Period) -> str:
    """A period in words, such as `weeks from Monday to Sunday, dated by their first day`."""
    if period.unit == "day":
        return "days"
    first, last = (WEEKDAYS[period.week_start - back].title() for back in (0, 1))
    steps = f"weeks from {first} to {last}" if period.unit == "week" else "months"
    day = {0: "first day", -1: "last day"}.get(period.dated_on, f"day {period.dated_on + 1}")
    return f"{steps}, dated by their {day}"


def _period_of_rows(days: np.ndarray, step: str | None) -> Period | None:
    """The period of which each date is one step, if the dates or `--step` leave no doubt."""
    for unit in sorted(_FEWEST_DATES, key=lambda unit: unit != step):
        period = _dated_like(unit, days)
        if not len(misfits(period, days, step)):
            whole = whole_steps(period, days)
            if unit == step or (len(whole) >= _FEWEST_DATES[unit] and _follow_on(period, whole)):
                return period
    return None


def _dated_like(unit: str, days: np.ndarray) -> Period:
    """The weeks or months that are dated as most of these dates are."""
    if unit == "week":
        weekdays = (days + 3) % 7
        return Period("week", week_start=int(np.bincount(weekdays).argmax()))
    months = Period("month")
    into = days - months.first_day(months.steps_of(days))
    usual = int(np.bincount(into).argmax())
    is_fixed = usual < 28 and (into == usual).mean() > 0.75
    is_end = (months.last_day(months.steps_of(days)) == days).mean() > 0.5
    if is_fixed and not is_end:
        return replace(months, dated_on=usual)
    return replace(months, dated_on=-1 if np.median(into) > 14 else 0)


def _follow_on(period: Period, days: np.ndarray) -> bool:
    """Whether most steps follow the one before. Sparse daily sales have no such habit."""
    return bool((np.diff(period.steps_of(days)) == 1).mean() > 0.5)


def _change_of_weekday(days: np.ndarray) -> str | None:
    """Where dates that are mostly a week apart move to another weekday, if they do."""
    gaps = np.diff(days)
    if len(gaps) < 3 or (gaps == 7).mean() <= 0.5 or not (gaps % 7).any():
        return None
    at = int(np.flatnonzero(gaps % 7)[0])
    return f"{_shown(days[at])} is followed by {_shown(days[at + 1])}"


def other_period(days: np.ndarray) -> str | None:
    """In words, a regular step of these dates that is neither a week nor a calendar month."""
    gaps = np.diff(days)
    if len(gaps) < 4:
        return None
    if np.isin(gaps, (28, 35)).all():
        return "a fiscal period of four or five weeks"
    usual = np.median(gaps)
    is_even = usual > 12 and (abs(gaps - usual) <= 3).mean() > 0.75
    return f"a period of {usual:.0f} days" if is_even and not 28 <= usual <= 35 else None


def _is_regular(days: np.ndarray) -> bool:
    """Whether dates are too evenly spaced to be taken for sparse daily sales without a word."""
    gaps = np.diff(days)
    if len(gaps) < 2:
        return any(gap == 7 or 28 <= gap <= 31 for gap in gaps)
    usual = np.median(gaps)
    is_even = usual > 12 and (abs(gaps - usual) <= 3).mean() > 0.75
    return bool(not (gaps % 7).any() or (is_even and (len(gaps) > 3 or 28 <= usual <= 35)))


def _as_asked(settings: StepSettings, timing: Timing) -> Timing:
    """A timing with `--week-start` and `--dated-by` applied. The rows' own dates stay labels."""
    period = timing.period
    start = WEEKDAYS.index(settings.week_start) if settings.week_start else None
    dated_on = {"first": 0, "last": -1, None: period.dated_on}[settings.dated_by]
    if period.unit == "day":
        return timing
    if timing.is_summed:
        start = period.week_start if start is None or period.unit == "month" else start
        return replace(timing, period=Period(period.unit, start, dated_on))
    asked = period
    if period.unit == "week":
        weekday = (period.week_start + period.dated_on) % 7
        start = (weekday - dated_on) % 7 if start is None else start
        asked = Period("week", start, (weekday - start + 1) % 7 - 1)
    if settings.dated_by and asked.dated_on != dated_on:
        raise InputError(
            f"--dated-by {settings.dated_by} does not fit the sales, which have {describe(asked)}. "
            "Leave it out."
        )
    return Timing(asked)


def _example(days: np.ndarray) -> str:
    return ", ".join(_shown(day) for day in days[-3:])


def _shown(day: int) -> str:
    date = DAY.date_of(day)
    return f"{WEEKDAYS[date.weekday()].title()} {date}"
