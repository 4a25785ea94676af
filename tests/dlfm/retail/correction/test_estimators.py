"""The correction's parts, each against an answer that is worked out another way."""

import numpy as np
import pytest
from scipy import stats

from dlfm.kernels.conjugate import solve_gamma
from dlfm.kernels.trees import SPLITS, Trees
from dlfm.retail import DAY, Period, Schedule
from dlfm.retail.correction import boosting, errors, record
from dlfm.retail.correction.gaps import Past
from dlfm.retail.correction.regression import Blocks, Errors, Ridge, earned_strength

PERIODS = [DAY, Period("week"), Period("month")]


def test_trees_give_what_a_walk_from_the_root_gives():
    rng = np.random.default_rng(0)
    x, shape = rng.normal(size=(5, 70)).round(1).astype("f"), (9, SPLITS)
    splits = rng.integers(5, size=shape, dtype="i4"), rng.normal(size=shape).round(1).astype("f")
    trees = Trees(*splits, rng.normal(size=(9, SPLITS + 1)).astype("f"))

    def walk(row, feature, threshold, leaves, node=0):
        while node < SPLITS:
            node = 2 * node + (1 if row[feature[node]] <= threshold[node] else 2)
        return leaves[node - SPLITS]

    expected = [sum(walk(row, *tree) for tree in zip(*trees, strict=True)) for row in x.T]
    np.testing.assert_allclose(trees(x), expected, atol=1e-5)


def test_boosted_trees_find_an_interaction():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 30_000)).astype("f")
    truth = 1.0 * (x[0] > 0) * (x[1] > 0)
    trees = boosting.boost(x, truth + rng.normal(size=len(truth)), np.ones(len(truth)))
    assert np.std(trees(x) - truth) < 0.3 * np.std(truth)


@pytest.mark.parametrize(("mean", "shape"), [(0.02, 5.0), (1.0, 0.4), (7.3, 3.0), (900.0, 40.0)])
def test_the_moments_of_a_negative_binomial_count(mean, shape):
    x = np.arange(20_000)
    chances, rate = stats.nbinom(shape, shape / (shape + mean)).pmf(x), shape / mean
    assert errors._mean_deviation(mean, shape) == pytest.approx(chances @ abs(x - mean))
    for least in (0, 1, 2, int(1.3 * mean)):
        expected = np.average(x[least:], weights=chances[least:])
        assert record._mean_from(np.array(least), shape, rate) == pytest.approx(expected)


def test_the_errors_of_a_margin_point_to_its_true_shifts():
    rng, count, true = np.random.default_rng(0), 200_000, np.array([[0.4], [-0.3], [0.5]])
    rows = np.zeros(
        count, [(name, "f") for name in ("outcome", "chance", "extra", "q", "ordinary")]
    )
    rows["ordinary"] = 1.0
    rows["chance"], rows["extra"], rows["q"] = 0.6, 20.0, 0.05
    shape = solve_gamma(0.0, 0.05 * np.exp(0.5))[0]
    sells = rng.random(count) < 1 / (1 + 0.4 / 0.6 * np.exp(-0.4))
    rows["outcome"] = sells * (1 + rng.poisson(rng.gamma(shape, 20 * np.exp(-0.3) / shape, count)))
    shift = np.zeros((3, 1))
    for _ in range(6):
        found = errors.margin_errors(rows, np.ones(count), shift)
        shift += [[own.score.sum() / own.information.sum()] for own in found]
    # Capping the deviations costs the spread a little.
    assert (abs(shift - true).ravel() < [0.02, 0.01, 0.2]).all()


def ridge_of(x, y, block, needs=-1):
    ridge, one = (
        Ridge(x[:, None].astype("f"), Blocks(block), 0.5, np.array([needs])),
        np.ones(len(y)),
    )
    for _ in range(3):
        ridge.improve(Errors.of(y - ridge.fitted, one, one))
    return ridge.coefficients[0]


def test_a_ridge_believes_a_slope_that_every_block_shows_and_doubts_one_blocks_luck():
    rng, block = np.random.default_rng(0), np.arange(20_000) // 2000
    x, noise = rng.normal(size=(2, len(block)))
    assert ridge_of(x, 0.3 * x + noise, block) == pytest.approx(0.3, abs=0.02)
    assert ridge_of(x, -0.3 * x + noise, block, needs=0) == 0
    assert 0 < ridge_of(x, 6.0 * x * (block == 0) + noise, block) < 0.3  # least squares: 0.6


@pytest.mark.parametrize(("true", "low", "high"), [(1.0, 0.95, 1.05), (0.0, 0, 0.05), (-1, 0, 0)])
def test_a_strength_is_earned_by_being_right(true, low, high):
    predicted, noise = np.random.default_rng(0).normal(size=(2, 10_000))
    one, blocks = np.ones(10_000), Blocks(np.arange(10_000) // 500)
    assert (
        low
        <= earned_strength(predicted, Errors.of(true * predicted + noise, one, one), blocks)
        <= high
    )


def sample_of(origin, room, priority, values):
    keys = np.arange(priority.shape[1], dtype=np.uint64)
    return record.sampled_rows(origin, keys, priority, room, {"outcome": values}, {"x": values})


def test_a_sample_stands_for_all_its_cells_and_is_thinned_to_a_smaller_one():
    rng = np.random.default_rng(0)
    priority, values = rng.lognormal(size=(2, 5, 60))
    rows = np.concatenate([sample_of(origin, 40, priority, values) for origin in range(400)])
    used, cells = record.weighed(rows, 40)
    assert len(used) == 40 * 400
    assert cells @ used["outcome"] / 400 == pytest.approx(values.sum(), rel=0.03)
    smaller = np.concatenate([sample_of(origin, 7, priority, values) for origin in range(400)])
    assert record.thinned(rows, 7).tobytes() == smaller.tobytes()
    assert (record.weighed(sample_of(0, 300, priority, values), 300)[1] == 1).all()


@pytest.mark.parametrize("period", PERIODS)
def test_the_schedule_never_goes_back_and_keeps_the_record_bounded(period):
    schedule = Schedule.of(period, first_step=1234)
    steps = range(1230, 1234 + 3 * schedule.window)
    dates = np.array([*map(schedule.last_fit_date, steps)])
    assert (dates <= np.maximum(steps, 1233)).all()
    assert np.diff(dates[dates > 1233]).min() >= 0
    assert np.diff(dates[dates > 1233]).max() == schedule.longest_wait
    rooms = [schedule.room(date).series for date in np.unique(dates)[1:]]
    assert rooms == sorted(rooms, reverse=True)
    for date, room in zip(np.unique(dates)[1:], rooms, strict=True):
        assert 0 < len(schedule.origins(date)) * room <= 30_000


def test_gaps_by_hand():
    units, exposure = np.full((455, 1), 10.0, "f"), np.ones((455, 1), "f")
    units[-7:], exposure[-7:] = 40.0, 2.0  # it doubled in a week in which its group did too
    units[-364 + 2], units[-20] = 50.0, np.nan
    past = Past(DAY, units, exposure, usual_sale=np.array([2.0]))
    of_level, of_steps = (
        past.of_level(10.0, np.array([[10.0], [17.0], [30.0]])),
        past.of_steps(np.full((4, 1), 10.0)),
    )
    assert of_level["mean of 7"][:, 0] == pytest.approx(np.log([281 / 141, 281 / 239, 1]))
    assert of_level["mean of 28"][0] == pytest.approx(np.log(481 / 341))
    assert of_steps["year 1"].ravel() == pytest.approx([0, 0, np.log(51 / 11), 0])
    assert of_steps["4 like weekdays"][:2, 0] == pytest.approx(np.log([71 / 51, 61 / 41]))


@pytest.mark.parametrize("period", PERIODS)
def test_an_unknown_past_has_no_gaps(period):
    units, one = np.full((455, 1), np.nan, "f"), np.ones(1)
    past = Past(period, units, np.ones_like(units), one)
    gaps = past.of_level(one, one) | past.of_sales(one, one / 2) | past.of_spread(one)
    assert not any(x.any() for x in (gaps | past.of_steps(np.ones((400, 1)))).values())
