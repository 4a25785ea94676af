import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest

import pipeline
from pipeline.errors import OperationalError
from pipeline.publishing import newest_first
from pipeline.storage import Folder
from tests.support.examples import run_examples
from tests.support.retail import QUICK, Shop, day, make_events, make_items, make_sales

SALES = make_sales(days=30)


def test_dataframes_give_what_files_give(tmp_path):
    plan = make_sales(days=37).query("day >= 30").drop(columns="units")
    given = {"plan": plan, "items": make_items(), "events": make_events((9, "fair"), (32, "fair"))}
    shop = Shop(tmp_path, group="dept", block_size=3)
    shop.run(SALES, **given)
    before = SALES.copy()

    tables = pipeline.forecast(SALES, **given, group="dept", **QUICK)

    pd.testing.assert_frame_equal(SALES, before)
    assert tables.keys() == shop.tables().keys()
    for name, table in tables.items():
        pd.testing.assert_frame_equal(table, pipeline.read_latest(shop.out, name), check_exact=True)
    forecasts = tables["forecasts"]
    np.testing.assert_array_equal(forecasts["mean"], shop.tables()["forecasts"]["mean"])
    assert (forecasts["as_of"] == pd.Timestamp(day(29))).all()
    assert (forecasts["date"] - forecasts["as_of"]).dt.days.equals(forecasts["horizon"].astype(int))


def test_with_out_the_state_is_continued_and_the_latest_date_is_read(tmp_path):
    pipeline.forecast(SALES.query("day < 29"), out=tmp_path, save_paths=True, **QUICK)
    pipeline.forecast(SALES.query("day == 29"), out=tmp_path, **QUICK)
    whole = pipeline.forecast(SALES, **QUICK)
    pd.testing.assert_frame_equal(pipeline.read_latest(tmp_path, "windows"), whole["windows"])
    with pytest.raises(pipeline.InputError, match=r"no table 'paths' as of 2024-01-30. It has al"):
        pipeline.read_latest(tmp_path, "paths")  # yesterday's would pass for today's


def test_warnings_are_told_and_nothing_is_left_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.warns(UserWarning, match="rounded"):
        tables = pipeline.forecast(
            SALES.assign(units=SALES["units"] + 0.25 * (SALES.index == 30)),
            quantiles=pd.Series([0.2, 0.8]),
            as_of=np.datetime64(day(20), "ns"),
            **QUICK,
        )
    assert list(tables["forecasts"].filter(regex=r"^q\d")) == ["q200", "q800"]
    assert tables["forecasts"]["date"].min() == pd.Timestamp(day(21))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("sales", "settings", "message"),
    [
        (SALES.drop(columns="units"), {}, "the sales DataFrame.*units"),
        (SALES[:0], {}, "the sales DataFrame has no rows"),
        (SALES["units"], {}, "Give a pandas DataFrame or a path"),
        (SALES, {"horizn": 7}, "did you mean 'horizon'"),
        (SALES, {"workers": 4}, "runs in this process"),
    ],
)
def test_bad_input_is_explained(sales, settings, message):
    with pytest.raises(pipeline.InputError, match=message):
        pipeline.forecast(sales, **settings)


def test_a_table_is_read_whole_or_not_at_all(tmp_path):
    shop = Shop(tmp_path, block_size=3)
    with pytest.raises(pipeline.InputError, match="Nothing is published"):
        pipeline.read_latest(shop.out, "forecasts")

    shop.run(SALES)
    parts = next(newest_first(Folder(shop.out))).parts("forecasts")
    next(parts)
    shop.run(SALES, seed=1)
    with pytest.raises(OperationalError, match="published anew"):
        list(parts)

    next(shop.out.glob("forecasts/*/*.parquet")).unlink()
    with pytest.raises(pipeline.InputError, match="missing or damaged"):
        pipeline.read_latest(shop.out, "forecasts")


def test_the_package_is_cheap_to_import_and_has_six_names():
    code = (
        "import sys, pipeline; assert not {'numpy', 'pandas', 'pydantic'} & {*sys.modules}; "
        "pipeline.forecast; assert not {'numba', 'distributed', 'prefect'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert dir(pipeline) == [
        "InputError",
        "backtest",
        "explain",
        "forecast",
        "read_latest",
        "scenario",
    ]


def test_the_docs_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples("notebooks.md") == (0, 7)


def test_frames_for_prophet_and_statsforecast_are_taken_as_the_docs_show():
    assert run_examples("how-to/prophet.md") == (0, 1)
