import numpy as np
import pandas as pd

from pipeline import simulation
from pipeline.simulation import simulate_chain, simulate_trips


def test_a_chain_has_its_size_and_follows_its_seed(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation.chain, "_ROWS_AT_ONCE", 100)
    chains = [
        simulate_chain(tmp_path / str(run), 2, 5, 30, seed, horizon=7)
        for run, seed in enumerate([0, 0, 1])
    ]
    sales, again, other = (pd.read_parquet(chain.sales) for chain in chains)
    assert sales.equals(again)
    assert not sales.equals(other)
    assert len(sales.drop_duplicates(["store", "item", "date"])) == len(sales) == 2 * 5 * 30
    plan = pd.read_parquet(chains[0].plan)
    assert len(plan) == 2 * 5 * 7
    assert sales["date"].max() == chains[0].last_day < plan["date"].min()


def test_a_chain_has_the_patterns_it_claims(tmp_path):
    chain = simulate_chain(tmp_path, 2, 100, 400)
    sales = pd.read_parquet(chain.sales)
    by_weekday = sales.groupby(pd.to_datetime(sales["date"]).dt.day_of_week)["units"].mean()
    assert by_weekday[5] > 1.3 * by_weekday[1]
    by_promo = sales.groupby("promo")["units"].mean()
    assert by_promo[1] > 1.3 * by_promo[0]
    series = sales.groupby(["store", "item"])["units"]
    assert series.mean().min() < 0.2 < 10 < series.mean().max()
    assert np.median(series.var() / series.mean()) > 1.1
    closed = pd.read_parquet(chain.events).query("event == 'closed'")["date"]
    assert sales[sales["date"].isin(closed)]["units"].max() == 0


def test_trips_peak_in_the_rush_hours(tmp_path):
    trips = pd.read_parquet(simulate_trips(tmp_path / "flows.parquet", nodes=4, days=7))
    assert trips.groupby(["origin", "destination"]).ngroups == 4 * 3
    by_hour = trips.groupby(trips["time"].dt.hour)["count"].sum()
    assert min(by_hour[8], by_hour[17]) > 3 * by_hour[2]
