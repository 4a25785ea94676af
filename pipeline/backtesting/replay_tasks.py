"""A block's part of the replay: tuning the rule, one night's orders, and the final table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm import decisions
from pipeline.backtesting import rule
from pipeline.backtesting.ledger import ACCOUNT, Ledger, Sales
from pipeline.blocks.layout import Block
from pipeline.blocks.parked import ByStore
from pipeline.blocks.spill import Spill
from pipeline.reading import ORDER_TERMS
from pipeline.retail.ingest.order_terms import weekday_of
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.block_forecast import read_forecast
from pipeline.retail.stages.orders import Orders
from pipeline.retail.stages.sources import BlockSources
from pipeline.retail.stages.stock import Stock, read_stock
from pipeline.retail.stages.store_tasks import ForecastFactors
from pipeline.retail.state.checkpoint import SavedCorrection
from pipeline.retail.state.latest import LatestBlock
from pipeline.schemas import REPLAY
from pipeline.scoring.against import Against
from pipeline.scoring.baselines import mean_of_known
from pipeline.scoring.history import History
from pipeline.storage import Folder, Receipt

OURS, RULE, THEIRS = "dlfm", "rule", "against"
_TUNING_DAYS, _FEWEST_STEPS = 84, 12


@dataclass(frozen=True)
class Shelves:
    """All the series of a block, by their numbers in it, and their rows from `stage_stock`."""

    block: Block
    stock: Spill

    @cached_property
    def ids(self) -> pd.DataFrame:
        """Each one's `store` and `item`."""
        store, item = self.block.series()
        ids = {"store": self.block.stores[store], "item": self.block.items[item]}
        return pd.DataFrame(ids, dtype=object)

    @cached_property
    def given(self) -> pd.DataFrame:
        """The terms of those that are ordered for."""
        rows = self.stock.read().to_pandas().drop_duplicates("series")
        return rows.set_index("series")[[*ORDER_TERMS]]

    @property
    def is_ordered(self) -> np.ndarray:
        """Whether each has terms."""
        return np.asarray(self.ids.index.isin(self.given.index))

    def terms(self, quantum: np.ndarray) -> np.ndarray:
        """The terms of all, as records."""
        given = self.given.reindex(self.ids.index)
        given["pack"] = given["pack"].fillna(pd.Series(quantum))
        return decisions.new_terms(len(given), **given, quantum=quantum)


@dataclass(frozen=True)
class Night:
    """What every task of one night is told."""

    spec: RunSpec
    correction: SavedCorrection | None
    safety: dict[str, float]  # by policy, of all but ours
    before: Folder  # with the last night's ledgers
    after: Folder
    first: int  # the step of the first night
    has_stock: bool  # whether the user gave the first stock


def costs_by_safety(
    shelves: Shelves, horizon: int, first: int, history: History, against: Against | None
) -> np.ndarray:
    """What the rule would have cost in the steps up to the `first` date, for each of `SAFETY`."""
    period, size, tries = history.period, len(shelves.ids), len(rule.SAFETY)
    recent, nights = rule.recent_steps(period), max(period.steps(_TUNING_DAYS), _FEWEST_STEPS)
    sales = Sales.read(history, shelves.ids, range(first + 1 - nights - recent, first + 1))
    is_weighed = (sales.demand % 1 > 0).any(axis=1)
    terms = shelves.terms(np.where(is_weighed, 2.0**-6, 1))
    theirs = against.of(shelves.ids) if against else None
    is_open = np.pad(sales.is_open, ((0, 0), (0, horizon)), constant_values=True)
    tried = np.tile(np.arange(size), tries)  # each safety stock has its own copy of every series
    ledger = Ledger.empty(len(tried))
    for t in range(recent, recent + nights):
        night, past = first - nights - recent + t, sales.known[:, t - recent : t]
        ahead, is_played = is_open[:, t : t + horizon], ~np.isnan(past).all(axis=1)
        calendar = decisions.plan_deliveries(terms, ahead, weekday_of(night + 1)).of(tried)
        expected = rule.Outlook(*(x[tried] for x in rule.outlook(past, night, horizon, theirs)))
        own, is_played = terms[tried], (is_played & shelves.is_ordered)[tried]
        safety = rule.SAFETY.repeat(size)
        orders = rule.rule_orders(expected, safety, ledger.good, own, calendar, ahead[tried])
        sold = Sales(*(x[tried, t] for x in sales))
        ledger = ledger.played(orders * is_played, calendar.arrives, own, is_played, sold)
    return np.asarray(ledger.account[:, ACCOUNT.index("cost")].reshape(tries, -1).sum(axis=1))


def play_night(
    night: Night,
    shelves: Shelves,
    sources: BlockSources,
    latest: LatestBlock,
    stores: ByStore[ForecastFactors],
    history: History,
    against: Against | None,
) -> np.ndarray:
    """Order under each policy, sell the next step, and give the block's entries (policies, ·).

    Our order comes from the same code as a real night's. A series takes part once it is forecast.
    """
    spec, size, name = night.spec, len(shelves.ids), shelves.block.name
    series, forecast = read_forecast(spec, sources, latest, stores, night.correction)
    number = series.block.numbering()[series.store, series.item]
    position = pd.Index(number).get_indexer(shelves.ids.index)
    is_played, steps = (position >= 0) & shelves.is_ordered, rule.recent_steps(spec.period)
    sales = Sales.read(history, shelves.ids, range(spec.as_of + 1 - steps, spec.as_of + 2))
    past, sold = sales.known[:, :-1], Sales(*(x[:, -1] for x in sales))
    terms, is_open = shelves.terms(forecast.quantum[position]), forecast.is_open[position]
    calendar = decisions.plan_deliveries(terms, is_open, weekday_of(spec.as_of + 1))

    before = {
        policy: Ledger.read(night.before, f"{name}-{policy}")
        if night.before.exists(f"{name}-{policy}-account.parquet")
        else Ledger.empty(size)
        for policy in (OURS, *night.safety)
    }
    is_new = is_played & (before[OURS].account[:, ACCOUNT.index("steps")] == 0)
    first = rule.first_stock(mean_of_known(past) * is_new, terms, calendar.arrives, len(spec.ahead))
    if night.has_stock and is_new.any():
        given, since = (
            read_stock(spec, series, series.models, shelves.stock),
            spec.as_of - night.first,
        )
        first = _renumbered(
            given.dated(calendar.arrives[number] + since, terms["shelf_life"][number]), number
        )
        first["arrives"] -= since
        first["expires"] -= since
        first = first[is_new[first["series"]] & (first["expires"] >= 0)]
    ledgers = {policy: ledger.stocked_with(first) for policy, ledger in before.items()}

    own_terms = shelves.given.set_axis(position[shelves.given.index]).drop(-1, errors="ignore")
    stocked, batches = ledgers[OURS].stocked[number], _renumbered(ledgers[OURS].batches, position)
    stock = Stock.of(spec, series.models, own_terms, batches, spec.as_of + 1 + stocked)
    ours, parts = Orders(spec, series, forecast, stock), forecast.in_order()
    for rows, paths in zip(parts, forecast.draw(parts), strict=True):
        ours.add(rows, paths)
    orders = {OURS: ours.chosen["quantity"][position]}
    for policy, safety in night.safety.items():
        theirs = against.of(shelves.ids) if against and policy == THEIRS else None
        expected, good = (
            rule.outlook(past, spec.as_of, len(spec.ahead), theirs),
            ledgers[policy].good,
        )
        orders[policy] = rule.rule_orders(expected, safety, good, terms, calendar, is_open)

    entries = []
    for policy, ledger in ledgers.items():
        after = ledger.played(orders[policy] * is_played, calendar.arrives, terms, is_played, sold)
        after.write(night.after, f"{name}-{policy}")
        entries.append((after.account - before[policy].account).sum(axis=0))
    return np.array(entries)


def _renumbered(batches: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    batches = batches[numbers[batches["series"]] >= 0]
    batches["series"] = numbers[batches["series"]]
    return batches


def write_replay(
    shelves: Shelves, policies: list[str], ledgers: Folder, folder: Folder
) -> tuple[Receipt, pd.DataFrame] | None:
    """Write a block's rows of `replay`, and give its accounts summed by `policy` and `store`."""
    if not ledgers.exists(f"{shelves.block.name}-{OURS}-account.parquet"):
        return None
    parts = []
    for policy in policies:
        ledger = Ledger.read(ledgers, f"{shelves.block.name}-{policy}")
        here = ledger.good[ledger.good["arrives"] < 0]
        left = np.bincount(here["series"], here["units"], len(shelves.ids))
        own = shelves.ids.join(pd.DataFrame(ledger.account, columns=[*ACCOUNT]))
        parts.append(own.assign(policy=policy, left=left).query("steps > 0"))
    rows = pd.concat(parts)
    rows = rows.assign(sold=rows["demand"] - rows["lost"], mean_stock=rows["held"] / rows["steps"])
    table = REPLAY.build(**{one.name: pa.array(rows[one.name], one.type) for one in REPLAY.columns})
    file = folder.write_table(f"part-{shelves.block.name}.parquet", table)
    return file, rows.groupby(["policy", "store"])[[*ACCOUNT]].sum()
