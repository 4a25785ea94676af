import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import poisson

from dlfm.retail.item.exposure import CLOSED, DAY_MEMORY, HAS_SOLD, OPEN, RESTS, whole_steps


def complete(units, sold_out=False, trading=OPEN, has_sold=True):
    """The demand of one series' weeks."""
    units, memory = np.array(units, float)[:, None], np.zeros((1, DAY_MEMORY), np.float32)
    memory[:, HAS_SOLD] = has_sold
    days = (np.resize(own, len(units))[:, None] for own in (sold_out, trading))
    return whole_steps(memory, 0, np.arange(0, len(units) + 1, 7), units, *days)[0][:, 0]


def test_a_week_that_was_seen_in_full_is_its_sum():
    assert complete([3, 0, -1, 7, 2, 2, 9, 0.5, 1, 1, 1, 1, 1, 1]).tolist() == [23, 6.5]


def test_a_rest_day_lacks_nothing_and_a_closed_one_its_share():
    assert complete([10] * 5 + [0, 0], trading=[OPEN] * 5 + [CLOSED, RESTS]) == 60


def test_the_days_before_a_launch_are_not_zeros():
    assert complete([0, 0, 0, 0, 0, 21, 20], has_sold=False) == 141


def test_sell_outs_give_the_maximum_likelihood_of_a_censored_poisson():
    seen, bound = np.array([38, 41, 35, 44]), 45
    rate = brentq(
        lambda r: (seen / r - 1).sum() + 3 * poisson.pmf(bound - 1, r) / poisson.sf(bound - 1, r),
        20,
        80,
    )
    [week] = complete([*seen, bound, bound, bound], [False] * 4 + [True] * 3)
    assert week == pytest.approx(7 * rate, abs=1.5)


def test_a_slow_sellers_unknown_days_add_up_in_whole_units():
    units = np.random.default_rng(0).poisson(0.1, (2000, 7)).astype(float)
    units[:, :3] = np.nan
    weeks = complete(units.ravel())
    assert (weeks % 1 == 0).all()
    assert weeks.sum() == pytest.approx(np.nansum(units) * 7 / 4, rel=0.05)
