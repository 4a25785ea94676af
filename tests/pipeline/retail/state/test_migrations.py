"""A state of any release must open whole, and go on."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import pipeline
from dlfm.kernels.records import from_triangle
from dlfm.retail import earlier_dtype, migrate_items, new_items
from dlfm.retail.store.events import with_effects
from pipeline.errors import InputError
from pipeline.publishing.rollback import roll_back
from pipeline.retail.state import saved
from pipeline.retail.state.checkpoint import read_stores
from pipeline.storage import Folder
from tests.support import stored_state
from tests.support.retail import Shop, assert_same_tables, day, mentions
from tests.support.retail_arrays import Store

[STATE] = (stored_state.FOLDER / "out" / "_state").iterdir()


@pytest.fixture
def stored(shop):
    """The sales that the stored state has learned, the next night's, and the settings."""
    return stored_state.unpack(shop.out)


def test_the_stored_moments_carry_over():
    checkpoint, spec = saved.read_checkpoint(Folder(STATE))
    [block], ticks = checkpoint.blocks, checkpoint.as_of - checkpoint.step
    models, _ = block.read(spec, 3, ticks, new_items(spec, 0).dtype)
    then = pq.read_table(STATE / block.models.name).to_pandas()
    for dglm in spec.dglms:
        for part in ("m", "C"):
            values = then.filter(regex=rf"^{dglm.name}_{part}\.").to_numpy()
            assert values.any()
            for own, now in zip(values, models[f"{dglm.name}_{part}"], strict=True):
                assert np.isin(own, now).all()
    for store, state in read_stores(checkpoint.stores, spec):
        file = STATE / checkpoint.stores[store].file.name
        arrays = pq.read_table(file).to_pandas().set_index("name")["values"]
        assert np.isin(arrays["m"], whole_moments(state)[0]).all()


def whole_moments(state):
    """M0's m and C, with every event's effect after its other states."""
    arrays, effects = state.arrays, np.arange(len(state.arrays["event_mean"]))
    others = arrays["m"], from_triangle(arrays["C"])
    return with_effects(*others, arrays, state.step, effects, len(effects))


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


@pytest.mark.parametrize("step", ["day", "week"])
def test_every_number_of_format_2_keeps_its_place(step):
    [folder] = (stored_state.folder_of(2, step) / "out" / "_state").iterdir()
    checkpoint, spec = saved.read_checkpoint(Folder(folder))
    [block], ticks = checkpoint.blocks, checkpoint.last_tick - spec.period.last_day(checkpoint.step)
    models, _ = block.read(spec, 3, int(ticks), new_items(spec, 0).dtype)
    then = {
        name.split(" ")[0]: own
        for name, [own] in pq.read_table(folder / block.models.name).to_pydict().items()
    }
    assert np.isnan(models["past_units"]).all()
    for field in {*models.dtype.names} - {"past_units", "most_aggregate_units"}:
        assert models[field].T.tobytes() == then[field], field

    files = checkpoint.stores | {"chain": checkpoint.chain}
    for store, state in read_stores(files, spec):
        rows = pq.read_table(folder / files[store].file.name).to_pylist()
        arrays = {row["name"]: np.frombuffer(row["values"]).reshape(row["shape"]) for row in rows}
        m, C = whole_moments(state)
        assert len(state.events) >= 2
        np.testing.assert_array_equal(m, arrays.pop("m"))
        np.testing.assert_array_equal(C, from_triangle(arrays.pop("C")))
        np.testing.assert_equal({name: state.arrays[name] for name in arrays}, arrays)


def test_a_series_that_has_outgrown_its_first_sale_keeps_its_weight_in_the_totals():
    store = Store(np.full((60, 2), 40.0) * np.where(np.arange(60) > 2, [[1], [25]], 1).T).update()
    assert store.items["aggregate_unit"] == pytest.approx([1, 5], abs=0.1)
    earlier = store.items[[*earlier_dtype(store.spec, 2).names]].copy()
    earlier["aggregate_unit"], earlier["sale_size"] = 1.0, [40, 1000]
    store.items, store.done = migrate_items(store.spec, earlier, 2), 55
    assert (store.update().items["aggregate_unit"] == 1).all()


@pytest.mark.parametrize("step", ["day", "week"])
def test_format_2_gives_its_own_forecast_again_and_goes_on_as_a_refit_would(shop, tmp_path, step):
    history, later, settings = stored_state.unpack_later(shop.out, 2, step)
    before = shop.tables()
    notes = shop.run(history[history["day"] == history["day"].max()], **settings).notes
    assert mentions(notes, "Continued")
    assert not mentions(notes, "--refit")
    after = shop.tables()
    assert {name: list(table) for name, table in after.items()} == {
        name: list(table) for name, table in before.items()
    }
    # M0's slope now drifts, also through the look-back.
    np.testing.assert_allclose(after["forecasts"]["mean"], before["forecasts"]["mean"], rtol=1e-4)

    for _, week in later.groupby(later["day"] // 7):
        shop.run(week, **settings, block_size=3)
    at_once, refitted = Shop(tmp_path / "at-once"), Shop(tmp_path / "refitted")
    stored_state.unpack_later(at_once.out, 2, step)
    at_once.run(later, **settings)
    assert_same_tables(shop.tables(), at_once.tables())
    # The continued state's record is still empty.
    refitted.run(pd.concat([history, later]), **settings, model={"correction": False})
    continued, anew = (own.tables()["forecasts"] for own in (shop, refitted))
    np.testing.assert_allclose(continued["mean"], anew["mean"], rtol=0.02)
    assert len(pipeline.explain(shop.out, item="i0")) == len(continued) / 4


def test_format_2_is_explained_only_after_a_night_and_can_be_rolled_back_to(shop):
    _, later, settings = stored_state.unpack_later(shop.out, 2, "day")
    before = shop.files()
    with pytest.raises(InputError, match="Run one more night"):
        pipeline.explain(shop.out, item="i0")
    shop.run(later, **settings)
    roll_back(Folder(shop.out))
    assert {path: data for path, data in shop.files().items() if path in before} == before
