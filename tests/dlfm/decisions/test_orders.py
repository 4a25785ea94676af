"""Orders against a search of every quantity, and against the best policy that there is."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from dlfm.decisions import FOREVER
from tests.support.shelves import order_for


def order(demand, supply, **terms):
    return order_for(demand, [(step, FOREVER, units) for step, units in enumerate(supply)], **terms)


def play(demand, supply, lead_time, quantity):
    """What is on the shelf as each step opens, what is lost in it, and what is left: (H, S)."""
    shelf, steps = 0, []
    for step, wanted in enumerate(demand):
        opening = shelf + supply[step] + quantity * (step == lead_time) + 0 * wanted
        shelf = np.maximum(opening - wanted, 0)
        steps.append((opening, np.maximum(wanted - opening, 0), shelf))
    return np.array(steps).swapaxes(0, 1)


def random_case(seed):
    rng = np.random.default_rng(seed)
    lead_time, review, later = rng.integers((0, 1, 0), (4, 4, 7))
    horizon, quantum = lead_time + review + later, rng.choice([1, 1, 0.25])
    rate = rng.choice([0.3, 1, 4]) * rng.gamma(3, 1 / 3, (horizon, 1)) * rng.gamma(4, 1 / 4, 40)
    supply = rng.poisson(rate.mean(axis=1) + 1) * (rng.random(horizon) < 0.4) * quantum
    terms = {
        "lead_time": lead_time,
        "review": review,
        "quantum": quantum,
        "pack": rng.choice([1, 1, 2, 6]) * quantum,
        "min_order": rng.choice([0, 0, 5]) * quantum,
    }
    allowed = [q for q in np.arange(150) * terms["pack"] if q == 0 or q >= terms["min_order"]]
    return rng, rng.poisson(rate) * quantum, supply, terms, allowed


def test_a_service_level_gets_the_least_quantity_that_meets_it():
    quantities = []
    for seed in range(150):
        rng, demand, supply, terms, allowed = random_case(seed)
        level, first = rng.choice([0.5, 0.8, 0.95, 0.99]), terms["lead_time"]
        cover = slice(first, first + terms["review"])
        for quantity in allowed:
            _, lost, left = play(demand, supply, first, quantity)
            if (is_served := lost[cover].sum(axis=0) == 0).mean() >= level:
                break
        expected = lost[cover].sum(axis=0), left[cover][-1], lost[:first].sum(axis=0)
        found = order(demand, supply, service_level=level, **terms)
        assert found.tolist() == pytest.approx(
            (
                quantity,
                1 - is_served.mean(),
                *np.mean(expected, axis=1),
                np.mean(expected[2] > 0),
                0,
            )
        ), seed
        quantities.append(quantity)
    assert 0 in quantities
    assert len(set(quantities)) > 15


def cover_cost(demand, supply, quantity, first, review, holding, shortage):
    _, lost, left = play(demand[: first + review], supply, first, quantity)
    return (holding * left[first:] + shortage * lost[first:]).sum(axis=0).mean()


def test_costs_get_the_cheapest_quantity_as_the_docs_define_it():
    cut_by_leftovers = 0
    for seed in range(120):
        rng, demand, supply, terms, allowed = random_case(seed)
        holding, shortage = rng.uniform(0.05, 0.5), 1.0
        first, review, quantum = terms["lead_time"], terms["review"], terms["quantum"]
        end, spare = first + review, allowed[1] - quantum
        rate = max(demand[first:end].mean(), demand[end:].mean()) if end < len(demand) else 0
        per_sale = shortage + (holding * spare / (2 * rate) if rate else 0)

        ceilings = {}
        for start in range(end, len(demand), review):
            steps = demand[start : start + review]
            costs = [
                cover_cost(steps, [0] * review, n * quantum, 0, review, holding, shortage)
                for n in range(int(steps.sum(axis=0).max() / quantum) + 1)
            ]
            level = np.argmin(np.round(costs, 9)) * quantum
            ceilings[start] = level + spare if level else 0

        units, cover = np.arange(150) * quantum, (first, review, holding, per_sale)
        alone = [cover_cost(demand, supply, quantity, *cover) for quantity in units]
        worth = units[np.argmin(np.round(alone, 9))]
        most = min(quantity for quantity in allowed if quantity >= worth)

        myopic, whole = [], []
        opening_anyway = play(demand, supply, first, 0)[0]
        for quantity in allowed[: allowed.index(most) + 1]:
            myopic.append(cover_cost(demand, supply, quantity, *cover))
            opening = play(demand, supply, first, quantity)[0]
            surplus, later = np.inf, 0
            for step in range(end, len(demand)):
                if step in ceilings:
                    surplus = np.minimum(surplus, np.maximum(opening[step] - ceilings[step], 0))
                ours = np.minimum(surplus, opening[step] - opening_anyway[step])
                sold = np.clip(demand[step] - (opening[step] - ours), 0, ours)
                surplus = ours - sold
                later += (holding * surplus - shortage * sold).mean()
            whole.append(myopic[-1] + later)

        best = np.argmin(np.round(whole, 9))
        found = order(demand, supply, holding_cost=holding, shortage_cost=shortage, **terms)
        assert found["quantity"] == allowed[best], seed
        cut_by_leftovers += best < np.argmin(myopic)
    assert cut_by_leftovers > 5


def long_run_cost(demand, shortage, choices, most):
    """The mean cost of a step with a lead time of 1, by relative value iteration on the shelf.

    `choices(shelf)` are the orders to choose from. Holding a unit costs 1.
    """
    units, shelves = np.arange(200), np.arange(most + 1)
    left = np.maximum(shelves[:, None] - units, 0)
    cost = (left + shortage * np.maximum(units - shelves[:, None], 0)) @ demand.pmf(units)
    to_left = np.array([np.bincount(row, demand.pmf(units), most + 1) for row in left])
    is_open = np.array([np.isin(shelves, choices(shelf)) for shelf in shelves])
    value, following = np.zeros(most + 1), np.minimum(shelves[:, None] + shelves, most)
    for _ in range(3000):
        gain = cost + np.where(is_open, to_left @ value[following], np.inf).min(axis=1) - value
        value += gain / 2  # damped, since a policy may cycle
    return gain[0]


@pytest.mark.parametrize(
    ("demand", "shortage", "pack"),
    [
        (stats.poisson(5), 4, 1),
        (stats.geom(1 / 6, loc=-1), 4, 1),
        (stats.poisson(0.3), 9, 1),
        (stats.poisson(0.1), 39, 1),
        (stats.poisson(1), 10, 12),
        (stats.poisson(0.2), 30, 6),
        (stats.poisson(0.2), 10, 6),
        (stats.poisson(3), 19, 6),
    ],
)
def test_ordering_for_years_costs_little_more_than_the_optimal_policy(demand, shortage, pack):
    rng, most = np.random.default_rng(0), 45
    evenly = demand.ppf((np.arange(4000) + 0.5) / 4000)
    paths = np.array([rng.permutation(evenly) for _ in range(13)])
    terms = {"lead_time": 1, "holding_cost": 1, "shortage_cost": shortage, "pack": pack}

    @cache
    def ours(shelf):
        return [order(paths, [shelf], **terms)["quantity"]]

    best = long_run_cost(demand, shortage, lambda _: np.arange(0, most, pack), most)
    assert best * 0.9999 <= long_run_cost(demand, shortage, ours, most) <= best * 1.02


def long_run_cost_of_two_steps(demand, shortage, most, orders=None):
    """The same with a lead time of 2, for `orders` by shelf and next arrival, or for the best."""
    units, shelves = np.arange(200), np.arange(most + 1)
    left = np.maximum(shelves[:, None] - units, 0)
    cost = (left + shortage * np.maximum(units - shelves[:, None], 0)) @ demand.pmf(units)
    to_left = np.array([np.bincount(row, demand.pmf(units), most + 1) for row in left])
    is_open = True if orders is None else orders[..., None] == shelves
    value, following = np.zeros_like(to_left), np.minimum(shelves[:, None] + shelves, most)
    for _ in range(1000):
        ahead = np.tensordot(to_left, value[following], 1)  # by shelf, next arrival and order
        gain = cost[:, None] + np.where(is_open, ahead, np.inf).min(axis=2) - value
        value += gain / 2
    return gain[0, 0]


@pytest.mark.parametrize("shortage", [5, 19])
@pytest.mark.parametrize(
    "demand", [stats.poisson(0.25), stats.geom(2 / 3, loc=-1), stats.poisson(1), stats.poisson(5)]
)
def test_so_it_does_with_an_order_on_its_way(demand, shortage):
    """A slow seller's spare unit is worth having, as no later order can replace a sold one soon."""
    rng, most = np.random.default_rng(0), 22
    evenly = demand.ppf((np.arange(2000) + 0.5) / 2000)
    paths = np.array([rng.permutation(evenly) for _ in range(13)], np.float32)
    terms = {"lead_time": 2, "holding_cost": 1, "shortage_cost": shortage}
    states = np.ndindex(most + 1, most + 1)
    ours = np.reshape(
        [order(paths, state, **terms)["quantity"] for state in states], (-1, most + 1)
    )
    best = long_run_cost_of_two_steps(demand, shortage, most)
    assert best * 0.9999 <= long_run_cost_of_two_steps(demand, shortage, most, ours) <= best * 1.02


def test_an_order_of_very_many_packs_is_still_the_cheapest():
    demand = np.random.default_rng(2).integers(0, 10**6, (1, 101))
    found = order(demand, [], lead_time=0, holding_cost=0.25, shortage_cost=1, min_order=7)
    assert found["quantity"] == np.sort(demand[0])[80]  # the quantile at 1 / 1.25


def test_less_is_ordered_for_the_last_step_of_a_season():
    demand = np.random.default_rng(1).poisson(20, (12, 2000))
    costs = {"lead_time": 0, "holding_cost": 0.1, "shortage_cost": 1}
    ending = demand * (np.arange(12) == 0)[:, None]
    assert order(demand, [], **costs)["quantity"] == stats.poisson(20).ppf(1 / 1.1)
    assert order(ending, [], **costs)["quantity"] == stats.poisson(20).ppf(1 / (1 + 12 * 0.1))


def test_decimal_packs_and_stock_add_up_as_they_do_on_paper():
    found = order(np.ones((1, 4)), [0.7], lead_time=0, service_level=0.9, pack=0.1, quantum=0.25)
    assert found.tolist() == pytest.approx((0.3, 0, 0, 0, 0, 0, 0))


def test_paths_that_end_before_the_cover_are_refused():
    with pytest.raises(ValueError, match="must reach"):
        order(np.ones((3, 4)), [], lead_time=2, review=2, service_level=0.9)
