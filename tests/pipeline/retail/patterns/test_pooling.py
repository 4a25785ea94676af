"""What a series takes from other items and stores."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from tests.support.patterns import WEEKS, Chain


@pytest.mark.parametrize(
    ("steps", "step", "others", "rate", "lift"),
    [(250, {}, 8, 25, 2), (500, {}, 50, 2, 4), (90, WEEKS, 15, 40, 2.5), (250, {}, 15, 10, 1)],
)
def test_a_first_promotion_works_as_the_neighbours_did(steps, step, others, rate, lift):
    chain = Chain("2025-03-03", steps, **step)
    first = (chain.ahead == 2) | (chain.ahead == 3)
    chain.add(rate * lift**first, promo=first)
    for n in range(others):
        on = chain.past & (chain.rng.random(len(first)) < 0.12)
        chain.add(rate * lift**on, f"other {n}", promo=on)
    outlook = chain.forecast(planned=chain.horizon, covariate=["promo"])
    assert outlook.over_truth(first) == approx(1, abs=0.25)


def test_a_first_price_cut_works_as_in_the_items_other_stores():
    chain = Chain("2025-03-03", 300)
    first = (chain.ahead > 0) & (chain.ahead <= 5)
    for store in ("north", "south", "east", "west", "centre"):
        cut = first if store == "north" else chain.past & (chain.rng.random(len(first)) < 0.12)
        chain.add(12 * (0.7**-3) ** cut, store=store, price=4 * 0.7**cut)
        chain.add_others(6, 12, store=store, price=3.0)
    assert chain.forecast(planned=28).over_truth(first) == approx(1, abs=0.28)


def test_an_items_own_promotions_outweigh_its_neighbours():
    chain = Chain("2025-03-03", 400)
    for n in range(15):
        on = (chain.ahead + 3 * n) % 20 < 3
        chain.add(10 * 3.0**on if n else 10, f"other {n}" if n else "x", promo=on)
    outlook = chain.forecast(planned=28, covariate=["promo"])
    assert outlook.over_truth(chain.ahead % 20 < 3) == approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("steps", "step", "rate", "size"), [(150, {}, 60, 0.3), (300, {}, 0.8, 1), (60, WEEKS, 90, 2)]
)
def test_a_known_item_starts_in_a_new_store_as_it_sells_elsewhere(steps, step, rate, size):
    chain = Chain("2025-03-03", steps, **step)
    for store in ("south", "east", "west", "centre"):
        chain.add(rate, store=store, price=2.0)
        chain.add_others(10, 10, store=store, price=2.0)
    chain.add(size * rate, listed=~chain.past, price=2.0)
    chain.add_others(10, size * 10, price=2.0)
    assert chain.forecast(planned=chain.horizon).over_truth() == approx(1, abs=0.4)


def test_a_new_store_starts_from_what_each_item_sells_elsewhere():
    chain = Chain("2025-03-03", 150)
    for store in ("north", "south", "east", "west"):
        listed = (store != "north") | ~chain.past
        chain.add(50, store=store, listed=listed, price=2.0)
        chain.add_others(10, 4, store=store, listed=listed, price=2.0)
    outlook = chain.forecast(planned=28)
    assert outlook.over_truth() == approx(1, abs=0.4)
    assert outlook.over_truth(item="other 0") == approx(1, abs=0.4)


@pytest.mark.parametrize(
    ("steps", "step", "rate", "since"), [(200, {}, 2, 6), (400, {}, 150, 1), (70, WEEKS, 90, 1)]
)
def test_a_renumbered_item_goes_on_in_each_store(steps, step, rate, since):
    chain = Chain("2025-03-03", steps, **step)
    is_new = chain.ahead > -since
    for store, size in (("north", 1), ("south", 3)):
        chain.add(size * rate * ~is_new, "former", store, listed=~is_new)
        first_step_is_short = np.where(chain.ahead == 1 - since, 0.4, 1)
        chain.add(size * rate * first_step_is_short, store=store, listed=is_new)
        chain.add_others(8, 15, store=store)
    outlook = chain.forecast(items=pd.DataFrame({"item": ["x"], "replaces": ["former"]}))
    rows = outlook.forecasts
    for store in ("north", "south"):
        assert outlook.over_truth(store=store) == approx(1, abs=0.25)
    assert rows["mean"][rows["item"] == "former"].sum() < 0.05 * rate * chain.horizon
