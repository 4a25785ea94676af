"""The `alerts` table: the monitors' signals of the last week, ranked across the chain."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlfm import retail
from dlfm.retail.alerts import join
from pipeline.blocks.sums import number_rows
from pipeline.schemas import ALERTS

_KEY = [(name, "ascending") for name in ("store", "item", "group", "date", "kind")]
_USUAL_STEPS = 14
_STOPS, _SHIFTS = ["stopped"], ["shift_up", "shift_down"]


class Course(NamedTuple):
    """For some alerts: the last step on which each was still so, its units in all, and a price."""

    until: np.ndarray
    units: np.ndarray
    price: np.ndarray  # 0 if there is none


def store_alerts(
    period: retail.Period, as_of: int, found: Mapping[str, tuple[retail.Alerts, Sequence[str]]]
) -> pa.Table:
    """Some stores' own alerts and their groups', not yet ranked. Each has its groups' names."""
    names = [
        (store, [*groups, None][position])
        for store, (alerts, groups) in found.items()
        for position in alerts.series
    ]
    store, group = (pa.array([own[n] for own in names], pa.string()) for n in (0, 1))
    alerts = join([alerts for alerts, _ in found.values()])
    course = _course_of_totals(alerts, names, as_of)
    return unranked(alerts, course, period, store, pa.nulls(len(store), pa.string()), group)


def _course_of_totals(alerts: retail.Alerts, names: list[tuple[str, Any]], as_of: int) -> Course:
    """A store's or group's alerts in one direction are one course while they follow each other.

    A shift goes on, at its size, until there is an alert the other way.
    """
    gap, until = alerts.observed - alerts.expected, np.array(alerts.step)
    units, subjects = abs(gap), defaultdict(list)
    for at in np.argsort(alerts.step, kind="stable"):
        subjects[names[at]].append(at)
    for own in subjects.values():
        by_step: dict[int, float] = {}
        for at in own:
            last = as_of if alerts.kind[at] in _SHIFTS else alerts.step[at]
            by_step = {
                step: value
                for step, value in by_step.items()
                if step < alerts.step[at] or value * gap[at] > 0
            }
            by_step |= dict.fromkeys(range(alerts.step[at], last + 1), gap[at])
        for at in own:
            first = last = alerts.step[at]
            while by_step.get(first - 1, 0) * gap[at] > 0:
                first -= 1
            while by_step.get(last + 1, 0) * gap[at] > 0:
                last += 1
            until[at], units[at] = last, abs(sum(by_step[step] for step in range(first, last + 1)))
    return Course(until, units, np.zeros(len(names)))


def course_of(alerts: retail.Alerts, units: np.ndarray, models: np.ndarray, as_of: int) -> Course:
    """What became of series' alerts, from the recent `units` (alerts, T) and `models` of each.

    A stop lasts from the sale before it to the next, and a shift while sales stay nearer to it.
    """
    steps, at = as_of - np.arange(units.shape[1])[::-1], alerts.step[:, None]
    expected, sold = alerts.expected[:, None], units > 0
    is_stop, is_shift = (np.isin(alerts.kind, kinds)[:, None] for kinds in (_STOPS, _SHIFTS))
    start = np.where(sold & (steps < at), steps + 1, steps[0]).max(axis=1, keepdims=True)
    # By the time of its alert, a stop has already lowered the forecast.
    before = (steps < start) & (steps >= start - _USUAL_STEPS) & ~np.isnan(units)
    usual = np.sum(units, axis=1, where=before) / np.maximum(before.sum(axis=1), 1)
    expected = np.where(is_stop, np.maximum(usual[:, None], expected), expected)
    gap = np.nan_to_num(units - expected) * np.sign(alerts.observed - alerts.expected)[:, None]
    lead = np.cumsum((gap - abs(alerts.observed[:, None] - expected) / 3) * (steps > at), axis=1)
    shifted = steps[-1] - np.argmax(np.where(steps >= at, lead, -np.inf)[:, ::-1], axis=1)
    silent = np.where(sold & (steps > at), steps - 1, as_of).min(axis=1)
    until = np.select([is_stop[:, 0], is_shift[:, 0]], [silent, shifted], alerts.step)
    lasts = (steps >= np.where(is_stop, start, at)) & (steps <= until[:, None])
    total = np.where((is_stop | is_shift)[:, 0], (gap * lasts).sum(axis=1), 0)
    total = np.maximum(total, abs(alerts.observed - alerts.expected))
    return Course(np.where(alerts.kind == "empty_shelf", as_of, until), total, models["price"])


def unranked(
    alerts: retail.Alerts,
    course: Course,
    period: retail.Period,
    store: pa.Array,
    item: pa.Array,
    group: pa.Array,
) -> pa.Table:
    """Rows of `alerts` with a rank of 0. The id columns have a value for each alert."""
    days = period.days_of(np.asarray(alerts.step)).astype(np.int32)
    return ALERTS.build(
        store=store,
        item=item,
        group=group,
        date=days,
        kind=pa.array(alerts.kind, pa.string()),
        log_bayes_factor=alerts.log_bayes_factor,
        observed=alerts.observed,
        expected=alerts.expected,
        units_at_stake=np.abs(alerts.observed - alerts.expected),
        rank=np.zeros(len(store), np.int32),
        first_raised=days,
        lasted_until=period.days_of(np.asarray(course.until)).astype(np.int32),
        units_in_all=course.units,
        revenue_in_all=pa.array(course.units * course.price, mask=~(course.price > 0)),
    )


def rank_alerts(tables: Sequence[pa.Table], period: retail.Period) -> pa.Table:
    """All alerts as one table, ranked by units at stake and sorted by key, which settles ties."""
    alerts = pa.concat_tables(tables).sort_by(_KEY).combine_chunks()
    rank = pc.rank(alerts["units_at_stake"], sort_keys="descending", tiebreaker="first")
    for name, values in {"rank": rank, "first_raised": _first_raised(alerts, period)}.items():
        field = alerts.schema.field(name)
        alerts = alerts.set_column(alerts.column_names.index(name), field, values.cast(field.type))
    return alerts


def _first_raised(alerts: pa.Table, period: retail.Period) -> pa.Array:
    """For each alert, the day number on which its run of like alerts in successive steps began."""
    ids = (alerts[name].fill_null("").to_numpy() for name in ("store", "item", "group", "kind"))
    subject, days = number_rows([*ids]), alerts["date"].cast(pa.int32()).to_numpy()
    order = np.argsort(subject, kind="stable")  # a subject's rows are in order of date
    goes_on = (np.diff(subject[order]) == 0) & (np.diff(period.steps_of(days[order])) == 1)
    first = np.empty_like(days)
    first[order] = days[order][np.maximum.accumulate(np.arange(len(days)) * np.r_[True, ~goes_on])]
    return pa.array(first, pa.int32())
