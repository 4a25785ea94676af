"""Events' effects on a store's totals."""

import numpy as np
import pytest

from dlfm import retail
from tests.support.retail_arrays import Store, busy_units


def tripled_on(days, names):
    units = busy_units(500, 40, np.where(np.isin(np.arange(500), days), 30, 10)[:, None], 0.05)
    return Store(units, events=dict.fromkeys(names, days)).update()


@pytest.mark.parametrize("moment", ["factor_mean", "factor_sd"])
def test_events_that_always_coincide_are_as_sure_as_one(moment):
    one, two = (tripled_on([100, 300, 505], names) for names in ("a", "ab"))
    alone, together = (getattr(store.factors(), moment)[0, 5, 2] for store in (one, two))
    assert together == pytest.approx(alone, rel=0.1)


@pytest.mark.parametrize("names", ["a", "ab", "abc"])
def test_events_that_have_coincided_once_do_not_add_up_to_more_than_was_seen(names):
    assert 15 < tripled_on([300, 505], names).forecast().mean[:, 5].mean() < 1.1 * 30


@pytest.mark.parametrize(
    ("events", "chance"), [(2, 0.3), (4, 0.015), (25, 0.03), (15, 0.6), (60, 0.02)]
)
def test_updating_in_pieces_equals_one_update_with_many_events(events, chance):
    rng = np.random.default_rng(events)
    on = rng.random((190, events)) < chance
    on[:, 1] = on[:, 0]
    rate = 10 * np.exp((on @ rng.standard_t(2, events) / 5).clip(-2, 2))
    units = busy_units(160, 10, rate[:160, None], shock=0.1)
    days = {str(n): np.flatnonzero(own) for n, own in enumerate(on.T)}
    whole, pieces = Store(units, events=days).update(), Store(units, events=days)
    for until in (1, 50, 50, 120, 160):
        pieces.update(until)
    assert pieces.state.events == whole.state.events
    np.testing.assert_equal(pieces.state.arrays, whole.state.arrays)
    assert pieces.items.tobytes() == whole.items.tobytes()
    np.testing.assert_array_equal(pieces.forecast().mean, whole.forecast().mean)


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
