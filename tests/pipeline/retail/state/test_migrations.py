"""A state of any release must open whole, and go on."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pipeline
from dlfm.kernels.records import from_triangle
from dlfm.retail import new_items
from dlfm.retail.store.bank import weigh
from dlfm.retail.store.calendar import describe_calendar
from pipeline.errors import InputError
from pipeline.publishing.rollback import roll_back
from pipeline.retail.state import saved
from pipeline.retail.state.checkpoint import read_stores
from pipeline.retail.state.earlier_items import earlier_dtype, migrate_items
from pipeline.storage import Folder
from tests.support import stored_state
from tests.support.retail import Shop, assert_same_tables, day, mentions
from tests.support.retail_arrays import FIRST_DAY, Store

RELEASES = [(1, "day"), (2, "day"), (2, "week")]

# The fixtures' states, in the order of their releases. Those in brackets are no longer states.
LOADINGS = ["level loading", "weekly loading", "calendar loading", "shock loading"]
RESPONSES = ["price", "rivals' price", "covariate promo"]
FIRST_ITEM_STATES = ["level", "ar", "price", "covariate promo", *LOADINGS]
ITEM_STATES = {
    (1, "sale"): FIRST_ITEM_STATES,
    (1, "extra"): FIRST_ITEM_STATES,
    (2, "sale"): ["level", "ar", *RESPONSES, "own pattern", "last year", *LOADINGS],
    (2, "extra"): ["level", "(slope)", "ar", *RESPONSES, "(own pattern)", "last year", *LOADINGS],
}
WAVES = [f"{wave} {n}" for n in (1, 2, 3) for wave in ("cos", "sin")]
TREND = ["level", "slope", "ar", "price", "covariate promo"]
MONTH, YEAR = ([f"{cycle} {wave}" for wave in WAVES] for cycle in ("month", "year"))
M0_STATES = {"day": [*TREND, *["(week)"] * 6, *MONTH, *YEAR], "week": [*TREND, *MONTH, *YEAR]}


@pytest.fixture
def stored(shop):
    """The sales that the stored state has learned, the next night's, and the settings."""
    return stored_state.unpack(shop.out)


def open_release(version, step, added=()):
    """A stored checkpoint, its spec with any `added` covariates, and its series' models."""
    out = (stored_state.FOLDER if version == 1 else stored_state.folder_of(version, step)) / "out"
    [folder] = (out / "_state").iterdir()
    checkpoint, spec = saved.read_checkpoint(Folder(folder))
    spec = replace(spec, covariates=(*added, *spec.covariates))
    [block], ticks = checkpoint.blocks, checkpoint.last_tick - spec.period.last_day(checkpoint.step)
    return checkpoint, spec, block.read(spec, 3, int(ticks), new_items(spec, 0).dtype)[0]


def stored_fields(version, block):
    """The numbers (·, N) of each field of a block's records, read without the migration."""
    table, fields = block.models.read().to_pydict(), {}
    if version == 1:
        for name, values in table.items():
            fields.setdefault(name.split(".")[0], []).append(values)
        return {name: np.array(values) for name, values in fields.items()}
    [count] = table.pop("records")
    return {
        name.split()[0]: np.frombuffer(data, name.split()[1]).reshape(-1, count)
        for name, [data] in table.items()
    }


def stored_m0(version, file):
    """Likewise a store's arrays, with the whole of C, and its events."""
    table, read = file.read(), np.array if version == 1 else np.frombuffer
    arrays = {row["name"]: read(row["values"]).reshape(row["shape"]) for row in table.to_pylist()}
    arrays["C"] = arrays["C"] if version == 1 else from_triangle(arrays["C"])
    return arrays, json.loads(table.schema.metadata[b"store"])[2]


def assert_moments_carried(names, then, states, now, level_moves):
    """Each kept state has its mean, and each pair its covariance. Only the level may move."""
    place = {"ar" if name.startswith("ar ") else name: i for i, name in enumerate(states.names)}
    kept = [(name, i, place[name]) for i, name in enumerate(names) if not name.startswith("(")]
    for name, i, j in kept:
        allowed = level_moves if name == "level" else 0
        np.testing.assert_allclose(now[0][j], then[0][i], rtol=0, atol=allowed, err_msg=name)
        for other, k, n in kept:
            np.testing.assert_array_equal(now[1][j, n], then[1][i, k], f"{name}, {other}")
    for j in {*place.values()} - {j for *_, j in kept}:
        assert (now[0][j] == states.mean[j]).all(), states.names[j]
        assert (now[1][j, j] == states.variance[j]).all(), states.names[j]
        assert not np.delete(now[1][j], j, axis=0).any(), states.names[j]


@pytest.mark.parametrize("added", [(), ("display",)])
@pytest.mark.parametrize(("version", "step"), RELEASES)
def test_each_number_of_a_series_keeps_its_name(version, step, added):
    checkpoint, spec, models = open_release(version, step, added)
    fields = stored_fields(version, *checkpoint.blocks)
    for dglm in spec.dglms:
        m, C, learned = (fields.pop(f"{dglm.name}_{part}") for part in ("m", "C", "learned"))
        now = models[f"{dglm.name}_m"].T, from_triangle(models[f"{dglm.name}_C"].T)
        # The level of the extra units makes up for its weekdays, of which these have next to none.
        moves = 0.01 * ((version, step, dglm.name) == (2, "day", "extra"))
        names = ITEM_STATES[version, dglm.name]
        assert len(names) == len(m)
        assert_moments_carried(names, (m, from_triangle(C)), dglm.states, now, moves)
        np.testing.assert_array_equal(models[f"{dglm.name}_learned"].T[: len(learned)], learned)
    restated = {"recent", "habit_sums", "habit_weekdays", "habit_peaks", "season_history"}
    for name in fields.keys() - restated:
        np.testing.assert_array_equal(np.atleast_2d(models[name].T)[-1:], fields[name], name)
    assert np.isnan(models["past_units"]).all()


@pytest.mark.parametrize("added", [(), ("display",)])
@pytest.mark.parametrize(("version", "step"), RELEASES)
def test_each_number_of_a_store_keeps_its_name(version, step, added):
    checkpoint, spec, _ = open_release(version, step, added)
    files = checkpoint.stores | ({"": checkpoint.chain} if checkpoint.chain else {})
    for store, state in read_stores(files, spec):
        (old, _), new = stored_m0(version, files[store].file), state.arrays
        then, now = (old["m"], old["C"]), (new["m"], from_triangle(new["C"]))
        # The weekdays' effects had a mean of 0, and now their factors have one of 1.
        moves = 0.05 * (step == "day")
        assert_moments_carried(M0_STATES[step], then, spec.aggregate_states, now, moves)
        for name in ("learned", "score", "started", "recent", "reference", "absorbed", "errors"):
            np.testing.assert_array_equal(new[name], old[name], name)


def test_a_stores_weekdays_and_events_keep_their_effects():
    checkpoint, spec, _ = open_release(2, "day")
    for store, state in read_stores(checkpoint.stores, spec):
        old, events = stored_m0(2, checkpoint.stores[store].file)
        mean = (weigh(spec, old["score"]) * old["m"]).sum(axis=1)[:, 0]
        angle = 2 * np.pi / 7 * np.outer(4 + np.arange(7), [1, 2, 3])  # day 4 was a Monday
        week = np.cos(angle) @ mean[5:11:2] + np.sin(angle) @ mean[6:11:2]
        effects = dict(zip(events, mean[-3 * len(events) :: 3], strict=True))
        found = describe_calendar(spec, state.arrays)
        assert found["weekday"] == pytest.approx(week, abs=0.01)
        assert dict(zip(state.events, found["event"], strict=True)) == pytest.approx(
            effects, abs=0.1
        )


def test_the_same_date_again_stays_near_the_stored_forecast(shop, stored):
    history, _, settings = stored
    before = shop.tables()
    shop.run(history.query("day == 39"), **settings)
    after = shop.tables()
    for name, table in before.items():
        assert [column for column in after[name] if column in table] == list(table)
    then, now = (tables["windows"].query("days == 7") for tables in (before, after))
    # The model has gained parts since, which may move a week's mean by some of its sd.
    assert (abs(now["mean"] - then["mean"]) < then["sd"]).all()


def test_one_night_or_two_come_to_the_same_and_only_the_first_speaks_of_refit(
    shop, stored, tmp_path
):
    _, tonight, settings = stored
    later = tonight.assign(date=day(50))
    notes = shop.run(tonight, **settings).notes
    assert mentions(notes, "Continued")
    assert mentions(notes, "--refit and the whole history would")
    assert not mentions(shop.run(later, **settings, block_size=3).notes, "whole history would")
    at_once = Shop(tmp_path / "at-once")
    stored_state.unpack(at_once.out)
    at_once.run(pd.concat([tonight, later]), **settings)
    assert_same_tables(shop.tables(), at_once.tables())
    [manifest] = shop.out.glob("_state/*/manifest.json")
    assert json.loads(manifest.read_text())["format_version"] == 3


def test_the_unchanged_history_is_recognised(shop, stored):
    history, tonight, settings = stored
    assert mentions(shop.run(pd.concat([history, tonight]), **settings).notes, "Continued")


def test_a_setting_that_is_younger_than_the_state_is_taken_as_given(shop, stored, monkeypatch):
    _, tonight, settings = stored
    known = saved.model_settings
    monkeypatch.setattr(saved, "model_settings", lambda s: known(s) | {"model.younger": True})
    with pytest.raises(InputError, match=r"other settings: --country was not set [^;]*\. Change"):
        shop.run(tonight, **settings, country="US")
    assert mentions(shop.run(tonight, **settings).notes, "Continued")


@pytest.fixture(scope="module")
def patterns(tmp_path_factory):
    """The forecast, one night on, of a state of format 2 that has learned 3.3 years of patterns.

    Store a sold at the rates below, and not on Sundays; b at 1.5 times those. Both sold 1.5 times
    as much in December, 1.4 on Saturdays, 1.3 on the 15th and at the fair, and shut at Christmas.
    The item "event" sold tenfold at the fair and "date" on 17 November. "fridays" sold 12, "winter"
    8 in November and December, and "stopped" 6 until August.
    """
    shop = Shop(tmp_path_factory.mktemp("patterns"))
    shutil.copytree(stored_state.FIXTURES / "state-2-with-patterns" / "out", shop.out)
    rates = {f"plain{n}": 12 for n in range(8)} | {"event": 4, "date": 4, "weighed": 3.1}
    rates |= dict.fromkeys(["fridays", "winter", "stopped", "never", "slow"], 0)
    night = pd.DataFrame(
        [(s, item, x * rate) for s, x in (("a", 1), ("b", 1.5)) for item, rate in rates.items()],
        columns=["store", "item", "units"],
    ).assign(date=pd.Timestamp("2026-10-26").date())
    fairs = pd.to_datetime(["2023-11-08", "2024-11-19", "2025-11-06", "2026-11-11"])
    events = pd.DataFrame({"date": fairs.date, "event": "fair"})
    notes = shop.run(night, events=events, horizon=70, windows=(7,)).notes
    assert mentions(notes, "Continued")
    forecasts = shop.tables()["forecasts"]
    dates = pd.to_datetime(forecasts["date"]).dt
    return forecasts.assign(
        item=forecasts["item"].str.rstrip("01234567"),
        weekday=dates.day_name(),
        month=dates.month,
        day=dates.day,
        units=forecasts["mean"] / np.where(forecasts["store"] == "b", 1.5, 1),
    )


@pytest.mark.parametrize(
    ("item", "when", "low", "high"),
    [
        ("fridays", "weekday == 'Friday' and month == 11", 9, 16),
        ("fridays", "weekday != 'Friday'", 0, 0.1),
        ("event", "month == 11 and day == 11", 39, 65),
        ("date", "month == 11 and day == 17", 24, 50),  # format 2 itself said 31 of the 40
        ("date", "month == 11 and day == 18", 3, 5.5),
        ("plain", "month == 11 and day == 17", 10, 15),  # another's peak is not lent
        ("winter", "month == 11 and day > 8 and weekday == 'Tuesday'", 6, 10),
        ("winter", "month == 12 and weekday == 'Tuesday'", 9, 15),
        ("winter", "month == 10", 0, 4),
        ("stopped", "month == 11", 0, 0.6),
        ("never", "month == 11", 0, 0.05),
        ("weighed", "month == 11 and weekday == 'Monday'", 2.4, 3.6),
        ("plain", "month == 11 and weekday == 'Monday'", 10.2, 13.8),
        ("plain", "month == 11 and weekday == 'Saturday'", 15, 19),
        ("plain", "month == 12 and weekday == 'Monday'", 16, 20),
        ("plain", "month == 11 and day == 15 and store == 'b'", 14, 17),
        ("plain", "month == 11 and day == 11", 14, 21),
        ("plain", "weekday == 'Sunday' and store == 'a'", 0, 0.5),
        ("plain", "month == 12 and day == 25", 0, 1),
    ],
)
def test_the_patterns_that_format_2_has_learned_carry_over(patterns, item, when, low, high):
    assert low <= patterns[patterns["item"] == item].query(when)["units"].mean() <= high


def test_a_series_that_has_outgrown_its_first_sale_keeps_its_weight_in_the_totals():
    store = Store(np.full((60, 2), 40.0) * np.where(np.arange(60) > 2, [[1], [25]], 1).T).update()
    assert store.items["aggregate_unit"] == pytest.approx([1, 5], abs=0.1)
    earlier = np.zeros(2, earlier_dtype(store.spec, 2))
    earlier["season_history"] = np.nan
    for name in earlier.dtype.names:
        if name in store.items.dtype.names and earlier[name].shape == store.items[name].shape:
            earlier[name] = store.items[name]
    earlier["aggregate_unit"], earlier["sale_size"] = 1.0, [40, 1000]
    store.items, store.done = migrate_items(store.spec, earlier, 2, FIRST_DAY + 54, [(), ()]), 55
    assert (store.update().items["aggregate_unit"] == 1).all()


def assert_near(forecasts, others, sd):
    """Each mean is within so much of its sd, and they are neither higher nor lower on the whole."""
    assert (abs(forecasts["mean"] - others["mean"]) / others["sd"]).max() < sd
    assert (forecasts["mean"] / others["mean"]).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("step", ["day", "week"])
def test_format_2_stays_near_its_own_forecast(shop, step):
    history, _, settings = stored_state.unpack_later(shop.out, 2, step)
    before = shop.tables()
    if step == "week":  # that version held the last week's mean price, and this the last day's
        week = history[history["day"] > history["day"].max() - 7].eval("paid = units * price")
        sums = week.groupby(["store", "item"], as_index=False)[["paid", "units"]].sum()
        plan = sums.assign(price=sums["paid"] / sums["units"], promo=False)
        settings = settings | {"plan": plan.assign(date=day(history["day"].max().item() + 1))}
    notes = shop.run(history[history["day"] == history["day"].max()], **settings).notes
    assert mentions(notes, "Continued")
    assert not mentions(notes, "--refit")
    after = shop.tables()
    assert {name: list(after[name])[: table.shape[1]] for name, table in before.items()} == {
        name: list(table) for name, table in before.items()
    }
    assert_near(after["forecasts"], before["forecasts"], sd=1 / 2)  # its estimators are others


@pytest.mark.parametrize("step", ["day", "week"])
def test_format_2_goes_on_by_the_week_as_at_once(shop, tmp_path, step):
    _, later, settings = stored_state.unpack_later(shop.out, 2, step)
    for _, week in later.groupby(later["day"] // 7):
        shop.run(week, **settings, block_size=3)
    at_once = Shop(tmp_path / "at-once")
    stored_state.unpack_later(at_once.out, 2, step)
    at_once.run(later, **settings)
    assert_same_tables(shop.tables(), at_once.tables())
    assert len(pipeline.explain(shop.out, item="i0")) == len(shop.tables()["forecasts"]) / 4


@pytest.mark.parametrize("step", ["day", "week"])
def test_format_2_goes_on_as_a_refit_would(shop, tmp_path, step):
    history, later, settings = stored_state.unpack_later(shop.out, 2, step)
    shop.run(later, **settings)
    refitted = Shop(tmp_path / "refitted")
    # The continued state's record is still empty.
    refitted.run(pd.concat([history, later]), **settings, model={"correction": False})
    continued, anew = (own.tables()["forecasts"] for own in (shop, refitted))
    assert_near(continued, anew, sd=1 / 4)


def test_format_2_is_explained_only_after_a_night_and_can_be_rolled_back_to(shop):
    _, later, settings = stored_state.unpack_later(shop.out, 2, "day")
    before = shop.files()
    with pytest.raises(InputError, match="Run one more night"):
        pipeline.explain(shop.out, item="i0")
    shop.run(later, **settings)
    roll_back(Folder(shop.out))
    assert {path: data for path, data in shop.files().items() if path in before} == before
