"""Orders of goods that expire: against a shelf played unit by unit, and the optimal policy."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse, stats

from dlfm.decisions import EVERY_DAY, FOREVER, new_terms, plan_deliveries
from tests.support.shelves import order_for, play_units

MON_THU = 0b0001001


def test_a_service_level_gets_the_least_that_serves_and_says_what_it_wastes():
    wasteful = capped = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        lead, review, life = rng.integers((0, 1, 1), (3, 4, 5))
        demand = rng.poisson(rng.choice([0.5, 3]) * rng.gamma(4, 1 / 4, 20), (8, 20))
        batches = [(a, a + rng.choice([0, 1, 3, FOREVER]), rng.poisson(3)) for a in (0, 0, 1, 3)]
        pack, least, most = rng.choice([1, 4]), rng.choice([0, 2]), rng.choice([12, 1000])
        end = lead + min(review, life)

        def played(quantity, lead=lead, life=life, batches=batches, demand=demand):
            ordered = [*batches, (lead, lead + life - 1, quantity)]
            return [play_units(path, ordered) for path in demand.T]

        quantity = 0
        while (
            sum(
                not lost[lead:end].any() and len(closing[end - 1]) >= least
                for lost, closing, _ in played(quantity)
            )
            < 16
        ):
            quantity += pack

        def openings(quantity, demand=demand, steps=slice(lead, end)):
            paths = zip(demand.T, played(quantity), strict=True)
            return np.array(
                [
                    (path - lost + np.array([*map(len, left)]))[steps]
                    for path, (lost, left, _) in paths
                ]
            )

        served, until = quantity, lead + review
        while (openings(quantity) > np.maximum(most, openings(0))).any():
            quantity -= pack
        capped += quantity < served
        lost, closing, wasted = zip(*played(quantity), strict=True)
        before, during = np.array(lost)[:, :lead].sum(1), np.array(lost)[:, lead:until].sum(1)
        left = [sum(expires >= until for expires in own[until - 1]) for own in closing]
        expected = during > 0, during, left, before, before > 0, np.array(wasted)[:, -1]

        terms = {"lead_time": lead, "review": review, "shelf_life": life, "pack": pack}
        limits = {"min_stock": least, "max_stock": most, "service_level": 0.8}
        found = order_for(demand, batches, **terms, **limits)
        assert found.tolist() == pytest.approx((quantity, *np.mean(expected, axis=1))), seed
        wasteful += found["expected_waste"] > 0
    assert wasteful > 15
    assert capped > 3


def cost_over_optimum(demand, life, lead, days, pack, holding, waste, shortage):
    """The long-run cost of our orders over the least, by relative value iteration.

    A state is the weekday and the units of each age, from the oldest to those on their way.
    """
    rng, most = np.random.default_rng(0), int(demand.ppf(0.995))
    chances = np.append(demand.pmf(np.arange(most)), demand.sf(most - 1))
    evenly = np.minimum(demand.ppf((np.arange(1000) + 0.5) / 1000), most)
    paths = np.array([rng.permutation(evenly) for _ in range(16)], np.float32)
    week, ages = 1 if days == EVERY_DAY else 7, life + lead - 1
    largest = most if week == 1 else demand.mean() * life + most
    orders = np.arange(0, largest + pack, pack).astype(int)
    terms = {"shelf_life": life, "lead_time": lead, "delivery_days": days, "pack": pack}
    terms |= {"holding_cost": holding, "waste_cost": waste, "shortage_cost": shortage}

    @cache
    def sell(shelf):
        outcomes, cost = {}, 0
        for wanted, chance in enumerate(chances):
            left = np.diff(np.maximum(np.cumsum((0, *shelf)) - wanted, 0))
            lost = max(wanted - sum(shelf), 0)
            cost += chance * (holding * left.sum() + waste * left[0] + shortage * lost)
            kept = tuple(left[1:].tolist())
            outcomes[kept] = outcomes.get(kept, 0) + chance
        return cost, outcomes

    def ours(day, stock):
        batches = [(max(age + 1 - life, 0), age, units) for age, units in enumerate(stock)]
        return [int(order_for(paths, batches, day, **terms)["quantity"])]

    def long_run(choices):
        states = [(0, (0,) * ages)]
        number, moves, costs, firsts = {states[0]: 0}, [], [], []
        for day, stock in states:
            firsts.append(len(costs))
            for quantity in choices(day, stock):
                cost, outcomes = sell((*stock, quantity)[:life])
                for kept, chance in outcomes.items():
                    state = (day + 1) % week, kept + (*stock, quantity)[life:]
                    if number.setdefault(state, len(states)) == len(states):
                        states.append(state)
                    moves.append((chance, len(costs), number[state]))
                costs.append(cost)
        chance, *cells = zip(*moves, strict=True)
        step = sparse.csr_array((chance, cells), (len(costs), len(states)))
        value, costs = np.zeros(len(states)), np.array(costs)
        for _ in range(600):
            gain = np.minimum.reduceat(costs + step @ value, firsts) - value
            value += gain / 2  # damped, since a policy may cycle
        return gain[0]

    allowed = orders.tolist()
    return long_run(ours) / long_run(
        lambda day, _: allowed if days >> (day + lead) % 7 & 1 else [0]
    )


POISSON, LUMPY, SLOW = stats.poisson(2), stats.nbinom(2, 4 / 7), stats.poisson(0.5)


@pytest.mark.parametrize("lead", [0, 1, 2])
@pytest.mark.parametrize("life", [1, 2, 3])
@pytest.mark.parametrize(
    ("demand", "days", "pack", "costs"),
    [
        (POISSON, EVERY_DAY, 1, (0, 1, 3)),
        (SLOW, EVERY_DAY, 1, (0.1, 1, 5)),
        (LUMPY, EVERY_DAY, 4, (0.1, 2, 4)),
        (POISSON, MON_THU, 2, (0.1, 1, 3)),
        (stats.poisson(1), EVERY_DAY, 3, (0, 1, 2)),
        (SLOW, EVERY_DAY, 2, (0.05, 1, 3)),
    ],
)
def test_ordering_for_years_costs_little_more_than_the_optimum(
    demand, life, lead, days, pack, costs
):
    assert 0.9999 <= cost_over_optimum(demand, life, lead, days, pack, *costs) <= 1.02


def test_a_case_of_tarts_that_would_mostly_expire_is_not_ordered():
    demand = np.random.default_rng(0).poisson(1.5, (14, 1000))
    terms = {"lead_time": 1, "shelf_life": 2, "pack": 24}
    assert order_for(demand, [], waste_cost=1, shortage_cost=2, **terms)["quantity"] == 0
    served = order_for(demand, [], service_level=0.95, **terms)
    assert served["expected_waste"] == pytest.approx(24 - 3, abs=0.2)


def test_waste_beyond_the_horizon_is_counted_too():
    demand = np.random.default_rng(0).poisson(0.5, (14, 1000))
    terms = {"lead_time": 0, "shelf_life": 30, "pack": 48}
    served = order_for(demand, [], service_level=0.95, **terms)
    assert served["expected_waste"] == pytest.approx(48 - 15, abs=1)
    costs = {"holding_cost": 0.001, "shortage_cost": 1}
    assert order_for(demand, [], **costs, **terms)["quantity"] == 48
    assert order_for(demand, [], waste_cost=1, **costs, **terms)["quantity"] == 0


def test_a_long_life_changes_little_for_a_slow_seller_or_beside_stock_that_expires():
    rng, costs = np.random.default_rng(0), {"holding_cost": 0.005, "shortage_cost": 2}
    terms = {"lead_time": 1, "review": 7, **costs}
    for rate, old in {0.05: [], 1: [(0, 1, 60)]}.items():
        demand = rng.poisson(rate, (28, 1000))
        found = order_for(demand, old, **terms, shelf_life=365, waste_cost=5)
        assert found["quantity"] == order_for(demand, old, **terms)["quantity"] > 0
        assert found["expected_waste"] < 0.01


def test_deliveries_come_on_the_first_day_that_suits_supplier_and_store():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        lead, review, days, weekday = rng.integers((0, 1, 1, 0), (4, 4, 128, 7))
        is_open = np.append(rng.random(10) < 0.8, [True] * 20)
        suits = [t for t in range(30) if is_open[t] and days >> (weekday + t) % 7 & 1]
        first = [min(t for t in suits if t >= earliest) for earliest in range(lead, 14, review)]
        terms = new_terms(1, lead_time=lead, review=review, delivery_days=days)
        arrives, until, later = plan_deliveries(terms, is_open[None, :10], weekday)
        assert [*arrives, *until] == first[:2]
        assert {*np.flatnonzero(later)} == {t for t in first[1:] if t < 10}
