"""Each series' terms of ordering, from the stock table, the items table and the flags."""

from collections.abc import Callable, Iterable
from functools import cache, reduce

import numpy as np
import pandas as pd

from dlfm.decisions import EVERY_DAY, new_terms, plan_deliveries
from dlfm.retail import DAY, Period
from pipeline.errors import InputError
from pipeline.findings import Finding
from pipeline.limits import MAX_SHELF_LIFE, SMALLEST_PACK
from pipeline.reading import ITEM_TERMS, ORDER_TERMS
from pipeline.retail.ingest.by_series import KEY, count_series, first_of, name_series, read_frame
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.settings import RetailSettings
from pipeline.settings.decisions import weekday_bits
from pipeline.storage import without_credentials

_DEFAULTS = {"lead_time": 1, "review": 1, "service_level": 0.95, "delivery_days": EVERY_DAY}
_COSTS = ["holding_cost", "shortage_cost"]
_RULES: dict[str, tuple[str, Callable[[pd.Series], pd.Series]]] = {
    "lead_time": ("a whole number of steps, 0 or more", lambda x: (x >= 0) & (x % 1 == 0)),
    "review": ("a whole number of steps, 1 or more", lambda x: (x >= 1) & (x % 1 == 0)),
    "service_level": ("a chance above 0 and below 1, such as 0.95", lambda x: (x > 0) & (x < 1)),
    "holding_cost": ("above 0", lambda x: x > 0),
    "shortage_cost": ("0 or more", lambda x: x >= 0),
    "pack": (f"above 0, and at least {SMALLEST_PACK}", lambda x: x >= SMALLEST_PACK),
    "shelf_life": ("a whole number of steps, 1 or more", lambda x: (x >= 1) & (x % 1 == 0)),
    **dict.fromkeys(
        ("min_order", "waste_cost", "min_stock", "max_stock"), ("0 or more", lambda x: x >= 0)
    ),
}


def terms_in(rows: pd.DataFrame, location: str) -> pd.DataFrame:
    """The terms that a table's rows give, by store and item. Raises InputError for wrong ones."""
    file, rows = without_credentials(location), rows.dropna(subset=ORDER_TERMS, how="all")

    def refuse(wrong: pd.DataFrame, problem: str) -> None:
        if len(wrong):
            row = first_of(wrong.reset_index())
            raise InputError(f"{file}: {name_series(row)} {problem.format(**row[[*ORDER_TERMS]])}.")

    bits = rows["delivery_days"].astype(object).map(cache(weekday_bits), na_action="ignore")
    problem = "has delivery_days of {delivery_days!r}. Give weekdays, such as Mon Thu"
    refuse(rows[bits == 0], problem)
    rows = rows.assign(delivery_days=bits.astype(float))
    for name, (rule, holds) in _RULES.items():
        is_wrong = rows[name].notna() & ~holds(rows[name])
        refuse(rows[is_wrong], f"has a {name} of {{{name}:g}}. It should be {rule}, or empty")
    grouped = rows.groupby(KEY)[[*ORDER_TERMS]]
    terms, highest = grouped.min(), grouped.max()
    for name in ORDER_TERMS:
        refuse(terms[terms[name] < highest[name]], f"has rows that differ in {name}. Give it once")
    has_both = terms[["service_level", *_COSTS]].notna().all(axis=1)
    refuse(terms[has_both], "has both a service_level and costs. Leave the one or the others empty")
    return terms


def settle_terms(
    settings: RetailSettings,
    series: pd.DataFrame,
    stock: pd.DataFrame,
    items: pd.DataFrame | None,
    replacements: Replacements,
) -> tuple[pd.DataFrame, list[str]]:
    """The `series` with a column for each term, and warnings. The tables are from `terms_in`.

    A term is the first that is given: by the series' own stock rows, by those for every store, by
    the items, by the same for the item that it replaces, or by a flag. The first of these to name
    a service level or a cost sets the aim, and the first with a review or delivery days the rhythm.
    """
    sources, ids = [], series[KEY]
    while len(ids):
        own, shared = map(pd.MultiIndex.from_frame, (ids, ids.assign(store=EVERY_STORE)))
        found = [stock.reindex(own), stock.reindex(shared)]
        found += [] if items is None else [items.reindex(shared)]
        sources += [source.set_axis(ids.index).reindex(series.index) for source in found]
        ids = ids.assign(item=ids["item"].map(replacements.forerunners)).dropna()
    flags = {name: getattr(settings, name, None) for name in ORDER_TERMS}
    flags["delivery_days"] = weekday_bits(flags["delivery_days"] or "") or None
    sources.append(pd.DataFrame(flags, series.index, dtype=float))

    by_cost = by_calendar = pd.Series(False, series.index)
    for source in reversed(sources):
        by_cost = source["service_level"].isna() & (by_cost | source[_COSTS].notna().any(axis=1))
        days, review = source["delivery_days"], source["review"]
        by_calendar = days.notna() | (by_calendar & ~(review > 1))
        is_weekly = days.isin([1 << day for day in range(7)]) & (review == 7)
        _refuse(
            series[days.notna() & (review > 1) & ~is_weekly],
            "has both delivery_days and a review, which they decide. Leave out one of the two",
        )
    given = series.join(reduce(pd.DataFrame.fillna, sources))
    terms = given.fillna(_DEFAULTS)
    terms.loc[by_cost, "service_level"] = np.nan
    terms.loc[by_calendar, "review"], terms.loc[~by_calendar, "delivery_days"] = 1, EVERY_DAY
    terms["shelf_life"] = terms["shelf_life"].clip(upper=MAX_SHELF_LIFE)
    _refuse_contradictions(terms)
    what = f"series have no lead time, and were given one of {_DEFAULTS['lead_time']}"
    warnings = count_series("lead-time-assumed", given[given["lead_time"].isna()], what)
    return terms, warnings + _describe_rare_stockouts(terms, settings.samples) + _short_lives(terms)


def _refuse_contradictions(terms: pd.DataFrame) -> None:
    by_cost, most = terms["service_level"].isna(), terms["max_stock"]
    wastes = (terms["waste_cost"] > 0) & terms["shelf_life"].notna()
    needs = "is for the least cost, which needs both costs. Give --{0}-cost, or a column {0}_cost"
    lot = np.fmax(np.ceil(terms["min_order"] / terms["pack"] - 1e-9), 1) * terms["pack"]
    problems = {
        needs.format("holding") + "; or a waste cost and a shelf life": (
            by_cost & terms["holding_cost"].isna() & ~wastes
        ),
        needs.format("shortage"): by_cost & terms["shortage_cost"].isna(),
        "has a min_stock above its max_stock. Correct one of the two": terms["min_stock"] > most,
        "has a pack or min_order above its max_stock, so that none would fit. Correct one": (
            (lot.fillna(terms["min_order"]) > most + 1e-9) & (most > 0)
        ),
    }
    for problem, has_it in problems.items():
        _refuse(terms[has_it], problem)


def _refuse(series: pd.DataFrame, problem: str) -> None:
    if len(series):
        raise InputError(f"The order of {name_series(first_of(series))} {problem}.")


def require_horizon(terms: pd.DataFrame, horizon: int, period: Period, nights: range) -> None:
    """Refuse a horizon that does not reach the end of the covers of these as-of steps."""
    if period != DAY:
        problem = f"has delivery_days, but the steps are {period.unit}s. Give a review instead"
        _refuse(terms[terms["delivery_days"] != EVERY_DAY], problem)
    reach = _reach(terms, [weekday_of(night + 1) for night in nights[:7]])
    if reach.max(initial=0) > horizon:
        reach = _reach(terms, range(7))  # so that the advice holds on every night
        row = first_of(terms[reach == reach.max()])
        rhythm = f"a review of {row['review']:.0f}"
        raise InputError(
            f"The horizon of {horizon} is too short for the order of {name_series(row)}, with a "
            f"lead time of {row['lead_time']:.0f} and "
            f"{rhythm if row['delivery_days'] == EVERY_DAY else 'its delivery days'}. "
            f"Give --horizon {reach.max():.0f} or more."
        )


def weekday_of(day: int) -> int:
    """A day number's weekday, from 0 for Monday."""
    return (day + 3) % 7


def _reach(terms: pd.DataFrame, weekdays: Iterable[int]) -> np.ndarray:
    """The most steps that each order needs, on nights before these weekdays."""
    asked = terms["lead_time"] + terms["review"]
    calendar = new_terms(
        len(terms), lead_time=terms["lead_time"] % 7, delivery_days=terms["delivery_days"]
    )
    wait = np.zeros(len(terms))
    for weekday in weekdays:
        arrives, until, _ = plan_deliveries(calendar, np.ones((len(terms), 0), bool), weekday)
        wait = np.maximum(wait, np.maximum(until - 1, arrives) - calendar["lead_time"])
    return np.asarray(asked + wait)


def _short_lives(terms: pd.DataFrame) -> list[str]:
    cover = _reach(terms, range(7)) - terms["lead_time"]
    is_short = (terms["shelf_life"] < cover) & terms["service_level"].notna()
    what = "series expire before their next delivery, so that no order meets their service level"
    return count_series("shelf-life-short", terms[is_short], what)


def read_item_terms(settings: RetailSettings) -> tuple[pd.DataFrame | None, list[str]]:
    """The terms in the items table, if there is one, and warnings on its unused columns."""
    if not settings.items:
        return None, []
    items, assumed = read_frame(settings.items, ITEM_TERMS, settings)
    # The rest of what was assumed has been told when the attributes were read.
    unused = [w for w in assumed if isinstance(w, Finding) and w.code == "column-unused"]
    return terms_in(items, settings.items), [*unused]


def _describe_rare_stockouts(terms: pd.DataFrame, samples: int) -> list[str]:
    is_beyond = (1 - terms["service_level"]) * samples < 1 - 1e-9
    what = f"series have a service level that {samples:,} paths are too few to tell from 1"
    return count_series("samples-too-few", terms[is_beyond], what)
