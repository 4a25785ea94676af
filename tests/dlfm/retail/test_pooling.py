"""What series borrow, against the exact posterior of the hierarchy of group, item and store."""

import numpy as np
import pytest

from dlfm import retail
from dlfm.retail.item.borrowing import borrow
from dlfm.retail.item.state import read_margins, read_posterior, write_posterior
from dlfm.retail.keys import NO_KIND
from tests.support.retail_arrays import FIRST_DAY, Store, busy_units

SPEC = retail.Spec()
P, PRICE = SPEC.parameters, SPEC.extra.states.first("price")


def no_plan(horizon, n):
    price = np.full((horizon, n), np.nan, np.float32)
    return retail.Plan(price, np.zeros((0, horizon, n), np.float32), np.ones(n, bool))


def pool(spec, horizon, lent, item, store):
    """The sums for series of one group."""
    by_item, by_store = (
        np.array([lent[own == n].sum(axis=0) for n in range(own.max() + 1)])
        for own in (item, store)
    )
    of_group = retail.lend_as_items(spec, horizon, by_item).sum(axis=0)
    return retail.Pooled(by_item[item], by_store[store], np.tile(of_group, (len(lent), 1)))


def pooled_elasticities(item, measured, noise):
    """Means and variances after pooling, of series that each took one measurement on its own."""
    n, items = len(item), retail.new_items(SPEC, len(item))
    state = read_posterior(SPEC.extra, items)
    gain = P.price_variance / (P.price_variance + noise)
    state.m[PRICE] += gain * (measured - P.elasticity)
    state.C[PRICE, PRICE] *= 1 - gain
    write_posterior(SPEC.extra, items, state)
    around = retail.Surroundings(FIRST_DAY, np.zeros((2, n)), np.full((1, n), NO_KIND, np.float32))
    night = SPEC, items, no_plan(1, n), around
    borrow(*night, pool(SPEC, 1, retail.lend(*night), item, np.arange(n)))
    return [moment[PRICE] for moment in read_margins(SPEC.extra, items)]


def exact_elasticities(item, measured, noise):
    of_group, seen = 1 - P.items_differ - P.stores_differ, np.isfinite(noise)
    shares = (
        of_group + P.items_differ * (item[:, None] == item) + P.stores_differ * np.eye(len(item))
    )
    prior = P.price_variance * shares
    gain = np.linalg.solve(prior[seen][:, seen] + np.diag(noise[seen]), prior[seen]).T
    mean = P.elasticity + gain @ (measured[seen] - P.elasticity)
    return mean, (prior - gain @ prior[seen]).diagonal()


def test_an_item_in_a_hundred_stores_is_one_item_to_its_group():
    """The last two series have no sales: the first item in a new store, and a new item."""
    item = np.r_[[0] * 100, 1:6, 0, 6]
    case = item, np.where(item == 0, -2.0, -1.0), np.r_[[0.01] * 105, np.inf, np.inf]
    found = pooled_elasticities(*case)
    np.testing.assert_allclose(found, exact_elasticities(*case), rtol=1e-4)
    np.testing.assert_allclose(found[0][-2:], [-2, -1.22], atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_each_series_gets_the_posterior_of_the_whole_hierarchy(seed):
    rng = np.random.default_rng(seed)
    item = np.arange(6).repeat([1, 1, 2, 3, 8, 20])
    noise = rng.choice([0.003, 0.1, 3.0, np.inf], len(item))
    case = item, rng.normal(-1.5, 0.4, 6)[item] + rng.normal(0, 0.2, len(item)), noise
    np.testing.assert_allclose(pooled_elasticities(*case), exact_elasticities(*case), rtol=1e-4)


@pytest.mark.parametrize("is_named", [True, False], ids=["on an event", "on a date"])
def test_a_doubled_peak_of_one_item_in_twenty_stores_is_found(is_named):
    days, items, horizon, peaks = 1141, 20, 7, [48, 414, 779, 1144]  # each is 1 June
    rate = np.full((days, items), 8.0)
    rate[peaks[:-1], 0] *= 2
    events = {"fair": peaks} if is_named else None
    stores = [
        Store(busy_units(days, items, rate, seed=n), events=events).update() for n in range(20)
    ]
    store, item = np.divmod(np.arange(20 * items), items)
    factors = [one.factors(horizon) for one in stores]
    night = SPEC, np.concatenate([one.items for one in stores]), no_plan(horizon, len(item))
    around = retail.Surroundings.of([own.outset for own in factors], store, 0 * item)
    pooled = pool(SPEC, horizon, retail.lend(*night, around), item, store)
    mean = retail.forecast_items(*night, factors, store, 0 * item, pooled).mean
    np.testing.assert_allclose(mean[item == 0].mean(axis=0), [8, 8, 8, 16, 8, 8, 8], rtol=0.2)
    np.testing.assert_allclose(mean[item > 0].mean(axis=0), 8, rtol=0.06)
