"""Goods that are sold by weight."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy import stats

from tests.support.patterns import WEEKS, Chain

WEIGHED = {"x": 1, "ham": 0.5, "olives": 2, "brie": 3}  # their relative sizes


def weighed(kilos, unit, steps=200, counted=8, shape=8, correction=True, **step):
    """Item x and three others sell by weight, beside `counted` items in whole units."""
    chain = Chain("2025-10-06", steps, **step)
    for item, size in WEIGHED.items():
        grams = chain.rng.gamma(shape, 1000 * size * kilos / shape, len(chain.dates)).round()
        chain.add(size * kilos * 1000 / unit, item, units=grams / unit)
    chain.add_others(counted, 10)
    return chain.forecast(quantiles=[0.1, 0.9], model={"correction": correction})


@pytest.mark.parametrize(("kilos", "steps", "step"), [(0.06, 150, {}), (35, 80, WEEKS)])
def test_goods_sold_by_weight_are_forecast_in_fractions(kilos, steps, step):
    outlook = weighed(kilos, 1000, steps, **step)
    assert outlook.over_truth() == approx(1, abs=0.15)
    for column, level in (("q100", 0.1), ("q900", 0.9)):
        right = stats.gamma.ppf(level, 8, scale=kilos / 8)
        found = [outlook.mean(column=column, item=item) / size for item, size in WEIGHED.items()]
        assert np.mean(found) == approx(right, rel=0.2)


@pytest.mark.parametrize(
    ("counted", "correction", "within"),
    # The correction weighs series by their own units, so beside counted goods the unit has a say.
    [(0, True, 0.02), (8, False, 0.02), (8, True, 0.05)],
)
@pytest.mark.parametrize("kilos", [0.4, 12])
def test_grams_and_kilograms_agree(kilos, counted, correction, within):
    in_grams, in_kilos = (
        weighed(kilos, unit, counted=counted, correction=correction) for unit in (1, 1000)
    )
    for column in ("mean", "q100", "q900"):
        assert in_grams.mean(column=column) == approx(
            1000 * in_kilos.mean(column=column), rel=within
        )
    if counted:
        assert in_grams.mean(item="other 0") == approx(in_kilos.mean(item="other 0"), rel=within)


@pytest.mark.parametrize("ago", [199, 60, 0])
def test_a_stray_fraction_is_no_weight(ago):
    chain = Chain("2025-10-06", 200)
    chain.add(3, units=np.where(chain.ahead == -ago, 2.5, chain.rng.poisson(3, len(chain.dates))))
    chain.add_others(8, 10)
    outlook = chain.forecast(quantiles=[0.1, 0.5, 0.9])
    assert (outlook.rows()[["q100", "q500", "q900"]] % 1 == 0).all(axis=None)
    assert outlook.over_truth() == approx(1, abs=0.2)
