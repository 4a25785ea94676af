"""A state of the first release must open whole, and go on."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from dlfm.retail import new_items
from pipeline.errors import InputError
from pipeline.retail.state import saved
from pipeline.storage import Folder
from tests.support import stored_state
from tests.support.retail import Shop, assert_same_tables, day, mentions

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
    for store in checkpoint.stores.values():
        arrays = pq.read_table(STATE / store.file.name).to_pandas().set_index("name")["values"]
        assert np.isin(arrays["m"], store.read(spec).arrays["m"]).all()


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
    assert json.loads(manifest.read_text())["format_version"] == 2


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
