"""Orders and scenarios on real sales: `python benchmarks/decisions.py DATA [PART ...]`.

service    order daily on m5-long, and compare the service achieved with that promised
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
from dlfm.decisions import TERMS, choose_orders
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

    paths = []
    for night in nights:
        rows = pq.read_table(scratch / f"paths/as_of={night}", partitioning=None)
        keys = pd.MultiIndex.from_frame(rows.select(KEY).to_pandas()[:: LEAD_TIME + 1])
        samples = rows["samples"].combine_chunks().flatten().to_numpy()
        samples = samples.reshape(len(keys), LEAD_TIME + 1, -1)[keys.get_indexer(wide.index)]
        paths.append(samples.astype(np.min_scalar_type(samples.max())))

    def ours(level: float) -> tuple[float, float, float]:
        terms = np.array([(LEAD_TIME, 1, level, np.nan, np.nan, 1, 0, 1)] * len(wide), TERMS)
        risks = []

        def order(night: int, supply: np.ndarray) -> np.ndarray:
            orders = choose_orders(paths[night], supply, terms)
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
    kinds = {
        "no orders": {},
        "a service level": stock,
        "least cost": stock | {"holding_cost": 0.02, "shortage_cost": 1},
    }
    seconds: dict[str, list[float]] = {kind: [] for kind in kinds}
    for kind in [*kinds] * 7:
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
    parts = {"service": service, "overhead": overhead, "price-cut": price_cut}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder with m5, m5-long and orange-juice")
    parser.add_argument("part", nargs="*", help="all of them unless given")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.part or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](arguments.data, Path(scratch))


if __name__ == "__main__":
    main()
