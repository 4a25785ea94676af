"""The checks on the workers: hold a block's sales, prices and forecast against expectations."""

from collections.abc import Iterator
from itertools import count

import numpy as np
import pyarrow as pa

from dlfm.retail.item.exposure import CLOSED, RESTS, noise_of, usual_shares
from pipeline.blocks.spill import Spill
from pipeline.retail.checks.comparison import Compared, Comparisons, Measure, compare
from pipeline.retail.ingest.layers import UNITS
from pipeline.retail.ingest.sell_outs import as_sold, as_unknown
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_models import BlockModels
from pipeline.retail.stages.series import Series
from pipeline.retail.stages.summed_days import SummedDays
from pipeline.retail.state.last_night import EarlierForecasts
from pipeline.retail.tables.ids import SeriesIds

_FAR_PRICE = 5.0  # times above or below the usual one: beyond a clearance, short of a lost digit
_DEEP_CUT = 0.7  # of the usual price


def last_nights_moments(series: SeriesIds, earlier: EarlierForecasts | None) -> np.ndarray:
    """Last night's means and variances (2, H, N). They are NaN for a series that it lacked."""
    moments = np.full((2, earlier.horizon if earlier else 0, len(series)), np.nan)
    for table in earlier.read() if earlier else ():
        t = table["horizon"].to_numpy() - 1
        is_first = t == 0  # of a series' rows, which lie together
        number = series.numbers_of(table.filter(is_first))[is_first.cumsum() - 1]
        ours = (number >= 0) & (t < moments.shape[1])
        place = t[ours] * len(series) + number[ours]
        moments[0].put(place, table["mean"].to_numpy()[ours])
        moments[1].put(place, table["sd"].to_numpy()[ours] ** 2)
    return moments


def compare_sales(
    spec: RunSpec, series: Series, earlier: EarlierForecasts | None, moments: np.ndarray
) -> Comparisons:
    """Tonight's units against the saved ones that they replace, or else last night's `moments`."""
    rows = []
    for t in np.flatnonzero(~np.isnan(series.replaced).all(axis=1)):
        day, units = spec.timing.grain.days_of(spec.first_tick + t), as_sold(series.ticks[UNITS, t])
        rows.append(compare(Measure.REPLACED, series, day, units, series.replaced[t]))
    steps = range(earlier.as_of + 1, spec.as_of + 1) if earlier else ()
    for step, mean, variance in zip(steps, *moments, strict=False):
        if step >= series.first_step and not series.days:
            # No row is no sale, and NaN stays unknown.
            units = np.maximum(as_unknown(series.cells[UNITS, step - series.first_step]), 0)
            day = spec.period.days_of(step)
            rows.append(compare(Measure.SOLD, series, day, units, mean, variance))
    if earlier and series.days:
        rows += _compare_days(spec, series, series.days, earlier, moments)
    return Comparisons.of_series(rows)


def _compare_days(
    spec: RunSpec,
    series: Series,
    summed: SummedDays,
    earlier: EarlierForecasts,
    moments: np.ndarray,
) -> Iterator[Compared]:
    """Each new day against its share of last night's forecast of its week or month."""
    memory = summed.memory.get(earlier.as_of + 1, summed.memory[spec.first_step])
    new = range(max(earlier.last_tick + 1, spec.first_tick), spec.last_tick + 1)
    seen, known = summed.trading.seen, spec.days_ahead.start - spec.first_tick
    trading = np.vstack([seen[:known], summed.trading.ahead])
    for step, mean, variance in zip(count(earlier.as_of + 1), *moments):
        days = spec.timing.days_after(step - 1, 1)
        if not (days.start < new.stop and new.start < days.stop):
            continue
        states = trading[days.start - spec.first_tick :][: len(days)]
        shares = usual_shares(memory, days, np.where(states == CLOSED, RESTS, states))
        for day in range(max(days.start, new.start), min(days.stop, new.stop)):
            share = shares[day - days.start]
            units = np.maximum(as_unknown(series.ticks[UNITS, day - spec.first_tick]), 0)
            spread = noise_of(memory) * share * mean + share**2 * variance
            yield compare(Measure.SOLD_ON_DAY, series, day, units, share * mean, spread)


def expected_ahead(
    spec: RunSpec, models: np.ndarray, earlier: EarlierForecasts | None, moments: np.ndarray
) -> pa.Table:
    """Each series' `mean` and `variance` of last night, summed over the steps of both nights."""
    if not earlier:
        return pa.table({})
    first, first_row = spec.as_of - earlier.as_of, models["first_row"]
    shared = moments[:, first : first + _steps_shared(spec, earlier)]
    # A series that is new tonight adds all of its forecast.
    is_new = (earlier.as_of < first_row) & (first_row <= spec.as_of)
    mean, variance = np.where(is_new, np.nansum(shared, axis=1), shared.sum(axis=1))
    return pa.table({"mean": mean, "variance": variance})


def compare_forecast(
    spec: RunSpec,
    series: BlockModels,
    mean: np.ndarray,
    earlier: EarlierForecasts | None,
    expected: Spill,
) -> list[Compared]:
    """Tonight's means (N, H) against `expected_ahead`, and the prices that they rest on."""
    rows = list(_prices(spec, series, mean))
    if earlier and (shared := _steps_shared(spec, earlier)):
        before, variance = (column.to_numpy() for column in expected.read().columns)
        day, now = spec.period.days_of(spec.as_of + shared), mean[:, :shared].sum(axis=1)
        rows.append(compare(Measure.FORECAST, series, day, now, before, variance))
    return rows


def _steps_shared(spec: RunSpec, earlier: EarlierForecasts) -> int:
    return max(min(earlier.as_of + earlier.horizon - spec.as_of, spec.settings.horizon), 0)


def _prices(spec: RunSpec, series: BlockModels, mean: np.ndarray) -> Iterator[Compared]:
    """The usual price is the model's reference, against which it measures a price's effect."""
    models = series.models
    last = np.where(models["price"] > 0, models["price"], np.nan)
    usual, planned = np.exp(models["log_reference"]) + 0 * last, series.plan.price
    # A plan that is near either of the two is right, or wrong only as the sales are.
    distance = np.minimum(abs(np.log(planned / usual)), abs(np.log(planned / last)))
    farthest = planned[np.nan_to_num(distance).argmax(axis=0), np.arange(len(series))]
    is_odd = abs(np.log(last / usual)) > np.log(_FAR_PRICE)
    is_held = np.isnan(planned).all(axis=0) & ~is_odd
    found = {
        Measure.PLAN_PRICE: np.where((distance > np.log(_FAR_PRICE)).any(axis=0), farthest, np.nan),
        Measure.SALES_PRICE: np.where(is_odd, last, np.nan),
        Measure.HELD_CUT: np.where(is_held & (last < _DEEP_CUT * usual), last, np.nan),
    }
    day, stake = spec.period.days_of(spec.as_of), np.fmax(models["daily_units"], mean.mean(axis=1))
    yield compare(Measure.SIZE, series, day, stake, stake, stake=stake)
    for measure, price in found.items():
        yield compare(measure, series, day, price, usual, stake=stake)
