"""Overridden paths and margins, against the exact distribution of a count rounded at random."""

import numpy as np
import pytest
from scipy import stats

from dlfm.decisions import Margins, scale_margins, scale_paths

LEVELS, SAMPLES = np.array([0.1, 0.5, 0.9, 0.975]), 40_000


@pytest.mark.parametrize("quantum", [1.0, 0.125])
@pytest.mark.parametrize("factor", [0, 0.3, 1, 1.2, 3])
@pytest.mark.parametrize("rate", [0.4, 6])
def test_scaled_demand_is_whole_and_has_the_exact_distribution(rate, factor, quantum):
    count, units = stats.poisson(rate), np.arange(200)
    cdf = np.clip(units[:, None] + 1 - factor * units, 0, 1) @ count.pmf(units)
    pmf = np.diff(cdf, prepend=0)
    sd = np.sqrt(pmf @ (units - factor * rate) ** 2)

    paths = np.float32(count.rvs((1, 1, SAMPLES), random_state=0) * quantum)
    before, factors, quanta = paths.mean(), np.full((1, 1), float(factor)), np.array([quantum])
    rounding = scale_paths(paths, factors, quanta, np.array([7], np.uint64))
    assert not (paths % quantum).any()
    assert paths.mean() == pytest.approx(factor * before, abs=4 * quantum * 0.5 / SAMPLES**0.5)

    model = Margins(
        np.full((1, 1), count.std() * quantum),
        np.full((1, 1), count.pmf(0)),
        count.ppf(LEVELS)[None, None] * quantum,
    )
    sampled = np.quantile(paths, LEVELS, method="inverted_cdf")[None, None]
    found = scale_margins(model, factors, quanta, rounding, sampled)
    assert found.sd.item() == pytest.approx(sd * quantum, rel=0.01)
    assert found.p_zero.item() == pytest.approx(pmf[0], abs=0.003)
    assert found.quantiles.ravel().tolist() == (np.searchsorted(cdf, LEVELS) * quantum).tolist()


def test_steps_and_series_are_rounded_independently():
    paths = np.ones((2, 2, SAMPLES), np.float32)
    scale_paths(paths, np.full((2, 2), 0.5), np.ones(2), np.array([1, 2], np.uint64))
    assert np.corrcoef(paths.reshape(4, -1)) == pytest.approx(np.eye(4), abs=4 / SAMPLES**0.5)
