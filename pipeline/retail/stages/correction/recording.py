"""Bringing the record up to a fit date, by rehearsing the forecasts of its origins."""

from typing import NamedTuple

import numpy as np

from dlfm import retail
from dlfm.kernels.random import key_of
from pipeline.retail.stages.correction.rehearsal import Rehearsal
from pipeline.retail.stages.sample import Quotas, SampledSeries
from pipeline.retail.stages.series import sales_in


class Learned(NamedTuple):
    """The correction as of a fit date, with what its next fit goes on from."""

    fit_date: int
    fit: retail.Correction
    record: retail.Record | None  # of the origins whose outcomes were all in
    rehearsal: Rehearsal  # at the first origin that they were not


def learn(last: Learned, schedule: retail.Schedule, quotas: Quotas, fit_date: int) -> Learned:
    """Rehearse the origins that are due, and fit. Those with outcomes to come are done again."""
    rehearsal, room = last.rehearsal, schedule.room(fit_date)
    origins, seen = schedule.origins(fit_date), _Seen(rehearsal, fit_date)
    parts, resting = [], None
    for origin in origins[origins >= rehearsal.first_step - 1].tolist():
        rehearsal = seen.advance(rehearsal, origin)
        horizon = min(schedule.horizon, fit_date - origin)
        if horizon < schedule.horizon and not resting:
            resting = rehearsal
        if len(series := rehearsal.series.within(quotas.at(quotas.steps == origin))):
            parts.append(_rows(rehearsal, series, horizon, room))
    seen.advance(rehearsal, fit_date)
    assert resting  # as the origins are less than a horizon apart

    records = filter(None, [last.record, *map(seen.settled, parts)])
    joined = (np.concatenate(own) for own in zip(*records, strict=True))
    record = retail.Record(
        *(
            retail.thinned(r[r["origin"] >= origins[0]], n)
            for r, n in zip(joined, room, strict=True)
        )
    )
    complete = retail.Record(*(rows[rows["origin"] < resting.first_step - 1] for rows in record))
    return Learned(fit_date, retail.fit_correction(record, schedule, fit_date), complete, resting)


def _rows(
    rehearsal: Rehearsal, series: SampledSeries, horizon: int, room: retail.Room
) -> retail.Record:
    factors, forecast = rehearsal.forecast(series, horizon)
    sales = sales_in(series.cells[:, :horizon], rehearsal.first_step)
    totals = np.array(
        [key_of(store, group) for store in factors for group in factors[store].groups]
    )
    return retail.Record(
        retail.series_rows(forecast, sales, series.keys, room.series),
        retail.total_rows(
            rehearsal.model.period, [own.moments for own in factors.values()], totals, room.totals
        ),
    )


class _Seen:
    """What M0 finds as the rehearsal goes on: each group's log total, and when it was closed."""

    def __init__(self, rehearsal: Rehearsal, last_step: int) -> None:
        pairs = [(store, group) for store, own in rehearsal.tallies.items() for group in own]
        self._column = {pair: n for n, pair in enumerate(pairs)}
        names, self._first_step = rehearsal.series.names, rehearsal.first_step
        of_series = [self._column[pair] for pair in zip(names.store, names.group, strict=True)]
        self._by_key = dict(zip(rehearsal.series.keys.tolist(), of_series, strict=True))
        self._by_key |= {int(key_of(*pair)): n for pair, n in self._column.items()}
        self._log_total = np.full((last_step + 1 - self._first_step, len(pairs)), np.nan)
        self._closed = np.ones(self._log_total.shape, bool)

    def advance(self, rehearsal: Rehearsal, last_step: int) -> Rehearsal:
        """The rehearsal after `last_step`."""
        moved, histories = rehearsal.advanced(last_step)
        steps = slice(rehearsal.first_step - self._first_step, moved.first_step - self._first_step)
        for store, history in histories.items():
            columns = [self._column[store, group] for group in moved.m0[store].groups]
            self._log_total[steps, columns] = history.log_total
            self._closed[steps, columns] = history.group_closed
        return moved

    def settled(self, record: retail.Record) -> retail.Record:
        """The same rows with the totals' outcomes, and without those of closed steps."""
        record.series["outcome"][self._closed[self._cells(record.series)]] = np.nan
        record.totals["outcome"] = self._log_total[self._cells(record.totals)]
        return record

    def _cells(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = np.array([*map(self._by_key.__getitem__, rows["key"].tolist())], int)
        return rows["origin"] + rows["ahead"] - self._first_step, columns
