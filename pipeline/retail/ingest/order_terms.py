"""Each series' terms of ordering, from the stock table, the items table and the flags."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import pandas as pd

from pipeline.errors import InputError
from pipeline.limits import SMALLEST_PACK
from pipeline.reading import ORDER_TERMS
from pipeline.retail.ingest.by_series import KEY, count_series, first_of, name_series
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.settings import RunSettings
from pipeline.storage import without_credentials

_DEFAULTS = {"lead_time": 1, "review": 1, "service_level": 0.95, "min_order": 0}
_COSTS = ["holding_cost", "shortage_cost"]
_RULES: dict[str, tuple[str, Callable[[pd.Series], pd.Series]]] = {
    "lead_time": ("a whole number of steps, 0 or more", lambda x: (x >= 0) & (x % 1 == 0)),
    "review": ("a whole number of steps, 1 or more", lambda x: (x >= 1) & (x % 1 == 0)),
    "service_level": ("a chance above 0 and below 1, such as 0.95", lambda x: (x > 0) & (x < 1)),
    "holding_cost": ("above 0", lambda x: x > 0),
    "shortage_cost": ("0 or more", lambda x: x >= 0),
    "pack": (f"above 0, and at least {SMALLEST_PACK}", lambda x: x >= SMALLEST_PACK),
    "min_order": ("0 or more", lambda x: x >= 0),
}


def terms_in(rows: pd.DataFrame, location: str) -> pd.DataFrame:
    """The terms that a table's rows give, by store and item. Raises InputError for wrong ones."""
    file, rows = without_credentials(location), rows.dropna(subset=ORDER_TERMS, how="all")

    def refuse(wrong: pd.DataFrame, problem: str) -> None:
        if len(wrong):
            row = first_of(wrong.reset_index())
            raise InputError(f"{file}: {name_series(row)} {problem.format(**row[[*ORDER_TERMS]])}.")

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
    settings: RunSettings,
    series: pd.DataFrame,
    stock: pd.DataFrame,
    items: pd.DataFrame | None,
    replacements: Replacements,
) -> tuple[pd.DataFrame, list[str]]:
    """The `series` with a column for each term, and warnings. The tables are from `terms_in`.

    A term is the first that is given: by the series' own stock rows, by those for every store, by
    the items, by the same for the item that it replaces, or by a flag. The first of these to name
    a service level or a cost sets the aim.
    """
    sources, ids = [], series[KEY]
    while len(ids):
        own, shared = map(pd.MultiIndex.from_frame, (ids, ids.assign(store=EVERY_STORE)))
        found = [stock.reindex(own), stock.reindex(shared)]
        found += [] if items is None else [items.reindex(shared)]
        sources += [source.set_axis(ids.index).reindex(series.index) for source in found]
        ids = ids.assign(item=ids["item"].map(replacements.forerunners)).dropna()
    flags = {name: getattr(settings, name, None) for name in ORDER_TERMS}
    sources.append(pd.DataFrame(flags, series.index, dtype=float))

    by_cost = pd.Series(False, series.index)
    for source in reversed(sources):
        by_cost = source["service_level"].isna() & (by_cost | source[_COSTS].notna().any(axis=1))
    given = series.join(reduce(pd.DataFrame.fillna, sources))
    terms = given.fillna(_DEFAULTS)
    terms.loc[by_cost, "service_level"] = np.nan

    for cost in _COSTS:
        if len(lacking := terms[by_cost & terms[cost].isna()]):
            raise InputError(
                f"The order of {name_series(first_of(lacking))} is for the least cost, which needs "
                f"both costs. Give --{cost.replace('_', '-')}, or a column {cost}."
            )
    _require_horizon(terms, settings.horizon)
    what = f"series have no lead time, and were given one of {_DEFAULTS['lead_time']}"
    warnings = count_series("lead-time-assumed", given[given["lead_time"].isna()], what)
    return terms, warnings + _describe_rare_stockouts(terms, settings.samples)


def _require_horizon(terms: pd.DataFrame, horizon: int) -> None:
    reach = terms["lead_time"] + terms["review"]
    if reach.max() > horizon:
        row = first_of(terms[reach == reach.max()])
        raise InputError(
            f"The horizon of {horizon} is too short for the order of {name_series(row)}, with a "
            f"lead time of {row['lead_time']:.0f} and a review of {row['review']:.0f}. "
            f"Give --horizon {reach.max():.0f} or more."
        )


def _describe_rare_stockouts(terms: pd.DataFrame, samples: int) -> list[str]:
    is_beyond = (1 - terms["service_level"]) * samples < 1 - 1e-9
    what = f"series have a service level that {samples:,} paths are too few to tell from 1"
    return count_series("samples-too-few", terms[is_beyond], what)
