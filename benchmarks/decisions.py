"""Orders and scenarios on real sales: `python -m benchmarks.decisions DATA [PART ...]`.

service    order daily on m5-long, and compare the service achieved with that promised
fresh      order goods that expire on french-bakery and vegetables, against a tuned rule
overhead   the CPU time of one M5 night, with and without orders
price-cut  a scenario's lift from a 30% cut on orange-juice, beside that of the cuts in its history
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import pipeline
from dlfm.decisions import FOREVER, choose_orders, new_terms, plan_deliveries
from pipeline.backtesting import rule
from pipeline.backtesting.intervals import ratio
from pipeline.backtesting.ledger import ACCOUNT, Ledger, Sales
from pipeline.retail import backfill, run
from pipeline.runner import InProcessRunner
from pipeline.settings import BackfillSettings, RunSettings

KEY = ["store", "item"]
LEAD_TIME, WARM_UP, DAYS = 3, 14, 84
LEVELS = (0.8, 0.95, 0.99)
WINDOWS = (14, 28, 56, 112)  # of the normal rule, which is given the best of them

Policy = Callable[[int, np.ndarray], np.ndarray]  # a night and its supply (n, 4) -> orders (n,)


def m5_tables(data: Path) -> dict[str, Path]:
    return {name: data / f"m5/{name}.parquet" for name in ("items", "stores", "events")}


def play(policy: Policy, demand: np.ndarray) -> tuple[float, float]:
    """The share of days with no lost sale, and the mean stock at a day's end, after the warm-up."""
    supply, served, left = np.zeros((len(demand), LEAD_TIME + 1)), [], []
    for night, wanted in enumerate(demand.T):
        supply[:, LEAD_TIME] = policy(night, supply)
        served.append(supply[:, 0] >= wanted)
        left.append(np.maximum(supply[:, 0] - wanted, 0))
        supply = np.column_stack([left[-1] + supply[:, 1], supply[:, 2:], np.zeros(len(demand))])
    return np.mean(served[WARM_UP:]), np.mean(left[WARM_UP:])


def normal_rule(units: np.ndarray, window: int, achieved: float) -> float:
    """The stock of ordering up to 4 μ + z σ √4, with z chosen in hindsight for this level."""
    first = units.shape[1] - WARM_UP - DAYS
    recent = [units[:, day - window : day] for day in range(first, units.shape[1])]
    mean, sd = (np.array([f(days, axis=1) for days in recent]) for f in (np.mean, np.std))

    def outcome(z: float) -> tuple[float, float]:
        target = (LEAD_TIME + 1) * mean + z * sd * np.sqrt(LEAD_TIME + 1)
        return play(
            lambda t, s: np.maximum(np.rint(target[t]) - s.sum(axis=1), 0), units[:, first:]
        )

    levels, stock = np.array([outcome(z) for z in np.arange(-1, 8, 0.1)]).T
    return np.interp(achieved, levels, stock, np.nan, np.nan)


def read_paths(out: Path, night: Any, keys: pd.MultiIndex) -> tuple[np.ndarray, np.ndarray]:
    """One night's paths (n, H, S) of some series, and their quanta."""
    rows = pq.read_table(out / f"paths/as_of={night}", partitioning=None)
    horizon = len(rows["date"].unique())
    at = pd.MultiIndex.from_frame(rows.select(KEY).to_pandas()[::horizon]).get_indexer(keys)
    samples = rows["samples"].combine_chunks().flatten().to_numpy()
    samples, scale = (
        samples.reshape(len(rows) // horizon, horizon, -1)[at],
        rows["scale"].to_numpy(),
    )
    return samples.astype(np.min_scalar_type(samples.max())), scale[::horizon][at]


def service(data: Path, scratch: Path) -> None:
    """One backfill gives each night's paths, and every level orders from them as a run would."""
    file = data / "m5-long/sales.parquet"
    wide = pd.read_parquet(file).pivot(index=KEY, columns="date", values="units").fillna(0)
    nights = wide.columns[-WARM_UP - DAYS - 1 : -1]
    wide = wide[wide.loc[:, : nights[0]].iloc[:, -364:].mean(axis=1) >= 1]
    dates = {"from_date": nights[0], "to_date": nights[-1], "horizon": LEAD_TIME + 1}
    tables = {"sales": file, "plan": file, **m5_tables(data)}
    settings = BackfillSettings(out=scratch, group="dept", save_paths=True, **tables, **dates)
    backfill(settings, InProcessRunner())

    paths = [read_paths(scratch, night, wide.index)[0] for night in nights]

    def ours(level: float) -> tuple[float, float, float]:
        terms, risks = new_terms(len(wide), lead_time=LEAD_TIME, service_level=level), []
        calendar = plan_deliveries(terms, np.ones((len(wide), LEAD_TIME + 1), bool))

        def order(night: int, supply: np.ndarray) -> np.ndarray:
            series, step = np.nonzero(supply[:, :LEAD_TIME])
            batches = rule.new_batches(
                series, step, np.full(len(step), FOREVER), supply[series, step]
            )
            orders = choose_orders(paths[night], batches, terms, calendar)
            risks.append(orders["p_stockout"].mean())
            return orders["quantity"]

        achieved, stock = play(order, wide.to_numpy()[:, -len(nights) :])
        return 1 - np.mean(risks[WARM_UP - LEAD_TIME : -LEAD_TIME]), achieved, stock

    print(f"{len(wide)} series that sold at least one a day, over {DAYS} days")
    for level in LEVELS:
        promised, achieved, stock = ours(level)
        rival = np.nanmin([normal_rule(wide.to_numpy(), days, achieved) for days in WINDOWS])
        print(
            f"asked {level:.0%}: promised {promised:.1%}, achieved {achieved:.1%}; stock "
            f"{stock:.2f} a series, the normal rule's {rival:.2f}, ratio {stock / rival:.2f}"
        )


def fresh(data: Path, scratch: Path) -> None:
    """Daily orders with a lead time of 1, for the series that had sold before the first night.

    The rule gets in hindsight its best average, of some days or like weekdays, and the safety stock
    that gives it the same fill rate. Intervals leave out a fortnight at a time.
    """
    for name, life, more in (("french-bakery", 1, {"country": "FR"}), ("vegetables", 3, {})):
        file, out = data / name / "sales.parquet", scratch / name
        wide = pd.read_parquet(file).pivot(index=KEY, columns="date", values="units")
        days = pd.date_range(wide.columns[0], wide.columns[-1]).date
        wide, nights = wide.reindex(columns=days).fillna(0).clip(lower=0), days[-183:-1]
        wide = wide[wide.loc[:, : nights[0]].any(axis=1)]
        dates = {"from_date": nights[0], "to_date": nights[-1], "horizon": 2 * life + 2}
        settings = BackfillSettings(sales=file, out=out, save_paths=True, **dates, **more)
        backfill(settings, InProcessRunner())
        print(f"{name}: {len(wide)} series, a life of {life}, {len(nights) - WARM_UP} days")
        compare_fresh(
            wide.to_numpy(), [read_paths(out, night, wide.index) for night in nights], life
        )


def compare_fresh(units: np.ndarray, paths: list[tuple[np.ndarray, np.ndarray]], life: int) -> None:
    size, first, horizon = len(units), units.shape[1] - len(paths), paths[0][0].shape[1]
    is_open, everyone = np.ones((size, horizon), bool), np.ones(size, bool)
    known = np.where(units.any(axis=0), units, np.nan)

    def played(policy: Callable[..., np.ndarray], **aim: float) -> dict[str, np.ndarray]:
        """The entries (nights, n) of the account, by name."""
        ledger, entries = Ledger.empty(size), []
        for night, (_, quantum) in enumerate(paths):
            terms = new_terms(
                size, lead_time=1, shelf_life=life, quantum=quantum, pack=quantum, **aim
            )
            calendar, sold = plan_deliveries(terms, is_open), units[:, first + night]
            orders = policy(night, ledger.good, terms, calendar)
            after = ledger.played(
                orders, calendar.arrives, terms, everyone, Sales(sold, sold, sold)
            )
            ledger, entries = after, [*entries, after.account - ledger.account]
        return dict(zip(ACCOUNT, np.moveaxis(np.array(entries), 2, 0), strict=True))

    def by_rule(days: int, by_weekday: bool, safety: float) -> dict[str, np.ndarray]:
        def policy(night: int, *shelf: Any) -> np.ndarray:
            past = known[:, first + night - days : first + night]
            expected = rule.outlook(past, 0, horizon, None)
            if by_weekday:
                weeks = past.reshape(size, -1, 7).swapaxes(1, 2)
                means = rule.mean_of_known(weeks)
                error = rule.mean_of_known(((weeks - means[..., None]) ** 2).reshape(size, -1))
                expected = rule.Outlook(means[:, np.arange(horizon) % 7], np.sqrt(error))
            return rule.rule_orders(expected, safety, *shelf, is_open)

        return played(policy)

    def fortnights(account: dict[str, np.ndarray], name: str) -> np.ndarray:
        return account[name][WARM_UP:].sum(axis=1).reshape(-1, 14).sum(axis=1)

    averages = [(7, False), (14, False), (28, False), (28, True), (56, True)]
    curves = [[by_rule(*average, z) for z in np.arange(6, -1.1, -0.25)] for average in averages]
    aims = [{"service_level": level} for level in LEVELS[:2]]
    for aim in [*aims, *({"waste_cost": 1, "shortage_cost": cost} for cost in (1, 3))]:
        promises = []

        def ours(night: int, *shelf: Any, promises: list[np.ndarray] = promises) -> np.ndarray:
            samples, quantum = paths[night]
            promises.append(choose_orders(samples * quantum[:, None, None], *shelf))
            return promises[-1]["quantity"]

        account, promised = played(ours, **aim), np.array(promises)
        lost, rivals = fortnights(account, "lost").sum(), []
        for curve in curves:
            losses = [fortnights(own, "lost").sum() for own in curve]
            wastes = np.array([fortnights(own, "wasted") for own in curve]).T
            rivals += [[np.interp(lost, losses, own) for own in wastes]] * bool(losses[0] <= lost)
        waste = ratio(fortnights(account, "wasted"), np.array(min(rivals, key=sum)))
        is_active = promised["quantity"][WARM_UP - 1 : -1] + account["held"][WARM_UP - 1 : -1] > 0
        risk, ran_out = promised["p_stockout"][WARM_UP - 1 : -1], account["lost"][WARM_UP:] > 1e-9
        orders, wasted = promised[WARM_UP - life : -life], account["wasted"][WARM_UP:].sum()
        print(
            f"  {aim}: fill rate {1 - lost / fortnights(account, 'demand').sum():.1%}, waste over "
            f"the rule's {waste.value:.2f} ({waste.low:.2f} to {waste.high:.2f}); service promised "
            f"{1 - risk[is_active].mean():.1%}, got {1 - ran_out[is_active].mean():.1%}; waste "
            f"expected {orders['expected_waste'].sum() / orders['quantity'].sum():.1%} of the "
            f"orders, real {wasted / orders['quantity'].sum():.1%}"
        )


def overhead(data: Path, scratch: Path) -> None:
    """The same night again and again, in turns; the median of the turns' ratios counts."""
    sales = pd.read_parquet(data / "m5/sales.parquet")
    dates = np.sort(sales["date"].unique())
    recent = sales[sales["date"] >= dates[-28]].groupby(KEY, observed=True)["units"].mean()
    shelf = (3 * recent).round().reset_index()
    due = recent.round().reset_index().assign(arrives=dates[-1] + pd.Timedelta(days=2))
    pd.concat([shelf, due]).to_parquet(scratch / "stock.parquet")
    sales[sales["date"] == dates[-1]].to_parquet(scratch / "night.parquet")
    common = {"out": scratch / "out", "group": "dept", "plan": data / "m5/plan.parquet"}
    common |= m5_tables(data)
    run(RunSettings(sales=data / "m5/sales.parquet", **common), InProcessRunner())

    stock = {"stock": scratch / "stock.parquet", "lead_time": LEAD_TIME}
    expires, counted = (dates[-1] + pd.Timedelta(days=days) for days in (3, -1))
    real = shelf.assign(expires=expires, counted=counted, on_order=1, reserved=shelf["units"] // 9)
    pd.concat([real, due]).assign(pack=2).to_parquet(scratch / "real.parquet")
    costs = {"holding_cost": 0.02, "shortage_cost": 1}
    weekday = pd.Timestamp(dates[-1] + pd.Timedelta(days=1 + LEAD_TIME))  # so that all are due
    days = " ".join(f"{weekday + pd.Timedelta(days=later):%a}" for later in (0, 3))
    every_term = stock | {"stock": scratch / "real.parquet", "delivery_days": days}
    every_term |= {"shelf_life": 7, "waste_cost": 1, "min_stock": 1, "max_stock": 500}
    kinds = {
        "no orders": {},
        "a service level": stock,
        "least cost": stock | costs,
        "all terms, a service level": every_term,
        "all terms, least cost": every_term | costs,
    }
    seconds: dict[str, list[float]] = {kind: [] for kind in kinds}
    for kind in [*kinds] * 5:
        started = time.process_time()
        run(
            RunSettings(sales=scratch / "night.parquet", **common, **kinds[kind]), InProcessRunner()
        )
        seconds[kind].append(time.process_time() - started)
    for kind, taken in seconds.items():
        low, added, high = np.quantile(np.divide(taken, seconds["no orders"]) - 1, [0, 0.5, 1])
        print(f"{kind}: {np.median(taken):.1f} s of CPU, {added:+.0%} ({low:+.0%} to {high:+.0%})")


def price_cut(data: Path, scratch: Path) -> None:
    """A series' regular price is the upper quartile of its last 13 weeks'.

    A cut in the history is a week 25% to 35% below that, and is set against the mean of those of
    the 13 weeks that were within 5% of it. The scenario has the adverts that such cuts had, and
    cuts one brand at a time, since a brand sells less when its rivals are cheap too.
    """
    file, adverts = data / "orange-juice/sales.parquet", ["deal", "feature"]
    sales = pd.read_parquet(file).sort_values([*KEY, "date"])

    def last_weeks(values: pd.Series) -> Any:
        return values.groupby([sales["store"], sales["item"]]).rolling(13, min_periods=3)

    sales["regular"] = last_weeks(sales["price"]).quantile(0.75).to_numpy()
    depth = 1 - sales["price"] / sales["regular"]
    sales["usual"] = last_weeks(sales["units"].where(abs(depth) < 0.05)).mean().to_numpy()
    cuts = sales[depth.between(0.25, 0.35) & sales["usual"].notna()].groupby("item")
    lifts = pd.DataFrame({"weeks with cuts": cuts["date"].nunique()})
    lifts["history"] = cuts["units"].sum() / cuts["usual"].sum()

    plan = sales.groupby(KEY)["regular"].last().rename("price").reset_index()
    plan["date"] = sales["date"].max() + pd.Timedelta(days=7)
    cut = plan.assign(price=0.7 * plan["price"]).join(cuts[adverts].mean(), on="item").fillna(0)
    for name, covariates in {"scenario": adverts, "price as the only regressor": []}.items():
        out, regular = scratch / name, plan.assign(**dict.fromkeys(adverts, 0))
        before = pipeline.forecast(file, plan=regular, covariate=covariates, horizon=1, out=out)
        for item, own in cut.groupby("item"):
            old, new = (
                tables["forecasts"].groupby("item")["mean"].sum()[str(item)]
                for tables in (before, pipeline.scenario(out, own))
            )
            lifts.loc[item, name] = new / old
    print(lifts.sort_index(key=lambda items: items.astype(int)).round(2).to_string())
    print("geometric mean:", np.exp(np.log(lifts.iloc[:, 1:]).mean()).round(2).to_dict())


def main() -> None:
    parts = {"service": service, "fresh": fresh, "overhead": overhead, "price-cut": price_cut}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("part", nargs="*", help="all of them unless given")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.part or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](arguments.data, Path(scratch))


if __name__ == "__main__":
    main()
