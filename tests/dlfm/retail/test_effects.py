"""The estimator of effects, against quadrature and scipy's distributions."""

import numba
import numpy as np
import pytest
from scipy import stats

from dlfm.kernels.lanes import WIDTH
from dlfm.kernels.memory import load, store
from dlfm.retail import Parameters, effects
from dlfm.retail.keys import KEYS, key_numbers

P = Parameters()


# Neither is a `kernel`, whose cache would miss an edit of `effects.py`.
@numba.njit(error_model="numpy")
def _sell_out(x):
    for i in range(0, x.shape[1], WIDTH):
        sale, weight = effects.sell_out(load(x, (0, i)), load(x, (1, i)), load(x, (2, i)))
        store(x, (0, i), sale)
        store(x, (1, i), weight)


@numba.njit(error_model="numpy")
def _hold_back(p, x):
    seen = effects.Sighting(load(x, (0, 0)), load(x, (1, 0)), load(x, (2, 0)), load(x, (3, 0)))
    for row, value in enumerate(effects.hold_back(p, seen, load(x, (4, 0)))):
        store(x, (row, 0), value)


def sell_out(bound, mean, sd):
    x = np.array(np.broadcast_arrays(bound, mean, sd), np.float32)
    _sell_out(x)
    return x[:2]


def counted(sales, expected=100.0, doubt=0.0, weights=None):
    """What some sales in a row add up to. A confirmed surprise counts for both its sightings."""
    total = held = 0.0
    for sold, weight in zip(sales, weights or [1] * len(sales), strict=True):
        x = np.float32([[sold], [expected], [doubt], [weight], [held]])
        _hold_back(P, x)
        total, held = total + x[0, 0] + 2 * x[1, 0], x[2, 0]
    return total


@pytest.mark.parametrize("name", ["weekday", "event", "date"])
@pytest.mark.parametrize("parent", [0.0, 0.7])
def test_an_effects_posterior_is_that_of_its_prior_of_two_normals(name, parent):
    sold = np.array([0, 0, 1, 5, 24, 36, 180, 0, 130, 900])
    expected = np.array([0, 3, 0.2, 4, 12, 12, 12, 40, 100, 1000])
    sums, parents = np.array([[sold, expected]]), np.full((1, len(sold)), parent)
    mean, variance = effects.posterior(P, key_numbers([name])[0], sums, parents)[:, 0]

    key, effect = KEYS[name], np.linspace(-8, 8, 16_001)[:, None]
    prior = (1 - key.chance) * stats.norm.pdf(effect, 0, key.small)
    prior += key.chance * stats.norm.pdf(effect, 0, np.hypot(key.small, P.large_effect))
    a, b = sold + 0.5, np.exp(parent) * expected + 0.5
    density = prior * stats.norm.pdf(np.log(a / b), effect, (a * b) ** -0.25)
    density /= density.sum(axis=0)
    exact = (effect * density).sum(axis=0)
    np.testing.assert_allclose(mean, parent + exact, atol=2e-4)
    np.testing.assert_allclose(variance, ((effect - exact) ** 2 * density).sum(axis=0), rtol=2e-3)


def test_a_sell_out_says_what_a_truncated_normal_does():
    z, mean, sd = np.linspace(-3.9, 3.9, 40), 20.0, 4.0
    sale, weight = sell_out(mean + sd * z, mean, sd)
    demand = stats.truncnorm(z, np.inf, mean, sd)
    np.testing.assert_allclose(weight * (sale - mean), demand.mean() - mean, rtol=0.01)
    # The information in a bound is the share of the variance that it takes away.
    np.testing.assert_allclose(weight, 1 - demand.var() / sd**2, rtol=0.03)


def test_a_bound_far_below_says_nothing_and_one_far_above_is_nearly_the_demand():
    sale, weight = sell_out([-100.0, 60.0, 1000.0], 20.0, 4.0)
    assert weight[0] < 1e-3
    assert (weight[1:] > 0.9).all()
    np.testing.assert_allclose(sale[1:], [60, 1000], atol=1)


@pytest.mark.parametrize(("freak", "side"), [(1000, 1), (0, -1)])
def test_one_freak_counts_little_and_two_in_a_row_count_in_full(freak, side):
    edge = 100 + side * P.surprise * 100.5**0.5
    assert counted([90, 120]) == pytest.approx(210)
    assert counted([freak]) == pytest.approx(edge)
    assert counted([freak, freak]) == pytest.approx(2 * freak, abs=1e-3)
    assert counted([freak, 100, freak]) == pytest.approx(2 * edge + 100)
    assert counted([freak, 100, freak], weights=[1, 0, 1]) == pytest.approx(2 * freak, abs=1e-3)


def test_a_freak_confirms_no_more_than_itself_and_nothing_on_the_other_side():
    assert counted([200, 5000]) == pytest.approx(400)
    assert counted([1000, 0]) == pytest.approx(200)


def test_what_was_in_doubt_is_no_surprise():
    assert counted([200], doubt=0.25) == pytest.approx(200)
