"""Events' effects, which pass through a few slots of M0's covariance."""

import numpy as np
import pytest

from dlfm import retail
from dlfm.kernels.records import SCALE, from_triangle
from dlfm.retail.spec import FIRST_DOF, FIRST_SCALE, RECENT_EFFECTS, RECENT_STEPS
from dlfm.retail.store.bank import filter_bank, new_bank
from dlfm.retail.store.design import AggregateDesign
from dlfm.retail.store.events import with_effects
from tests.support.retail_arrays import FIRST_DAY, Store, busy_units

SPEC = retail.Spec(retail.RetailModel(monitor=False, memory=False))


def kalman(design, member, on, y):
    """The whole state vector's filter, in which an effect that is no longer recent is cut loose."""
    p, prior = len(design.states), design.effect_prior
    m, C = (
        np.r_[y[0], design.states.mean[1:], 0 * prior],
        np.diag(np.r_[design.states.variance, prior]),
    )
    G, W = np.eye(len(m)), np.diag(np.r_[design.noise[:, member], 0 * prior])
    G[:p, :p] = design.states.G
    rows = design.calendar_rows(range(FIRST_DAY, FIRST_DAY + len(y)), on[:, :0])
    S, dof, last = FIRST_SCALE, FIRST_DOF, np.full(len(prior), -np.inf)
    for t, F in enumerate(np.hstack([rows, on])):
        if t:
            m, C = G @ m, G @ C @ G.T + W
        # Any other keeps its covariance only with those that last applied, and now apply, with it.
        was_recent, before = recent(last, t - 1), last.copy()
        last[on[t]] = t
        is_recent = recent(last, t)
        goes_on = np.r_[np.ones(p, bool), was_recent & is_recent]
        for kind in (np.r_[np.zeros(p), is_recent], np.r_[np.zeros(p), before]):
            kind[goes_on] = 0.5
            C = C * (kind[:, None] == kind)

        error, q = y[t] - F @ m, F @ C @ F + 1
        if error**2 > 5 * S * q:
            at = p + np.flatnonzero(on[t])
            C[at, at] += np.minimum(C[at, at] / prior[on[t]], 1) ** 2 * error**2 / S
            q = F @ C @ F + 1
        m, C = m + C @ F * error / q, C - np.outer(C @ F, C @ F) / q
        S, dof = (dof * S + error**2 / q) / (dof + 1), 0.99 * (dof + 1)
    return m, C, S


def recent(last, step):
    as_late = (last[:, None] <= last).sum(axis=1)
    return (last == step) | ((step - last < RECENT_STEPS) & (as_late <= RECENT_EFFECTS))


@pytest.mark.parametrize(("events", "chance"), [(2, 0.3), (4, 0.015), (25, 0.03), (15, 0.6)])
def test_the_slots_give_what_a_filter_of_every_effect_does(events, chance):
    rng, design = (
        np.random.default_rng(events),
        AggregateDesign(SPEC, tuple(map(str, range(events)))),
    )
    on = rng.random((160, len(design.effects))) < chance
    on[:, 1] = on[:, 0]
    y = 5 + on @ rng.standard_t(2, on.shape[1]) / 5 + rng.normal(0, 0.1, len(on))
    bank = new_bank(design, 1)
    bank["C"] = from_triangle(bank["C"])
    for steps in np.split(np.arange(len(y)), [1, 50, 50, 120]):
        first, own = FIRST_DAY + (steps[0] if len(steps) else 50), np.zeros((1, len(steps), 1))
        bank, _ = filter_bank(design, bank, first, on[steps], y[steps, None], {"price": own})
    every = np.arange(on.shape[1])
    found = with_effects(bank["m"], bank["C"], bank, FIRST_DAY + len(y) - 1, every, len(every))
    for member in (0, 8):
        for moment, expected in zip(
            (*found, bank["learned"][SCALE]), kalman(design, member, on, y), strict=True
        ):
            np.testing.assert_allclose(moment[..., member, 0], expected, rtol=1e-7, atol=1e-9)


def test_events_that_always_coincide_are_as_sure_as_one():
    days = [100, 300, 505]
    units = busy_units(500, 40, np.where(np.isin(np.arange(500), days), 30, 10)[:, None], 0.05)
    one, two = (Store(units, events=dict.fromkeys(names, days)).update() for names in ("a", "ab"))
    for moment in ("factor_mean", "factor_sd"):
        alone, together = (getattr(store.factors(), moment)[0, 5, 2] for store in (one, two))
        assert together == pytest.approx(alone, rel=0.1)


def test_an_event_of_nearly_every_week_does_not_drift_off_with_the_level():
    """Its own week, its eve and the week after leave none without an effect, among rare events."""
    rng, weeks = np.random.default_rng(0), np.arange(230)
    events = {f"rare {n}": weeks[weeks % 52 == week] for n, week in enumerate(rng.choice(52, 30))}
    events["benefits"] = weeks[weeks % 4 < 2]
    rate = 50 * np.where(weeks % 4 < 2, 1.3, 1) * np.exp(rng.normal(0, 0.02, len(weeks)).cumsum())
    units = busy_units(len(weeks), 40, rate[:, None], shock=0.05)
    store = Store(units[:220], events=events, period=retail.Period("week")).update()
    assert abs(store.factors(8).factor_mean[0, :, 2]).max() < 0.4


def test_the_state_grows_no_faster_than_the_events():
    def numbers(count):
        days = np.random.default_rng(0).integers(0, 730, (count, 2))
        store = Store(busy_units(730, 2, 50), events={str(n): own for n, own in enumerate(days)})
        return sum(array.size for array in store.update().state.arrays.values())

    assert numbers(1000) - numbers(100) < 15 * (numbers(100) - numbers(10))
