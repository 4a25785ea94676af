"""Read the sales and the plan, each piece once, and stage the rows that will be used."""

import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm.retail import Period
from pipeline.blocks.panel import digest, hash_ids
from pipeline.blocks.scan import Inventory, count_days, decode, stage_rows
from pipeline.reading import (
    EVENTS,
    ITEMS,
    ORDER_TERMS,
    OUT_OF_STOCK,
    OVERRIDES,
    PLAN,
    SALES,
    STOCK,
    STORES,
    Batch,
    Kind,
    Piece,
    ReadOptions,
    Table,
    find_pieces,
    read_piece,
)
from pipeline.reading.times import POSSIBLE_DAYS
from pipeline.retail.ingest import attribute_values
from pipeline.retail.ingest.dates import DatesSeen
from pipeline.retail.ingest.layers import GENERATION
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.text_covariates import TextValues, encode
from pipeline.runner import Runner
from pipeline.settings import WEEKDAYS, InputSettings, RunSettings
from pipeline.storage import Folder

EVERY_STORE = ""  # stands for the store in plan rows that name none

Scan = TypeVar("Scan", "SalesScan", "PlanScan")


@dataclass(frozen=True)
class SalesScan:
    """What some pieces of the sales hold, and where their rows are staged. Scans add up."""

    used: Inventory = field(default_factory=Inventory)
    dates: DatesSeen = field(default_factory=DatesSeen)
    attribute_values: pd.DataFrame = field(default_factory=attribute_values.none)
    columns: frozenset[str] = frozenset()
    assumed: Counter[str] = field(default_factory=Counter)
    text_values: TextValues = field(default_factory=TextValues)
    replaced: frozenset[str] = frozenset()  # the items that have rows here, and an heir

    def __add__(self, other: "SalesScan") -> "SalesScan":
        return SalesScan(
            self.used + other.used,
            self.dates + other.dates,
            attribute_values.combine(self.attribute_values, other.attribute_values),
            self.columns | other.columns,
            self.assumed + other.assumed,
            self.text_values + other.text_values,
            self.replaced | other.replaced,
        )

    def in_ticks(self, grain: Period) -> "SalesScan":
        """The scan with ticks in place of day numbers, except in `dates` and the staged rows."""
        used, values = self.used, self.attribute_values
        stores, items = (
            pd.Series(grain.steps_of(ids.to_numpy()), ids.index)
            for ids in (used.stores, used.items)
        )
        rows = used.days.groupby(grain.steps_of(used.days.index.to_numpy(np.int64))).sum()
        return replace(
            self,
            used=Inventory(used.batches, stores, items, rows),
            attribute_values=values.assign(day=grain.steps_of(values["day"].to_numpy())),
            text_values=self.text_values.in_ticks(grain),
        )


@dataclass(frozen=True)
class PlanScan:
    """The same for the plan, whose rows are either for one store or for every store."""

    by_store: Inventory = field(default_factory=Inventory)
    everywhere: Inventory = field(default_factory=Inventory)
    digests: Counter[int] = field(default_factory=Counter)  # of each day's rows, modulo 2⁶⁴
    assumed: Counter[str] = field(default_factory=Counter)
    ends: dict[str, int] = field(default_factory=dict)  # the last day, by store or EVERY_STORE
    text_values: TextValues = field(default_factory=TextValues)
    span: tuple[int, ...] = ()  # the first and last day of all its rows, used or not
    items: frozenset[str] = frozenset()  # that have rows ahead, even beyond the horizon

    def __add__(self, other: "PlanScan") -> "PlanScan":
        days = sorted(self.span + other.span)
        return PlanScan(
            self.by_store + other.by_store,
            self.everywhere + other.everywhere,
            self.digests + other.digests,
            self.assumed + other.assumed,
            self.ends | {s: max(day, self.ends.get(s, day)) for s, day in other.ends.items()},
            self.text_values + other.text_values,
            (*days[:1], *days[-1:]),
            self.items | other.items,
        )


def read_options(settings: InputSettings, text: TextValues | None = None) -> ReadOptions:
    """What the reader needs of the settings. `text` settles which covariates are text."""
    return ReadOptions(
        **settings.for_reader(),
        covariates=settings.covariates,
        attributes=settings.attributes,
        week_start=WEEKDAYS.index(getattr(settings, "week_start", None) or WEEKDAYS[0]),
        covariate_kinds=text.kinds(settings.covariates) if text else {},
    )


def days_from(ahead: range) -> range:
    """The days to ask a plan for. Those beyond the horizon show that it goes on."""
    return range(ahead.start, POSSIBLE_DAYS.stop)


def tables_given(settings: RunSettings) -> dict[Table, str]:
    """The location of each table that a run was given, with all the columns that it reads."""
    items = replace(ITEMS, optional=ITEMS.optional + ORDER_TERMS) if settings.stock else ITEMS
    tables = SALES, PLAN, items, STORES, EVENTS, STOCK, OVERRIDES
    return {table: location for table in tables if (location := getattr(settings, table.name))}


def scan_sales(
    settings: InputSettings,
    runner: Runner,
    folder: Folder,
    days: range,
    replacements: Replacements,
    text: TextValues | None,
    asked: range | None,
) -> SalesScan:
    """Stage the sales for a range of day numbers. The dates of all rows are noted.

    A database is `asked` only for the rows of some days.
    """
    pieces = find_pieces(settings.sales, SALES, read_options(settings, text), asked)
    return _scan(runner, _scan_sales_piece, pieces, folder, days, replacements)


def scan_plan(
    settings: InputSettings,
    runner: Runner,
    folder: Folder,
    days: range,
    replacements: Replacements,
    text: TextValues,
) -> PlanScan:
    """Stage the plan for a range of day numbers."""
    if settings.plan is None:
        return PlanScan()
    pieces = find_pieces(settings.plan, PLAN, read_options(settings, text), days_from(days))
    return _scan(runner, _scan_plan_piece, pieces, folder, days, replacements)


def _scan(
    runner: Runner, task: Callable[..., Scan], pieces: list[Piece], folder: Folder, *more: object
) -> Scan:
    calls = [(piece, folder, str(number), *more) for number, piece in enumerate(pieces)]
    return runner.gather(runner.fold(operator.add, task, [calls]))[0]


def _scan_sales_piece(
    piece: Piece, folder: Folder, name: str, days: range, replacements: Replacements
) -> SalesScan:
    text = [name for name, kind in piece.options.covariate_kinds.items() if kind is Kind.CATEGORY]
    scan = SalesScan(columns=piece.columns, text_values=TextValues({name: {} for name in text}))
    for number, batch in enumerate(read_piece(piece, scan.assumed)):
        rows, dates = batch.rows, _dates_seen(batch)
        if dates.rows.index[0] < days.start or dates.rows.index[-1] >= days.stop:
            day = rows["date"].to_numpy()
            rows = rows.filter((days.start <= day) & (day < days.stop))
        # A price of 0 says that the row has none; NaN says that the whole file has none.
        no_price = 0.0 if "price" in piece.format.columns else np.nan
        staged, values = _layers(rows, rows["units"].to_numpy(), no_price, piece.options)
        staged = _under_newest_ids(staged, replacements)
        scan += SalesScan(
            stage_rows(staged, piece.file, folder, f"{name}-{number}"),
            dates,
            attribute_values.find(replacements.rename(rows), piece.options.attributes),
            assumed=batch.notes,
            text_values=values,
            replaced=replacements.replaced_among(rows["item"]),
        )
    return scan


def _scan_plan_piece(
    piece: Piece, folder: Folder, name: str, days: range, replacements: Replacements
) -> PlanScan:
    scan = PlanScan()
    for number, batch in enumerate(read_piece(piece)):
        day = batch.rows["date"].to_numpy()
        rows = batch.rows.filter((days.start <= day) & (day < days.stop))
        rows, values = _layers(rows, np.zeros(len(rows)), np.nan, piece.options)
        rows = _under_newest_ids(rows, replacements)
        has_store = rows["store"].is_valid().to_numpy()
        by_store, everywhere = rows.filter(has_store), rows.filter(~has_store)
        anywhere = pa.DictionaryArray.from_arrays(np.zeros(len(everywhere), "i4"), [EVERY_STORE])
        everywhere = everywhere.set_column(0, "store", anywhere)
        scan += PlanScan(
            stage_rows(by_store, piece.file, folder, f"{name}-{number}"),
            stage_rows(everywhere, piece.file, folder, f"{name}-{number}-everywhere"),
            _digest_by_day(by_store, days) + _digest_by_day(everywhere, days),
            batch.notes,
            _last_days(by_store) | _last_days(everywhere),
            values,
            (int(day.min()), int(day.max())) if len(day) else (),
            frozenset(batch.rows["item"].filter(day >= days.start).unique().to_pylist()),
        )
    return scan


def _layers(
    rows: pa.Table, units: np.ndarray, no_price: float, options: ReadOptions
) -> tuple[pa.Table, TextValues]:
    """The rows as they are staged, and the values of their text covariates."""
    price = np.full(len(rows), no_price, np.float32)
    if "price" in rows.column_names:
        given = rows["price"].to_numpy()
        np.copyto(price, given, "same_kind", where=given > 0)
    layers, values = [units, price], TextValues()
    for name in options.covariates:
        if options.covariate_kinds.get(name) is Kind.CATEGORY:
            layer, found = encode(rows, name)
            values += found
        else:
            layer = rows[name].to_numpy()
        layers.append(layer)
    columns = {str(i): layer.astype(np.float32, copy=False) for i, layer in enumerate(layers)}
    if OUT_OF_STOCK in rows.column_names:
        columns[OUT_OF_STOCK] = rows[OUT_OF_STOCK].to_numpy().astype(np.float32)
    ids = {"store": rows["store"], "item": rows["item"], "day": rows["date"]}
    return pa.table(ids | columns), values


def _under_newest_ids(rows: pa.Table, replacements: Replacements) -> pa.Table:
    if not replacements:
        return rows
    generation = replacements.generations(rows["item"])
    return replacements.rename(rows).append_column(GENERATION, [generation])


def _dates_seen(batch: Batch) -> DatesSeen:
    day = batch.rows["date"].to_numpy()
    ends = [(int(day[row]), batch.where(int(row))) for row in (day.argmin(), day.argmax())]
    return DatesSeen(count_days(day), tuple(ends))


def _last_days(rows: pa.Table) -> dict[str, int]:
    last = rows.unify_dictionaries().group_by("store").aggregate([("day", "max")])
    return dict(zip(last["store"].to_pylist(), last["day_max"].to_pylist(), strict=True))


def _digest_by_day(rows: pa.Table, days: range) -> Counter[int]:
    if not len(rows):
        return Counter()
    keys = decode(rows["store"], hash_ids) * np.uint64(3) + decode(rows["item"], hash_ids)
    values = np.stack([layer.to_numpy() for layer in rows.columns[3:]])
    day = rows["day"].to_numpy().astype(np.int64) - days.start
    digests = digest(values[:, None], day, len(days), keys)[:, 0, 0]
    return Counter(dict(zip(days, digests.tolist(), strict=True)))
