"""A scenario's plan, laid over the last run's: it changes what it gives, and leaves the rest."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dlfm.retail import DAY, Period
from pipeline.blocks.saved import SavedFile
from pipeline.errors import InputError
from pipeline.findings import counted
from pipeline.reading import PLAN, ReadOptions, find_pieces, read_whole
from pipeline.reading.memory import cell_column
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.runner import Runner
from pipeline.storage import Folder, without_credentials

_KEY = ["store", "item", "slot"]


@dataclass(frozen=True)
class PlanChange:
    """What the driver learns of a scenario's plan."""

    prices: pd.DataFrame  # the `min` and `max` that it gives, by item
    open_ended: frozenset[str]  # the items whose last planned price is one that it gives
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class PlanContext:
    """What the last run settles for a plan: its steps, the days ahead, and the items' heirs."""

    period: Period
    days: range
    replacements: Replacements


def change_plan(
    runner: Runner,
    last: Sequence[SavedFile],
    location: str,
    options: ReadOptions,
    context: PlanContext,
    folder: Folder,
) -> PlanChange:
    """Write the `last` plan to `folder`, with the rows ahead at `location` laid over it.

    Only the rows of the items that change come together in one task.
    """
    new = runner.submit(_read_change, location, options, context.days)
    touched = [runner.submit(_set_aside, file, new, context, folder) for file in last]
    return runner.gather([runner.submit(_write_changed, new, touched, context, folder)])[0]


def _read_change(location: str, options: ReadOptions, days: range) -> tuple[pa.Table, list[str]]:
    """The rows, with only those covariates that the table has; and the reader's warnings."""
    file, has = without_credentials(location), find_pieces(location, PLAN, options)[0].columns
    if not has & {"price", *options.covariates}:
        columns = " or ".join(f"`{name}`" for name in ("price", *options.covariates))
        raise InputError(f"{file} has no column {columns}, so it changes nothing. Add one.")
    assumed: Counter[str] = Counter()
    options = replace(options, covariates=tuple(name for name in options.covariates if name in has))
    rows = read_whole(location, PLAN, options, assumed)
    rows = rows.filter((pc.field("date") >= days.start) & (pc.field("date") < days.stop))
    if not len(rows):
        raise InputError(
            f"{file} has no rows from {DAY.date_of(days[0])} to {DAY.date_of(days[-1])}, the dates "
            "that the last run forecast. Check its dates."
        )
    return rows, counted(assumed)[1]


def _set_aside(
    file: SavedFile, new: tuple[pa.Table, list[str]], context: PlanContext, folder: Folder
) -> pa.Table:
    """Write the rows of the items that do not change, and give the others."""
    rows, named = file.read(), pc.unique(new[0]["item"].cast(pa.string())).to_pylist()
    ids = {one for item in named for one in context.replacements.lines.get(item, (item,))}
    is_touched = pc.is_in(rows["item"], pa.array(ids, pa.string()))
    if len(others := rows.filter(pc.invert(is_touched))):
        folder.write_table(file.name, others)
    return rows.filter(is_touched)


def _write_changed(
    change: tuple[pa.Table, list[str]],
    touched: Sequence[pa.Table],
    context: PlanContext,
    folder: Folder,
) -> PlanChange:
    new = _as_frame(change[0])
    old = pd.concat([new[:0], *map(_as_frame, touched)], ignore_index=True)
    new, old = (_under_newest_ids(rows, context.replacements) for rows in (new, old))
    new, old = (rows.assign(slot=_slots(rows, old, context.period)) for rows in (new, old))
    plan = lay_over(old, new)
    columns = {name: _as_column(values) for name, values in plan.drop(columns="slot").items()}
    dates = columns["date"].cast(pa.int32()).cast(pa.date32())
    folder.write_table("changed.parquet", pa.table(columns | {"date": dates}))

    priced = new[new["price"] > 0]
    last_priced = plan[plan["price"] > 0].groupby(["store", "item"])["slot"].max()
    return PlanChange(
        priced.groupby("item")["price"].agg(["min", "max"]),
        frozenset(priced.merge(last_priced.reset_index())["item"]),
        [f"Laid {len(new):,} plan rows of {new['item'].nunique():,} items over the last run's"],
        change[1],
    )


def _as_frame(rows: pa.Table) -> pd.DataFrame:
    frame = rows.drop_columns("date").to_pandas()
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
    day = rows["date"].cast(pa.int32()).to_numpy()
    price = frame["price"].where(frame["price"] > 0) if "price" in frame else float("nan")
    store = frame["store"].fillna(EVERY_STORE)
    return frame.assign(store=store, price=price, date=day)


def _slots(rows: pd.DataFrame, old: pd.DataFrame, period: Period) -> np.ndarray:
    """The day number by which each row is matched with the `old` plan's: as a rule, its date.

    Where that plan has one date in a step for the item, its row is the whole step's. Then any date
    in the step matches it.
    """

    def item_steps(plan: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([plan["item"], period.steps_of(plan["date"].to_numpy())])

    dated = item_steps(old.drop_duplicates(["item", "date"]))
    is_whole_step = item_steps(rows).isin(dated.drop_duplicates(keep=False))
    day = rows["date"].to_numpy()
    return np.where(is_whole_step, period.first_day(period.steps_of(day)), day)


def _under_newest_ids(rows: pd.DataFrame, replacements: Replacements) -> pd.DataFrame:
    """Plan rows under their heirs' ids. Where several of a line meet, the newest's count."""
    rows = replacements.rename_frame(rows)
    age = rows.pop("age")
    return rows[age == age.groupby([rows["store"], rows["item"], rows["date"]]).transform("min")]


def _as_column(values: pd.Series) -> pa.Array:
    """A column of the merged plan, as an array that the reader takes back.

    A covariate that is text in one plan may be all zeros, and so numbers, in the other.
    """
    if values.name in ("store", "item"):
        return pa.array(values, pa.string())
    if pd.api.types.is_numeric_dtype(values):
        return pa.array(values)
    return cell_column(values.astype(object).fillna("").tolist())


def lay_over(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """One plan with another on top. Both have `store`, `item`, `slot` and `price`, NaN if none.

    A new row replaces the old ones of its store, item and slot, or of all stores if it names none.
    What it does not give, be it the price or a covariate's column, stays as it was.
    """
    shared = new[new["store"] == EVERY_STORE]
    spread = shared.drop(columns="store").merge(old[_KEY].drop_duplicates(), on=["item", "slot"])
    rows = pd.concat([new, spread[~_keys(spread).isin(_keys(new))]], ignore_index=True)

    def look_up(source: pd.DataFrame, keys: pd.DataFrame) -> pd.DataFrame:
        found = source.assign(is_found=True).drop_duplicates(_KEY).set_index(_KEY)
        return found.reindex(_keys(keys)).set_axis(rows.index)

    everywhere = rows.assign(store=EVERY_STORE)
    own, for_all = look_up(old, rows), look_up(old, everywhere)
    for source in (look_up(shared, everywhere), own):
        rows["price"] = rows["price"].fillna(source["price"])
    for name in old.columns.difference(new.columns):
        rows[name] = own[name].where(own["is_found"].notna(), for_all[name])
    return pd.concat([old[~_keys(old).isin(_keys(rows))], rows], ignore_index=True)


def _keys(rows: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(rows[_KEY])
