"""Regimes, trends and seasons, each against the exact answer of a small case."""

from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from dlfm.retail import DAY, Parameters, Period, trends
from dlfm.retail.keys import NO_KIND
from dlfm.retail.patterns import following, levels
from dlfm.retail.patterns import records as rows
from dlfm.retail.patterns.kinds import Kinds
from dlfm.retail.patterns.records import Memory, Model, Observed, new_memory
from dlfm.retail.seasons import Bins
from tests.support.retail_arrays import Store, busy_units

P, WEEK, MONTH = Parameters(), Period("week"), Period("month")


def follow(units, period, p=P, rates=(0, 0, 0, 0), log_sales=None):
    """One series' patterns (ROWS, T) without any key, and then its running sums.

    Given the `log_sales` of earlier bins, it has seasons, and these steps are ahead of those.
    """
    bins, steps, learns = Bins.of(period), len(units), log_sales is None
    memory = Memory(*(x[..., None].copy() for x in new_memory(p, bins, 0, 0, 0)))
    if not learns:
        memory.bins[0, -len(log_sales) :, 0] = log_sales
    ones, nothing = np.ones((steps, 1), np.float32), np.empty((0, 0, 0), np.float32)
    sales = Observed(np.float32(units)[:, None], ones[:0], ones, ones, ones, 0 * ones[None])
    columns, no_rest = np.empty((0, steps), np.int64), np.full(steps, NO_KIND)
    kinds = Kinds(np.arange(0), np.empty((0, 4)), columns, nothing, nothing, no_rest)
    model = Model(p, bins, p.series_discount, not learns, learns)
    found = following.follow(model, memory, 0, sales, kinds, np.float32(rates)[:, None], nothing)
    return found[..., 0], memory.running[:, 0]


@pytest.mark.parametrize(
    "units",
    [
        [50, 0, 0, 0, 0, 0, 0, 0],
        [50, 0, 0, 50, 0, np.nan, 0, 0],
        [50, 50, 0, 0, 0, np.nan, np.nan, np.nan],
    ],
)
def test_the_regimes_filter_sums_over_every_path(units):
    outage, back, relisting, delisting = rates = 0.05, 0.3, 0.02, 0.2
    paths = np.array([(0, *path) for path in product(range(3), repeat=len(units))])
    chance, selling, idle = np.ones(len(paths)), [], 0
    for y, before, regime in zip(units, paths.T[:-1], paths.T[1:], strict=True):
        relisted = relisting * (1 - idle / 364)
        moves = [
            [1 - outage, outage, 0],
            [back, (1 - back) * (1 - delisting), (1 - back) * delisting],
            [relisted, 0, 1 - relisted],
        ]
        chance = chance * np.array(moves)[before, regime]
        if not np.isnan(y):  # at 50 a day, only an odd day is without sales
            chance = chance * (np.where(regime, 1, P.odd_zero) if y == 0 else regime == 0)
            idle = (idle + 1) * (y == 0)
        selling.append(chance[regime == 0].sum() / chance.sum())
    found, running = follow(units, DAY, P._replace(first_dispersion=0.0, surprise=0.5), rates)
    np.testing.assert_allclose(found[rows.ON_SALE], selling, rtol=1e-4)
    np.testing.assert_allclose(running[:3], np.bincount(paths[:, -1], chance) / chance.sum(), 1e-4)


def exact_pace(x, noise, drift, is_sloped, days=7):
    """The last level's and slope's moments, and the score, from the joint normal of everything."""
    damping, T = P.slope_discount**days, len(x)
    first = [1e4, is_sloped * trends.new_paces(P)[0, trends.SLOPE_VARIANCE]]
    later = [days * drift, is_sloped * (1 - damping**2) * P.slope**2]
    G, shocks = np.array([[1, days], [0, damping]]), np.diag(first + later * (T - 1))
    reach = np.block(
        [[(s <= t) * np.linalg.matrix_power(G, abs(t - s)) for s in range(T)] for t in range(T)]
    )
    states = reach @ shocks @ reach.T
    of_x = states[::2, ::2] + np.diag(noise)
    gain = np.linalg.solve(of_x, states[::2, -2:]).T
    mean, cov = gain @ x, states[-2:, -2:] - gain @ states[::2, -2:]
    root = np.linalg.cholesky(of_x)  # it gives each step's error and sd, given those before
    scores = stats.t.logpdf(np.linalg.solve(root, x), 5) - np.log(root.diagonal())
    scores -= stats.t.logpdf(0, 5)
    score = scores[1:] @ P.memory ** (days * np.arange(T - 1)[::-1])
    return [*mean, cov[0, 0], cov[0, 1], cov[1, 1], score]


@pytest.mark.parametrize("growth", [0.0, 0.03])
def test_the_paces_and_their_mixture_are_those_of_the_joint_normal(growth):
    weeks = np.arange(20)
    units = np.round(40 * np.exp(growth * weeks) + 2 * np.sin(2.0 * weeks))
    units = np.append(units, np.nan)
    p = P._replace(first_dispersion=0.0)  # so the noise is a Poisson count's throughout
    x, noise = np.log(units[:-1] + 0.5), 1 / (units[:-1] + 0.5)
    is_sloped = np.arange(len(trends.DRIFTS)) < trends.SLOPED
    drifts = P.ordinary_drift * np.array(trends.DRIFTS)
    exact = np.array([exact_pace(x, noise, *own) for own in zip(drifts, is_sloped, strict=True)])
    paces = follow(units[:-1], WEEK, p)[1][levels.PACES :].reshape(exact.shape)
    np.testing.assert_allclose(paces, exact, rtol=1e-3, atol=1e-8)

    weights = softmax(exact[:, trends.SCORE] + (P.trend_odds - np.log(7)) * is_sloped)
    mean = weights @ exact[:, trends.SLOPE]
    variance = weights @ (exact[:, trends.SLOPE_VARIANCE] + (exact[:, trends.SLOPE] - mean) ** 2)
    found = follow(units, WEEK, p)[0][[rows.SLOPE, rows.SLOPE_SD], -1]
    np.testing.assert_allclose(found, [7 * mean, 7 * variance**0.5], rtol=2e-3)


def test_the_slopes_error_widens_the_forecast_with_the_horizon():
    store, sd, horizon = Store(busy_units(100, 3, rate=30)).update(), 0.004, 200

    def variance(slope_variance):
        paces = store.items["running"][:, levels.PACES :]
        paces[:, trends.SLOPE :: trends.ROWS] = 0
        paces[:, trends.SLOPE_VARIANCE :: trends.ROWS] = slope_variance
        forecast = store.forecast(horizon)
        return forecast.log_rate[1], forecast.sd / forecast.mean

    (sure, narrow), (unsure, wide) = variance(0.0), variance(sd**2)
    reach = (1 - P.slope_discount ** np.arange(1, horizon + 1)) / (1 - P.slope_discount)
    np.testing.assert_allclose((unsure - sure).T, [(sd * reach) ** 2] * 3, rtol=0.01, atol=1e-6)
    assert (wide[:, -1] > 1.2 * narrow[:, -1]).all()


SEASON = np.array([-3, -2, -1, 0, 1, 2, 8, 3, 0, -2, -4, -2]) / 10  # its mean is 0


def coming_year(log_sales):
    return follow(np.full(12, np.nan), MONTH, log_sales=log_sales)[0][rows.YEARLY]


@pytest.mark.parametrize("growth", [0.0, 0.03, -0.03])
@pytest.mark.parametrize("months", [36, 41])
def test_a_season_that_repeats_exactly_is_expected_again(months, growth):
    season = np.resize(SEASON, months + 12)
    found = coming_year(3 + season[:months] + growth * np.arange(months))
    np.testing.assert_allclose(found - found.mean(), season[months:], atol=0.03)
    assert abs(found.mean()) < 0.02


@pytest.mark.parametrize("months", [24, 30, 42])
def test_steady_growth_is_no_season(months):
    assert np.ptp(coming_year(3 + 0.03 * np.arange(months))) < 0.02  # of a year's 0.36


def test_a_season_is_not_believed_until_it_has_repeated():
    assert not coming_year(3 + SEASON).any()
    assert abs(coming_year(3 + np.r_[SEASON, -SEASON])).max() < 0.02


def test_a_gap_in_one_year_is_filled_by_the_others():
    log_sales = 3 + np.tile(SEASON, 3)
    log_sales[[15, 32]] = np.nan
    np.testing.assert_allclose(coming_year(log_sales), SEASON, atol=0.04)


def test_the_parameters_reach_the_forecast():
    def response(**changed):
        store = Store(busy_units(100, 1, 50), np.full(100, 2.0), parameters=Parameters(**changed))
        usual, cut = (store.update().forecast(1, price=price).log_rate[0] for price in (2.0, 1.8))
        return (cut - usual).item() / np.log(0.9)

    assert response() == pytest.approx(P.elasticity, rel=0.02)
    assert response(elasticity=-2.5) == pytest.approx(-2.5, rel=0.02)


def test_the_parameters_reach_the_kernels():
    def growth(**changed):
        units = busy_units(200, 40, 5 * np.exp(np.outer(np.arange(200), np.arange(40) == 0) / 200))
        store = Store(units, parameters=Parameters(**changed)).update()
        return store.forecast(1).regressors["drift"][0, 0, 0]

    assert growth() > 0.002
    assert abs(growth(trend_odds=-50.0)) < 1e-5
