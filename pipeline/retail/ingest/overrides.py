"""Read and check `--overrides`: for which series and steps a planner changes the forecast.

A row is about the series that match all that it names: an item or else attributes of items, and a
store or else attributes of stores.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from dlfm.retail import DAY, Period
from pipeline.blocks.layout import Layout
from pipeline.errors import InputError, as_flag
from pipeline.findings import Finding, counted
from pipeline.limits import MAX_FACTOR, MAX_VALUE
from pipeline.reading import OVERRIDES, read_whole
from pipeline.reading.headers import plain
from pipeline.retail.ingest import by_series
from pipeline.retail.ingest.by_series import KEY, BySeries, count_series, name_series
from pipeline.retail.ingest.descriptions import further_columns, read_descriptions
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.scan import EVERY_STORE, read_options
from pipeline.settings import RetailSettings
from pipeline.storage import Folder, without_credentials

_SERIES = ["block", "series"]
_VALUES = ["first", "last", "factor", "units", "reason"]


def stage_overrides(
    settings: RetailSettings,
    layout: Layout,
    replacements: Replacements,
    period: Period,
    ahead: range,
    folder: Folder,
    attributes: Mapping[str, pd.DataFrame],
) -> BySeries:
    """Deal out the overrides that bear on the steps `ahead`. `attributes` are the settings' own.

    Each block gets rows of `series`, `first` and `last` step, `factor` or `units`, `reason` and
    `rank`. Where rows overlap, the higher rank wins.
    """
    assert settings.overrides
    file = without_credentials(settings.overrides)
    rows, keys, values, warnings = _read(settings, attributes)
    _refuse_senseless(rows, keys, file)
    digest = by_series.digest_of(pd.concat([rows, keys], axis=1))

    last_day = rows["to"].fillna(period.last_day(ahead[-1]))
    rows = rows.assign(
        first=np.maximum(period.steps_of(rows["from"].to_numpy(np.int64)), ahead[0]),
        last=np.minimum(period.steps_of(last_day.to_numpy(np.int64)), ahead[-1]),
    )
    current = rows[rows["first"] <= rows["last"]]
    notes = [f"{len(current):,} of {len(rows):,} overrides fall within the horizon"]
    # Delisting the old id is what a replacement means, and must not delist the heir.
    is_zero = np.fmax(current["factor"], current["units"]) == 0
    if (is_retiring := current["item"].isin(replacements.heirs) & is_zero).any():
        notes.append(
            f"{is_retiring.sum():,} overrides delist an item that has been replaced, such as "
            f"{current['item'][is_retiring].min()!r}, and do not apply to its heir"
        )
    current = replacements.rename_frame(current[~is_retiring])

    names_items = current["item"].notna().all()
    series = by_series.list_series(layout, current["item"] if names_items else None)
    matched, unknown = _match(current, keys, values, series)
    matched["rank"] = _ranks(matched)
    _refuse_ties(matched, rows, keys, period, file)
    dealt = matched[[*KEY, *_SERIES, *_VALUES, "rank"]]
    digest += 0 if keys.empty else by_series.digest_of(matched[[*KEY, "factor"]])
    lasts = (rows["to"].fillna(np.inf) > period.last_day(ahead[0])).any()
    warnings += unknown + _describe_doubts(matched)
    parts = by_series.deal(dealt, folder, "overrides")
    return BySeries(parts, digest, notes, warnings, ("overrides",) * bool(lasts))


def _read(
    settings: RetailSettings, attributes: Mapping[str, pd.DataFrame]
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, pd.Series], list[str]]:
    """The rows; the attributes that each names; their values by id; and the reader's warnings."""
    assert settings.overrides
    location, options, assumed = settings.overrides, read_options(settings), Counter[str]()
    further = further_columns(location, OVERRIDES, options)
    values = {
        name: own.rename_axis(owner) for owner in KEY for name, own in attributes[owner].items()
    }
    for owner in KEY if further else ():
        if table := getattr(settings, f"{owner}s"):
            known = read_descriptions(table, owner, options).rename(columns=plain)
            values |= {name: known[plain(name)] for name in further if plain(name) in known}
    options = replace(options, attributes=tuple(values))
    found = read_whole(location, OVERRIDES, options, assumed).to_pandas()
    rows = found.reindex(columns=[*OVERRIDES.columns]).astype(
        dict.fromkeys([*KEY, "reason"], object)
    )
    keys = found[[name for name in values if name in found and name not in rows]].astype(object)
    for name in keys:  # an id says it all
        keys[name] = keys[name].mask(rows[values[name].index.name].notna())

    strange = [name for name in further if name not in values]
    if strange and rows["item"].isna().any():
        raise InputError(
            f"{without_credentials(location)} has rows without an item, and a column "
            f"{strange[0]!r} that is in neither --items nor --stores. If it says what they are "
            f"about, add it there; if not, give {as_flag('--column', strange[0] + '=')}"
        )
    for name in strange:
        what = f"overrides files have a column {name!r}, which is in neither --items nor --stores"
        remedy = (
            f"if it narrows the rows, add it there; if not, give {as_flag('--column', name + '=')}"
        )
        told = any(isinstance(note, Finding) and note.example == name for note in assumed)
        assumed[Finding("column-unused", what, example=name, remedy=remedy)] += not told
    assumed = +assumed
    return rows.fillna({"store": EVERY_STORE}), keys, values, counted(assumed)[1]


def _refuse_senseless(rows: pd.DataFrame, keys: pd.DataFrame, file: str) -> None:
    in_units, has_item = rows["units"].notna(), rows["item"].notna()
    problems = {
        "names no item, attribute or store. Give it one": (
            ~has_item & (rows["store"] == EVERY_STORE) & keys.isna().all(axis=1)
        ),
        "has both a factor and units. Leave one empty": in_units & rows["factor"].notna(),
        f"needs a factor from 0 to {MAX_FACTOR:,}, such as 1.2 for a fifth more, or units": (
            ~in_units & ~rows["factor"].between(0, MAX_FACTOR)
        ),
        "needs units of 0 or more": in_units & ~rows["units"].between(0, MAX_VALUE),
        "has units, which could be each item's or their total. Name the item, or give a factor": (
            in_units & ~has_item & (rows["units"] > 0)
        ),
        "ends before it begins. Check its `from` and `to`": rows["to"] < rows["from"],
    }
    for problem, has_it in problems.items():
        if has_it.any():
            row = rows[has_it].sort_values(KEY).index[0]
            since = DAY.date_of(rows["from"][row])
            raise InputError(
                f"{file}: the override of {_name(rows, keys, row)} from {since} {problem}."
            )


def _match(
    rows: pd.DataFrame, keys: pd.DataFrame, values: Mapping[str, pd.Series], series: pd.DataFrame
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each series that a `row` is about, with the number of its `keys`."""
    ids = pd.DataFrame(
        {"store": rows["store"].mask(rows["store"] == EVERY_STORE), "item": rows["item"]}
    )
    named = ids.join(keys).astype(object).set_axis(range(2 + keys.shape[1]), axis=1)
    of_series = [series[owner] for owner in KEY]
    of_series += [series[values[name].index.name].map(values[name]) for name in keys]
    candidates = series.join(pd.DataFrame(dict(enumerate(of_series)), dtype=object))
    parts = [series[:0].assign(row=0, keys=0)]
    for pattern, own in named.groupby([named[column].notna() for column in named]):
        on = [column for column, is_named in zip(named, pattern, strict=True) if is_named]
        found = own[on].reset_index(names="row").merge(candidates, on=on)
        parts.append(found[[*series, "row"]].assign(keys=sum(pattern) + pattern[0] / 2))
    matched = pd.concat(parts, ignore_index=True)
    matched = matched.join(rows[[*_VALUES, "age"]].assign(has_item=rows["item"].notna()), on="row")

    unknown = rows[~rows.index.isin(matched["row"])]
    what = f"series in the {OVERRIDES.name} have no forecast, and were passed over"
    warnings = count_series("ids-unknown", unknown.dropna(subset="item"), what)
    if len(wide := unknown.index[unknown["item"].isna()]):
        name = _name(rows, keys, wide[0])
        what = f"{len(wide):,} overrides match no series, such as that of {name}"
        warnings.append(Finding("ids-unknown", what, len(wide), name))
    return matched, warnings


def _ranks(matched: pd.DataFrame) -> pd.Series:
    """An item's row wins, and an heir's; then one about fewer series, or with more keys."""
    order = {
        "has_item": matched["has_item"],
        "is_newer": -matched["age"],
        "is_narrower": -matched.groupby("row")["row"].transform("size"),
        "keys": matched["keys"],
    }
    return pd.DataFrame(order).groupby([*order]).ngroup()


def _refuse_ties(
    matched: pd.DataFrame, rows: pd.DataFrame, keys: pd.DataFrame, period: Period, file: str
) -> None:
    """Of two like rows, one wins only if it is about a part of the other's series."""
    shared = matched[matched.duplicated(_SERIES, keep=False)].sort_values(["rank", "row"])
    number = matched["block"].to_numpy(np.int64) * 2**32 + matched["series"].to_numpy(np.int64)
    members = matched.groupby("row").indices
    for step in np.union1d(shared["first"], shared["last"] + 1):
        active = shared[(shared["first"] <= step) & (step <= shared["last"])]
        best = active.groupby(_SERIES)[["row", "rank", "has_item", "age"]].transform("last")
        is_like = (active["has_item"] == best["has_item"]) & (active["age"] == best["age"])
        rivals = active.assign(winner=best["row"], is_lower=active["rank"] < best["rank"])
        rivals = rivals[is_like & (active["row"] != best["row"])]
        for _, one in rivals.sort_values(KEY).drop_duplicates(["winner", "row"]).iterrows():
            own, other = (number[members[one[name]]] for name in ("winner", "row"))
            if not (one["is_lower"] and np.isin(own, other).all()):
                names = dict.fromkeys(_name(rows, keys, one[name]) for name in ("row", "winner"))
                remedy = "End the earlier one with `to`, or join them"
                if len(names) > 1:
                    remedy = f"Neither is more specific for {name_series(one)}. Add a row that is"
                raise InputError(
                    f"{file}: two overrides of {' and of '.join(names)} overlap on "
                    f"{period.date_of(step)}. {remedy}."
                )


def _name(rows: pd.DataFrame, keys: pd.DataFrame, row: int) -> str:
    item, store = rows["item"][row], rows["store"][row]
    named = {"item": item, **keys.loc[row], "store": None if store == EVERY_STORE else store}
    words = [f"{name} {value!r}" for name, value in named.items() if pd.notna(value)]
    return " in ".join(words) or "nothing"


def _describe_doubts(rows: pd.DataFrame) -> list[str]:
    overlap = "have an override for their store that overlaps, and replaces, one for all stores"
    inherited = "take over an override of the item that they replace"
    own = rows[rows["has_item"].astype(bool)].sort_values([*KEY, "first"])
    overlapping = own[own["first"] <= own.groupby([*KEY, "age"])["last"].shift()]
    return [
        *count_series("overrides-overlap", overlapping, f"series {overlap}"),
        *count_series("overrides-inherited", rows[rows["age"] > 0], f"series {inherited}"),
    ]
