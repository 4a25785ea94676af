"""Continuing from saved state must give the tables of a replay, or refuse."""

import json

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.retail.state.checkpoint import SavedBlock
from tests.support.retail import (
    assert_same_tables,
    day,
    make_events,
    make_items,
    make_sales,
    mentions,
)

SALES = make_sales(days=64)
HISTORY, TONIGHT, WHOLE = (SALES.query(days) for days in ("day < 60", "day == 60", "day <= 60"))
GROUPED = {"group": "dept", "items": make_items()}


def corrected(sales, number):
    is_wrong = (sales["store"] == "s00") & (sales["item"] == "i0") & (sales["day"] == number)
    return sales.assign(units=sales["units"] + 5 * is_wrong)


def test_night_by_night_equals_a_replay_as_stores_items_groups_and_events_join(shop, fresh):
    sales = make_sales(stores=3, items=6, days=70).merge(make_items(6).assign(dept=list("aabbac")))
    sales = sales.assign(promo=sales["price"] < 2).query(
        "(store != 's01' or day >= 48) and (item != 'i4' or day >= 47)"
        " and (item != 'i5' or day >= 52) and (item != 'i3' or day < 40)"
    )
    events = make_events((10, "fair"), (49, "match", "s00"), (55, "closed", "s02"), (72, "match"))
    settings = {"group": "dept", "levels": ["all", "dept", "item"], "covariates": ["promo"]}
    settings |= {"events": events, "country": "US", "look_back": 7}
    last = -1
    for as_of, block_size in [(3, 99), (45, 5), (46, 5), (47, 2), (48, 99), (58, 7), (69, 4)]:
        shop.run(sales[sales["day"].between(last + 1, as_of)], block_size=block_size, **settings)
        last = as_of
        if as_of in (48, 58, 69):
            assert_same_tables(shop.tables(), fresh(sales, as_of=day(as_of), **settings))
    assert [path.name for path in (shop.out / "_state").iterdir()] == [f"as_of={day(69)}"]


@pytest.mark.parametrize("given", ["day <= 60", "30 <= day <= 60"], ids=["whole", "last month"])
def test_old_rows_that_agree_with_the_state_are_not_learned_again(shop, fresh, given):
    shop.run(HISTORY)
    summary = shop.run(SALES.query(given).sample(frac=1, random_state=0), block_size=3)
    assert mentions(summary.notes, f"Continued from the state of {day(59)}")
    assert_same_tables(shop.tables(), fresh(WHOLE))


def test_running_a_date_twice_changes_nothing(shop):
    shop.run(HISTORY)
    shop.run(TONIGHT)
    before = shop.files()
    shop.run(TONIGHT)
    after = shop.files()
    assert after.keys() == before.keys()
    assert {path.parent.name for path in after if after[path] != before[path]} == {"_runs"}


def test_a_stores_day_that_comes_two_nights_late_in_its_own_file(shop, fresh):
    is_late = (SALES["store"] == "s01") & (SALES["day"] == 60)
    shop.run(HISTORY)
    shop.run(SALES[~is_late].query("day == 60"))
    shop.run(SALES.query("day in (61, 62)"))
    assert "no_data" in set(shop.tables()["alerts"]["kind"])
    assert shop.run(SALES[is_late]).as_of == (day(62),)
    assert_same_tables(shop.tables(), fresh(SALES, as_of=day(62)))


def test_a_correction_replaces_its_own_cell_up_to_the_last_day_of_the_look_back(shop, fresh):
    shop.run(HISTORY)
    right = corrected(WHOLE, 46)
    shop.run([TONIGHT, right[right["units"] != WHOLE["units"]]])
    assert_same_tables(shop.tables(), fresh(right))
    again = shop.run(corrected(SALES, 46))
    assert mentions(again.notes, "Continued")


def test_an_older_correction_is_refused_alone_and_replayed_with_the_whole_history(shop, fresh):
    shop.run(HISTORY)
    before, right = shop.files(), corrected(WHOLE, 45)
    with pytest.raises(InputError, match=f"store 's00' on {day(45)}. Give the whole corrected"):
        shop.run(right.query("day in (45, 60)"))
    assert shop.files() == before
    assert mentions(shop.run(right).notes, "Learned from the whole history again")
    assert_same_tables(shop.tables(), fresh(right))
    shop.run(SALES.query("day > 60"))
    assert_same_tables(shop.tables(), fresh(corrected(SALES, 45)))


@pytest.mark.parametrize("number", [20, 57])
def test_rows_that_a_whole_history_lacks_are_gone(shop, fresh, number):
    shop.run(HISTORY)
    fewer = WHOLE.query("item != 'i0' or day != @number")
    shop.run(fewer)
    assert_same_tables(shop.tables(), fresh(fewer))


def test_a_history_without_one_of_the_series_is_not_taken_for_the_whole(shop):
    shop.run(HISTORY)
    with pytest.raises(InputError, match="add --refit"):
        shop.run(WHOLE.query("item != 'i3'"))


def test_a_missed_night_gets_a_warning_until_it_is_delivered(shop, fresh):
    shop.run(HISTORY)
    warnings = shop.run(SALES.query("day > 60")).warnings
    assert mentions(warnings, f"no sales rows in any store: 1; the latest: {day(60)}")
    assert shop.run(TONIGHT).warnings == []
    assert_same_tables(shop.tables(), fresh(SALES))


@pytest.mark.parametrize("number", [425, 30_000, -9000])
def test_a_night_whose_dates_are_all_in_the_wrong_year_is_refused(shop, number):
    shop.run(HISTORY)
    with pytest.raises(InputError, match=f"{day(number)} is far from the other sales"):
        shop.run(TONIGHT.assign(date=day(number)))


def test_one_row_dated_weeks_ahead_does_not_move_the_state_past_the_next_night(shop):
    sales = make_sales(4)
    shop.run(sales.query("day < 59"))
    tonight = pd.concat([sales.query("day == 59"), sales[:1].assign(date=day(79))])
    with pytest.raises(InputError, match=f"{day(79)} is far from the other sales.*--as-of"):
        shop.run(tonight)
    assert shop.run(tonight, as_of=day(59)).as_of == (day(59),)


def test_a_history_that_lacks_a_stores_day_says_that_the_day_was_kept(shop, fresh):
    shop.run(HISTORY)
    assert mentions(shop.run(WHOLE.query("store != 's00' or day != 9")).warnings, "were kept")
    assert_same_tables(shop.tables(), fresh(WHOLE))


def test_an_earlier_as_of_needs_the_history_and_leaves_the_state_alone(shop, fresh):
    shop.run(HISTORY)
    state = {path: data for path, data in shop.files().items() if "_state" in path.parts}
    for part in (SALES.query("day >= 40"), SALES.query("item == 'i0'"), TONIGHT):
        with pytest.raises(InputError, match="needs the whole history"):
            shop.run(part, as_of=day(50))
    shop.run(SALES, as_of=day(50))
    assert_same_tables(shop.tables(50), fresh(SALES, as_of=day(50)))
    assert state.items() <= shop.files().items()


def test_events_before_the_given_calendar_are_remembered(shop, fresh):
    events = make_events((10, "fair"), (52, "fair"), (63, "fair"))
    shop.run(HISTORY, events=events)
    shop.run(TONIGHT, events=events[2:])
    assert_same_tables(shop.tables(), fresh(WHOLE, events=events))


def test_a_changed_past_event_is_an_old_correction(shop, fresh):
    shop.run(HISTORY, events=make_events((10, "fair"), (20, "fair")))
    events = make_events((10, "fair"), (21, "fair"))
    with pytest.raises(InputError, match=f"2 events .* 'fair' on {day(20)}"):
        shop.run(TONIGHT, events=events)
    shop.run(WHOLE, events=events)
    assert_same_tables(shop.tables(), fresh(WHOLE, events=events))


def test_an_item_in_a_new_group_keeps_its_old_one_until_a_replay(shop, fresh):
    shop.run(HISTORY, **GROUPED)
    moved = GROUPED | {"items": make_items().assign(dept=["food", "food", "food", "toys"])}
    assert mentions(shop.run(TONIGHT, **moved).warnings, "1 items have a new dept, such as 'i1'")
    assert_same_tables(shop.tables(), fresh(WHOLE, **GROUPED))
    shop.run(SALES, **moved)
    assert_same_tables(shop.tables(), fresh(SALES, **moved))


def test_forecast_settings_and_the_look_back_may_change_freely(shop, fresh):
    shop.run(HISTORY, look_back=7)
    changed = {"horizon": 10, "quantiles": [0.3], "levels": ["item"], "seed": 4, "look_back": 30}
    shop.run(TONIGHT, **changed)
    assert_same_tables(shop.tables(), fresh(WHOLE, **changed))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (GROUPED, '--group was not set and is now "dept"'),
        ({"model": {"monitor": False}}, "model.monitor was true and is now false"),
    ],
)
def test_changed_model_settings_need_a_refit(shop, fresh, change, message):
    shop.run(HISTORY)
    with pytest.raises(InputError, match=message):
        shop.run(WHOLE, **change)
    shop.run(WHOLE, refit=True, **change)
    assert_same_tables(shop.tables(), fresh(WHOLE, **change))


def test_a_refit_on_less_history_than_the_state_had_gets_a_warning(shop):
    shop.run(HISTORY)
    assert mentions(shop.run(TONIGHT, refit=True).warnings, f"had learned from {day(0)} on")


def test_a_series_whose_model_breaks_restarts_alone_and_is_reported(shop, fresh, monkeypatch):
    read = SavedBlock.read

    def with_the_first_series_broken(*args):
        models, cells = read(*args)
        for name in models.dtype.names:
            if name.endswith("_m"):
                models[name][0] = np.nan
        return models, cells

    # The others would lose only what that series lends them, which is nothing here.
    alone = {"model": {"pooling": False, "correction": False}}
    shop.run(HISTORY, **alone)
    monkeypatch.setattr(SavedBlock, "read", with_the_first_series_broken)
    warnings = shop.run(TONIGHT, **alone).warnings
    assert mentions(warnings, "`restarted`, such as item 'i0' in store 's00'")
    found, right = (own["forecasts"]["mean"][7:] for own in (shop.tables(), fresh(WHOLE, **alone)))
    assert found.tolist() == right.tolist()


def flip_a_bit(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


def test_damage_to_any_file_of_the_state_is_reported(shop):
    shop.run(HISTORY, **GROUPED)
    before = shop.files()
    for path in sorted(shop.out.glob("_state/*/*")):
        path.write_bytes(flip_a_bit(before[path]))
        with pytest.raises(InputError, match=f"damaged: {path.name} .* --refit"):
            shop.run(TONIGHT, **GROUPED)
        path.write_bytes(before[path])
    assert shop.files() == before
    path.unlink()
    with pytest.raises(InputError, match=f"{path.name} is missing"):
        shop.run(TONIGHT, **GROUPED)
    assert shop.run(WHOLE, refit=True, **GROUPED).as_of == (day(60),)


def test_a_newer_state_is_refused(shop):
    shop.run(HISTORY)
    (manifest,) = shop.out.glob("_state/*/manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="format 99, from a newer dlfm"):
        shop.run(TONIGHT)


@pytest.mark.parametrize("sales", [TONIGHT, WHOLE], ids=["tonight", "whole"])
def test_a_closure_ahead_that_is_put_off_is_not_remembered(shop, fresh, sales):
    shop.run(HISTORY, events=make_events((63, "closed")))
    events = make_events((65, "closed"))
    shop.run(sales, events=events)
    assert_same_tables(shop.tables(), fresh(WHOLE, events=events))


def test_events_that_only_the_state_knows_are_named(shop):
    shop.run(HISTORY, events=make_events((10, "fair"), (63, "fair")))
    assert mentions(shop.run(TONIGHT).notes, "2 events were remembered")
    notes = shop.run(WHOLE, events=make_events((63, "fair"))).notes
    assert mentions(notes, f"remembered from earlier nights, such as 'fair' on {day(10)}")


@pytest.mark.parametrize("owner", ["store", "item"])
def test_ids_that_are_written_differently_tonight_get_a_warning(shop, owner):
    shop.run(HISTORY)
    warnings = shop.run(TONIGHT.assign(**{owner: TONIGHT[owner].str.upper()})).warnings
    assert mentions(warnings, f"{owner}s in the sales are new")


def test_a_refit_that_sets_the_state_back_gets_a_warning(shop):
    shop.run(HISTORY)
    warnings = shop.run(HISTORY, as_of=day(50), refit=True).warnings
    assert mentions(warnings, f"set the state back from {day(59)} to {day(50)}")


def test_a_planned_item_that_never_sold_does_not_hide_a_whole_history(shop, fresh):
    plan = SALES.query("item == 'i0' and day > 60").assign(item="launch")
    shop.run(HISTORY, plan=plan)
    shop.run(corrected(WHOLE, 20))
    assert_same_tables(shop.tables(), fresh(corrected(WHOLE, 20)))
