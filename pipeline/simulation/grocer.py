"""The demo's grocer: a simulated chain whose items have names, and a few of them a story."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from pipeline.simulation.chain import Chain, simulate_chain
from pipeline.simulation.files import write_columns
from pipeline.storage import Folder

STORES, ITEMS, DAYS = 4, 60, 900  # a season is trusted once it has come twice
SEASONAL, PROMOTED, WEIGHED, OVERRIDDEN = "ice-cream", "cola", "cheddar-kg", "burger-buns"

_NAMES = {  # best sellers first
    "bakery": f"""white-loaf {OVERRIDDEN} baguette croissants bagels tortillas muffins sourdough
        rye-bread pita donuts crumpets brioche scones apple-pie""",
    "dairy": f"""{SEASONAL} {WEIGHED} whole-milk eggs butter yogurt cream mozzarella oat-milk
        cream-cheese sour-cream feta kefir custard ricotta""",
    "drinks": f"""{PROMOTED} still-water orange-juice lager coffee lemonade black-tea red-wine
        apple-juice tonic cider green-tea cocoa ginger-ale espresso""",
    "household": """toilet-paper dish-soap paper-towels trash-bags detergent foil sponges batteries
        tissues bleach candles light-bulbs matches shoe-polish mop""",
}
_KEY = ["store", "item"]
_PEAK_DAY, _PEAK_WIDTH, _OFF_SEASON = 197, 28.0, 0.15  # of the year; days; a share of the peak
_PIECE = (25.0, 0.014)  # the gamma shape and scale of a piece of cheese, of 0.35 kg
_PROMOTION, _PROMOTION_PRICE = (8, 14), 0.7  # days ahead, and the share of the usual price


@dataclass(frozen=True)
class Grocer(Chain):
    """Where the grocer's tables are. Its `items` also have a `pack`."""

    stock: str
    overrides: str


def simulate_grocer(folder: str) -> Grocer:
    """Write the grocer's seven tables as Parquet files into a folder or URL."""
    chain, rng = simulate_chain(folder, STORES, ITEMS, DAYS), np.random.default_rng(0)
    grocer = Grocer(
        **vars(chain), stock=f"{folder}/stock.parquet", overrides=f"{folder}/overrides.parquet"
    )
    sales, plan, items = (
        Folder(folder).read_table(f"{name}.parquet").to_pandas()
        for name in ("sales", "plan", "items")
    )
    names = _name_items(items, sales)
    sales, plan, items = (
        rows.assign(item=rows["item"].map(names)) for rows in (sales, plan, items)
    )

    def ahead(days: int) -> object:
        return chain.last_day + timedelta(days)

    sales["units"] = _with_season_and_weights(sales, rng)
    stock = _count_stock(sales[sales["date"] > ahead(-14)], rng)
    # What the alerts should find: an empty shelf that nobody reported, and a bulk order.
    is_empty = sales.eval("store == 'S1' and item == 'dish-soap'") & (sales["date"] > ahead(-5))
    is_bulk = sales.eval("store == 'S2' and item == 'lager'") & (sales["date"] == ahead(-2))
    sales["units"] = np.select([is_empty, is_bulk], [0, 96], sales["units"])
    _plan_stories(plan, plan["date"].between(*map(ahead, _PROMOTION)))
    items["pack"] = np.select([items["item"] == WEIGHED, items["dept"] == "drinks"], [0.5, 6], 1)
    fair = {"item": OVERRIDDEN, "store": "S1", "from": ahead(6), "to": ahead(7), "factor": 2.0}
    overrides = pd.DataFrame([fair | {"reason": "Street fair"}])

    tables = {"sales": sales, "plan": plan, "items": items, "stock": stock, "overrides": overrides}
    for name, rows in tables.items():
        write_columns(getattr(grocer, name), **dict(rows.items()))
    return grocer


def _name_items(items: pd.DataFrame, sales: pd.DataFrame) -> dict[str, str]:
    sold = items["item"].map(sales.groupby("item")["units"].sum())
    by_dept = items.loc[sold.sort_values(ascending=False).index].groupby("dept")["item"]
    return {
        item: name
        for dept, own in by_dept
        for item, name in zip(own, _NAMES[dept].split(), strict=True)
    }


def _with_season_and_weights(sales: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """The units, with a summer season for one item, and another's pieces as weights."""
    units, day = sales["units"].to_numpy(), pd.to_datetime(sales["date"]).dt.day_of_year
    summer = _OFF_SEASON + (1 - _OFF_SEASON) * np.exp(-(((day - _PEAK_DAY) / _PEAK_WIDTH) ** 2))
    seasonal, weights = rng.binomial(3 * units, summer), rng.gamma(_PIECE[0] * units, _PIECE[1])
    is_item = [sales["item"] == item for item in (SEASONAL, WEIGHED)]
    return np.select(is_item, [seasonal, weights.round(3)], units)


def _count_stock(recent: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Each shelf holds what sells in two to six days."""
    stock = recent.groupby(_KEY, as_index=False)["units"].mean()
    units = stock["units"] * rng.uniform(2, 6, len(stock))
    return stock.assign(units=np.ceil(units).mask(stock["item"] == WEIGHED, units.round(1)))


def _plan_stories(plan: pd.DataFrame, is_during: pd.Series) -> None:
    """Give one item a single promotion ahead, and the others with a story none to blur it."""
    own = plan["item"].isin([SEASONAL, PROMOTED, WEIGHED, OVERRIDDEN])
    is_promoted = (is_during & (plan["item"] == PROMOTED))[own]
    usual = plan[own].groupby(_KEY)["price"].transform("max")
    plan.loc[own, "price"] = usual.mask(is_promoted, (usual * _PROMOTION_PRICE).round(2))
    plan.loc[own, "promo"] = is_promoted.astype(np.int8)
