"""A simulated retail chain of any size.

Units are negative binomial. The log of their mean is a sum: the item's popularity, the store's
size, a weekly pattern by department, a yearly wave, holidays, the response to price and promotion,
and daily shocks that are shared by the chain, by a store, and by a department within a store.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import holidays
import numpy as np
import pyarrow as pa

from pipeline.simulation.files import numbered, parquet_writer, write_columns

DEPARTMENTS = ("bakery", "dairy", "drinks", "household")
STATES = ("CA", "TX", "WI")

_WEEK = np.array([-0.10, -0.16, -0.14, -0.08, 0.08, 0.28, 0.12])  # Monday first
_HOLIDAY_EFFECTS = {"Independence Day": 0.35, "Labor Day": 0.25, "Thanksgiving Day": -0.4}
_USUAL_HOLIDAY_EFFECT = 0.1
_CLOSED_ON = "Christmas Day"
_PROMO_DISCOUNT, _PROMO_EFFECT = 0.8, 0.25
_ROWS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Chain:
    """Where a simulated chain's tables are. Sales and plan have the covariate `promo`."""

    sales: str
    plan: str
    items: str  # with the attribute `dept`
    stores: str  # with the attribute `state`
    events: str
    last_day: date


@dataclass(frozen=True)
class _Catalogue:
    """What all stores share. Arrays are by item, except the last three, which are by day."""

    names: pa.Array
    dept: np.ndarray
    log_rate: np.ndarray
    price: np.ndarray
    elasticity: np.ndarray
    shape: np.ndarray  # of the gamma mixing: the variance is mean + mean² / shape
    dates: np.ndarray
    effect: np.ndarray  # (departments, days)
    is_open: np.ndarray


def simulate_chain(
    folder: object,
    stores: int = 4,
    items: int = 60,
    days: int = 420,
    seed: int = 0,
    *,
    horizon: int = 28,
    last_day: date = date(2025, 6, 22),
) -> Chain:
    """Write a chain's five tables as Parquet files into a folder or URL.

    The sales have `days` days up to `last_day`, and the plan the `horizon` days after it. Memory
    does not grow with the number of stores.
    """
    tables = ("sales", "plan", "items", "stores", "events")
    chain = Chain(**{name: f"{folder}/{name}.parquet" for name in tables}, last_day=last_day)
    dates = np.datetime64(last_day) + np.arange(1 - days, horizon + 1)
    events = _holidays(dates)
    catalogue = _catalogue(items, dates, events, np.random.default_rng([seed, 0]))
    names = numbered("S", stores)
    write_columns(chain.items, item=catalogue.names, dept=np.take(DEPARTMENTS, catalogue.dept))
    write_columns(chain.stores, store=names, state=np.resize(STATES, stores))
    write_columns(
        chain.events,
        date=pa.array(list(events), pa.date32()),
        event=pa.array(["closed" if e == _CLOSED_ON else e for e in events.values()], pa.string()),
    )
    schema = _rows("", catalogue, slice(0), slice(0), {}).schema
    known = schema.append(pa.field("price", pa.float32())).append(pa.field("promo", pa.int8()))
    with (
        parquet_writer(chain.sales, known.append(pa.field("units", pa.int32()))) as sales,
        parquet_writer(chain.plan, known) as plan,
    ):
        for number, store in enumerate(names):
            rng = np.random.default_rng([seed, 1, number])
            for block, columns in _store_blocks(catalogue, rng):
                sales.write(_rows(store, catalogue, block, slice(days), columns))
                del columns["units"]
                plan.write(_rows(store, catalogue, block, slice(days, None), columns))
    return chain


def _holidays(dates: np.ndarray) -> dict[date, str]:
    first, last = dates[0].item(), dates[-1].item()
    years = range(first.year, last.year + 1)
    found = holidays.country_holidays("US", years=years, observed=False, language="en_US")
    return {day: found[day] for day in sorted(found) if first <= day <= last}


def _catalogue(
    items: int, dates: np.ndarray, events: dict[date, str], rng: np.random.Generator
) -> _Catalogue:
    days = dates.astype(int)
    names = [events.get(day) for day in dates.tolist()]
    holiday = [_HOLIDAY_EFFECTS.get(name, _USUAL_HOLIDAY_EFFECT) if name else 0 for name in names]
    strength = rng.uniform(0.6, 1.5, (len(DEPARTMENTS), 1))
    phase = rng.uniform(0, 2 * np.pi, (len(DEPARTMENTS), 1))
    effect = strength * (_WEEK[(days + 3) % 7] + holiday)  # 1970-01-01 was a Thursday
    effect += 0.1 * np.sin(2 * np.pi * days / 365.25 + phase) + rng.normal(0, 0.04, len(days))
    return _Catalogue(
        names=pa.array(numbered("I", items)),
        dept=np.arange(items) % len(DEPARTMENTS),
        log_rate=rng.normal(0.2, 1.3, items),
        price=rng.lognormal(1.2, 0.6, items) + 0.5,
        elasticity=rng.uniform(-2.0, -0.5, items),
        shape=rng.uniform(3, 20, items),
        dates=dates,
        effect=effect,
        is_open=np.array([name != _CLOSED_ON for name in names]),
    )


def _store_blocks(
    catalogue: _Catalogue, rng: np.random.Generator
) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
    """One store's price, promo and units, each (items, days), some items at a time."""
    days = len(catalogue.dates)
    effect = catalogue.effect + rng.normal(0, 0.3) + rng.normal(0, 0.05, days)
    effect += rng.normal(0, 0.04, effect.shape)
    week = np.arange(days) // 7
    size = max(_ROWS_AT_ONCE // days, 1)
    for start in range(0, len(catalogue.names), size):
        block = slice(start, start + size)
        by_week = (len(catalogue.dept[block]), week[-1] + 1)
        promo = (rng.random(by_week) < 0.06)[:, week]
        changes = rng.normal(0.01, 0.06, by_week) * (rng.random(by_week) < 0.04)
        ratio = np.exp(changes.cumsum(axis=1))[:, week] * np.where(promo, _PROMO_DISCOUNT, 1)
        level = rng.normal(0, 0.3, (by_week[0], 1)) + rng.normal(0, 0.02, by_week).cumsum(axis=1)
        log_mean = catalogue.log_rate[block, None] + level[:, week] + effect[catalogue.dept[block]]
        log_mean += catalogue.elasticity[block, None] * np.log(ratio) + _PROMO_EFFECT * promo
        shape = catalogue.shape[block, None]
        units = rng.poisson(rng.gamma(shape, np.exp(log_mean) / shape)) * catalogue.is_open
        price = (catalogue.price[block, None] * ratio).round(2)
        yield (
            block,
            {
                "price": price.astype(np.float32),
                "promo": promo.astype(np.int8),
                "units": units.astype(np.int32),
            },
        )


def _rows(
    store: str, catalogue: _Catalogue, items: slice, days: slice, columns: dict[str, np.ndarray]
) -> pa.Table:
    names, dates = catalogue.names[items], catalogue.dates[days]
    item = np.repeat(np.arange(len(names), dtype=np.int32), len(dates))
    keys = {
        "store": pa.DictionaryArray.from_arrays(np.zeros_like(item), [store]),
        "item": pa.DictionaryArray.from_arrays(item, names),
        "date": np.tile(dates, len(names)),
    }
    return pa.table(keys | {name: values[:, days].ravel() for name, values in columns.items()})
