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
from pipeline.errors import InputError
from pipeline.reading import PLAN, SALES, Batch, Kind, Piece, ReadOptions, find_pieces, read_piece
from pipeline.retail.ingest import attribute_values
from pipeline.retail.ingest.dates import DatesSeen
from pipeline.runner import Runner
from pipeline.settings import InputSettings
from pipeline.storage import Folder

UNITS, PRICE, COVARIATES = 0, 1, slice(2, None)  # the layers of sales and of a plan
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

    def __add__(self, other: "SalesScan") -> "SalesScan":
        return SalesScan(
            self.used + other.used,
            self.dates + other.dates,
            attribute_values.combine(self.attribute_values, other.attribute_values),
            self.columns | other.columns,
            self.assumed + other.assumed,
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
        )


@dataclass(frozen=True)
class PlanScan:
    """The same for the plan, whose rows are either for one store or for every store."""

    by_store: Inventory = field(default_factory=Inventory)
    everywhere: Inventory = field(default_factory=Inventory)
    digests: Counter[int] = field(default_factory=Counter)  # of each day's rows, modulo 2⁶⁴
    assumed: Counter[str] = field(default_factory=Counter)
    ends: dict[str, int] = field(default_factory=dict)  # the last day, by store or EVERY_STORE

    def __add__(self, other: "PlanScan") -> "PlanScan":
        return PlanScan(
            self.by_store + other.by_store,
            self.everywhere + other.everywhere,
            self.digests + other.digests,
            self.assumed + other.assumed,
            self.ends | {s: max(day, self.ends.get(s, day)) for s, day in other.ends.items()},
        )


def read_options(settings: InputSettings) -> ReadOptions:
    """What the reader needs of the settings."""
    return ReadOptions(
        **settings.for_reader(), covariates=settings.covariates, attributes=settings.attributes
    )


def scan_sales(settings: InputSettings, runner: Runner, folder: Folder, days: range) -> SalesScan:
    """Stage the sales for a range of day numbers. The dates of all rows are noted."""
    pieces = find_pieces(settings.sales, SALES, read_options(settings))
    return _scan(runner, _scan_sales_piece, pieces, folder, days)


def scan_plan(settings: InputSettings, runner: Runner, folder: Folder, days: range) -> PlanScan:
    """Stage the plan for a range of day numbers."""
    if settings.plan is None:
        return PlanScan()
    pieces = find_pieces(settings.plan, PLAN, read_options(settings))
    return _scan(runner, _scan_plan_piece, pieces, folder, days)


def _scan(
    runner: Runner, task: Callable[..., Scan], pieces: list[Piece], folder: Folder, days: object
) -> Scan:
    for name, kind in pieces[0].options.covariate_kinds.items():
        if kind is Kind.CATEGORY:
            raise InputError(
                f"The covariate `{name}` holds text in the {pieces[0].table.name}, and the model "
                "takes only numbers. Give each of its values a column of 0 and 1."
            )
    scans = (runner.submit(task, piece, folder, str(n), days) for n, piece in enumerate(pieces))
    return runner.gather([runner.reduce(operator.add, scans)])[0]


def _scan_sales_piece(piece: Piece, folder: Folder, name: str, days: range) -> SalesScan:
    scan = SalesScan(columns=piece.columns)
    for number, batch in enumerate(read_piece(piece)):
        rows, dates = batch.rows, _dates_seen(batch)
        if dates.rows.index[0] < days.start or dates.rows.index[-1] >= days.stop:
            day = rows["date"].to_numpy()
            rows = rows.filter((days.start <= day) & (day < days.stop))
        # A price of 0 says that the row has none; NaN says that the whole file has none.
        no_price = 0.0 if "price" in piece.format.columns else np.nan
        staged = _layers(rows, rows["units"].to_numpy(), no_price, piece.options)
        scan += SalesScan(
            stage_rows(staged, piece.file, folder, f"{name}-{number}"),
            dates,
            attribute_values.find(rows, piece.options.attributes),
            assumed=batch.notes,
        )
    return scan


def _scan_plan_piece(piece: Piece, folder: Folder, name: str, days: range) -> PlanScan:
    scan = PlanScan()
    for number, batch in enumerate(read_piece(piece)):
        day = batch.rows["date"].to_numpy()
        rows = batch.rows.filter((days.start <= day) & (day < days.stop))
        rows = _layers(rows, np.zeros(len(rows)), np.nan, piece.options)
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
        )
    return scan


def _layers(rows: pa.Table, units: np.ndarray, no_price: float, options: ReadOptions) -> pa.Table:
    price = np.full(len(rows), no_price, np.float32)
    if "price" in rows.column_names:
        given = rows["price"].to_numpy()
        np.copyto(price, given, "same_kind", where=given > 0)
    layers = [units, price, *(rows[name].to_numpy() for name in options.covariates)]
    columns = {str(i): layer.astype(np.float32, copy=False) for i, layer in enumerate(layers)}
    return pa.table({"store": rows["store"], "item": rows["item"], "day": rows["date"], **columns})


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
