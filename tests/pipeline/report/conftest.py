import pytest

from pipeline.runner import InProcessRunner
from pipeline.scoring import score
from pipeline.settings import ScoreSettings
from tests.support.decisions import REASON, make_overrides, make_stock
from tests.support.network_runs import run_on, simulated_flows
from tests.support.reports import EVENT, NODE, STORE, eventful_sales
from tests.support.retail import Shop, make_events


@pytest.fixture(scope="session")
def shop(tmp_path_factory):
    """Two scored dates and a night, in several blocks, with names that look like markup."""
    shop = Shop(tmp_path_factory.mktemp("shop"), block_size=5)
    shop.defaults["events"] = make_events((12, EVENT), (33, EVENT), (12, "__proto__", STORE))
    sales = eventful_sales()
    shop.backfill(sales, 49, 56, every=7)
    overrides = make_overrides(("i1", "s02", 71, 72, 2, REASON))
    shop.run(sales, stock=make_stock(sales), lead_time=2, overrides=overrides)
    score(ScoreSettings(sales=shop.record()["settings"]["sales"], out=shop.out), InProcessRunner())
    return shop


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    """Nine days of hourly flows in two partitions, with a surge out of one node."""
    folder = tmp_path_factory.mktemp("network")
    flows = simulated_flows(folder, nodes=3, days=9)
    flows = flows.replace(flows["origin"].min(), NODE)
    last_day = flows["time"].max().floor("D")
    is_surge = (flows["origin"] == NODE) & (flows["time"] == last_day.replace(hour=12))
    flows.loc[is_surge, "count"] *= 20
    for part in (flows[flows["time"] < last_day], flows):
        run_on(part, folder / "out")
    return folder / "out"
