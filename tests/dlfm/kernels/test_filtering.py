from functools import partial

import numpy as np
import pytest

from dlfm.kernels import records
from dlfm.kernels.filtering import new_trace, run_filter
from tests.support.problems import FAMILIES, H, P, Problem, T
from tests.support.reference import trigamma

assert_close = partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "options",
    [{"factors": False}, {"factors": True}, {"rho": 0.6, "dispersion": 0.05}],
    ids=["plain", "factors", "random effects"],
)
def test_filter_and_forecast_follow_the_papers_equations(family, options):
    problem = Problem(family, **options)
    state, trace = problem.filter()
    predictor = problem.predictor(state)
    for i in (3, 36):
        reference, one_step = problem.reference(i)
        assert_close(trace.steps[problem.start[i] :, [records.STEP_F, records.STEP_Q], i], one_step)
        assert_close(state.m[:, i], reference.m)
        assert_close(state.C[..., i] * reference.S, reference.C)
        assert_close(state.learned[[records.SCALE, records.DOF], i], [reference.S, reference.n])
        assert_close(trace.states[-1, :, :, i], [reference.m, reference.C.diagonal()])

        F, joint_B = problem.regressors(i)
        parts = F[T - 1] * (np.arange(P) % 3 == np.arange(3)[:, None])
        assert_close(trace.part_mean[-1, :, i], parts @ reference.m)
        assert_close(trace.part_cov[-1, :, :, i], parts @ reference.C @ parts.T)

        f, Q = reference.forecast(F[T:], joint_B[T:, T:])
        shared = reference.m[7:] @ joint_B[T:, T:] @ reference.m[7:]
        assert_close(predictor.f[:, i], f)
        assert_close(predictor.q[:, i], Q.diagonal())
        assert_close(predictor.own_cov[..., i], np.tril(Q - shared))


class Drifting(Problem):
    """A problem whose design also moves the level, and adds a variance to each step."""

    drift, variance = np.random.default_rng(1).uniform(0, 0.3, (2, T + H, 37)).astype(np.float32)

    def design(self, low, high, series=slice(None)):
        given = {
            name: getattr(self, name)[low:high, series].copy() for name in ("drift", "variance")
        }
        return super().design(low, high, series)._replace(**given)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_given_drift_moves_the_level_and_a_given_variance_lasts_one_step(family):
    problem, unfiltered = Drifting(family), Problem(family)
    unfiltered.start[:] = T
    state, trace = problem.filter()
    predictor = problem.predictor(state)
    for i in (3, 36):
        drift, variance = np.float64([problem.drift[:, i], problem.variance[:, i]])
        reference, (F, B) = unfiltered.reference(i)[0], problem.regressors(i)
        for t in range(problem.start[i], T):
            reference.m = reference.m + reference.started * drift[t] * (np.arange(P) == 0)
            reference.dispersion = variance[t] / reference.S
            one_step = reference.step(problem.y[t, i], F[t], B[t, t], problem.trials[t, i])
            assert_close(trace.steps[t, [records.STEP_F, records.STEP_Q], i], one_step)
        assert_close(state.m[:, i], reference.m)
        assert_close(state.C[..., i] * reference.S, reference.C)

        reference.dispersion = 0.0
        f, Q = reference.forecast(F[T:], B[T:, T:])
        Q += np.diag(variance[T:])
        shared = reference.m[7:] @ B[T:, T:] @ reference.m[7:]
        assert_close(predictor.f[:, i], f + drift[T:].cumsum())
        assert_close(predictor.q[:, i], Q.diagonal())
        assert_close(predictor.own_cov[..., i], np.tril(Q - shared))


def test_a_state_that_nothing_informs_stops_at_its_ceiling():
    problem = Problem("poisson")
    problem.evolution.discount[3] = 0.8
    assert_close(problem.filter()[0].C[6, 6], 0.2, rtol=0.02)


@pytest.mark.parametrize("family", FAMILIES[:3])
def test_the_tables_filter_as_the_exact_solver_does(family):
    exact, table = (Problem(family, exact=exact).filter()[0] for exact in (True, False))
    assert 0 < abs(exact.m - table.m).max() < 1e-3
    assert abs(exact.C - table.C).max() < 1e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_neither_chunks_nor_neighbours_change_a_bit(family):
    problem = Problem(family, dispersion=0.1, exact=False)
    problem.rules = problem.rules._replace(
        dispersion_discount=0.99, outlier=2.0, shift=1.0, threshold=3.0, intervention=0.1
    )
    whole, chunked = problem.filter()[0], None
    for low, high in [(0, 2), (2, 2), (2, 3), (3, T)]:
        chunked = problem.filter(low, high, chunked)[0]
    few = problem.filter(series=slice(30, 35))[0]
    for together, in_chunks, apart in zip(whole, chunked, few, strict=True):
        np.testing.assert_array_equal(in_chunks, together)
        np.testing.assert_array_equal(apart, together[..., 30:35])


def test_a_broken_series_stays_alone():
    problem = Problem("poisson")
    sound = problem.filter()[0]
    problem.prior.m[0, 5] = np.nan
    state = problem.filter()[0]
    assert np.isnan(problem.predictor(state).f[:, 5]).all()
    np.testing.assert_array_equal(np.delete(state.m, 5, 1), np.delete(sound.m, 5, 1))


def filter_a_level(rules, y, level, discount=1.0):
    (steps, n), none = y.shape, np.empty(0, np.int64)
    G = records.Evolution(
        *(np.array(part) for part in ([1.0], [0.0], [0], [0, 1])),
        np.full((1, n), discount),
        np.zeros((1, n)),
        np.array([np.inf]),
    )
    design = records.Design(
        np.ones((steps, 1)),
        none,
        np.empty((0, steps, n)),
        none.reshape(0, 0),
        np.empty((0, n), np.int32),
        np.empty((steps, 0, 1)),
        np.empty((steps, 0, 0, 1)),
    )
    learned = np.zeros((records.LEARNED_ROWS, n))
    learned[[records.SCALE, records.DOF]], learned[records.DISPERSION] = 1, 0.01
    prior = records.State(np.full((1, n), level), np.ones((1, 1, n)), learned)
    trace = new_trace(1, n, steps)
    return run_filter(rules, G, design, prior, y, np.zeros(n), trace=trace), trace


@pytest.mark.parametrize("shape", [2.0, 10.0])
def test_the_learned_random_effect_finds_the_variance_of_the_log_rate(shape):
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(shape, 10 / shape, (3000, 64)))
    rules = records.Rules(records.POISSON, dispersion_discount=0.998)
    learned = filter_a_level(rules, y, 2.0)[0].learned[records.DISPERSION]
    assert learned.mean() == pytest.approx(trigamma(shape), rel=0.06)


def test_a_deep_dip_counts_for_less_only_where_the_rules_say_so():
    y = np.full((201, 2), 1000.0)
    y[-1] = 300, 3000

    def rise(**share):
        rules = records.Rules(records.POISSON, dispersion_discount=0.99, outlier=4.0, **share)
        before, after = (filter_a_level(rules, y[:end], 7.0)[0].learned for end in (200, 201))
        return (after - before)[records.DISPERSION]

    dip, spike = rise()
    assert dip == pytest.approx(spike)
    assert rise(dip_share=0.3) == pytest.approx([0.3 * dip, spike])


def test_the_monitor_tells_a_shift_from_an_outlier_and_from_nothing():
    y = np.random.default_rng(0).poisson(20, (120, 4)).astype(float)
    y[100, 1] = 300
    y[100:, 2:] = [60, 5]
    rules = records.Rules(records.POISSON, outlier=4.0, shift=0.7, threshold=8.0, intervention=1.0)
    state, trace = filter_a_level(rules, y, 3.0, discount=0.995)
    signals = [set(column) - {records.QUIET} for column in trace.steps[:, records.STEP_SIGNAL].T]
    assert signals[:2] == [set(), {records.OUTLIER}]
    assert signals[2] - {records.OUTLIER} == {records.SHIFT_UP}
    assert signals[3] - {records.OUTLIER} == {records.SHIFT_DOWN}
    np.testing.assert_allclose(np.exp(state.m[0]), [20, 20, 60, 5], rtol=0.1)
