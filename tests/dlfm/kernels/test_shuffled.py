"""The draws that are read from tables, against scipy's distributions."""

import numpy as np
import pytest
from scipy import stats

from dlfm.kernels.copula import TILE
from dlfm.kernels.random import derive, key_of
from dlfm.kernels.shuffled import NORMALS, PROCESSES
from tests.support.lanes import table_counts, table_normals

KEYS = derive(np.arange(300, dtype=np.uint64), key_of("tables"))


def test_every_place_of_a_row_is_normal_and_the_rows_of_a_key_never_repeat():
    for place in table_normals(KEYS[:1], NORMALS)[0, :, ::37].T:
        assert stats.kstest(place, "norm").statistic < 1 / NORMALS
        assert len(np.unique(place)) == NORMALS
        assert place.astype(float).var() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("rate", [1e-6, 1e-3, 0.2, 1, 4.7, 11.99, 12.01, 80, 1e5])
def test_counts_are_poisson_and_a_mirror_has_the_opposite_luck(rate):
    rows = PROCESSES if rate < 12 else NORMALS
    own, mirrored = (
        table_counts(KEYS[0], rows, np.log(rate), side)[:, 5] for side in (False, True)
    )
    for counts in (own, mirrored):
        values, times = np.unique(counts, return_counts=True)
        assert (
            abs(times.cumsum() / rows - stats.poisson.cdf(values.astype(float), rate)).max() < 5e-4
        )
    np.testing.assert_array_equal(mirrored[np.lexsort([-mirrored, own])], np.sort(mirrored)[::-1])


def test_sums_over_series_have_the_variance_of_independent_draws():
    totals = table_normals(derive(np.arange(20_000, dtype=np.uint64), KEYS[0]), 8).sum(axis=0)
    assert stats.kstest(totals.ravel() / np.sqrt(20_000), "norm").pvalue > 1e-3


def test_sums_over_steps_vary_between_tiles_as_those_of_independent_draws():
    """They would vary more if one sample were another's, shifted by some steps."""
    variances = (table_normals(derive(KEYS[:, None], KEYS[:10]).ravel(), 28).sum(axis=1) ** 2).mean(
        axis=1
    )
    assert (variances / 28).var() == pytest.approx(2 / TILE, rel=0.1)
