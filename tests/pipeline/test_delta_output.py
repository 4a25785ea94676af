"""The Delta tables hold exactly what is published, whatever was done to the output."""

import shutil
import sys
from datetime import date

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from pipeline.errors import InputError
from pipeline.publishing import PublishingError, delta, open_output
from pipeline.publishing.pruning import prune
from pipeline.publishing.rollback import roll_back
from pipeline.runner import InProcessRunner
from pipeline.storage import Folder
from tests.support.delta import assert_mirrored, open_delta
from tests.support.network_runs import run_on, simulated_flows
from tests.support.retail import Shop, make_sales
from tests.support.toy_output import NEW_FILES, OLD_FILES, write


def publish(out, number, value, lake=None, files=OLD_FILES, runner=None):
    with open_output(out, 5, lake and str(lake), runner) as output:
        output.publish(date(2024, 1, number), write(output, files, value), {"fingerprint": value})


@pytest.fixture(params=["disk", "s3"])
def places(request, tmp_path):
    top = request.getfixturevalue("s3_bucket") if request.param == "s3" else tmp_path / "my 100%"
    return Folder(tmp_path / "out"), Folder(top) / "lake"


def test_reruns_rollback_and_prune_are_followed(places):
    out, lake = places
    publish(out, 1, 1.0)
    publish(out, 2, 2.0, lake)  # the earlier date joins too
    assert open_delta(lake, "forecasts").version() == 1  # one transaction for each date
    publish(out, 2, 2.5, files=NEW_FILES)
    assert open_delta(lake, "forecasts").version() == 2
    assert_mirrored(out, lake)
    roll_back(out)
    publish(out, 3, 3.0)
    prune(out, 2)
    assert_mirrored(out, lake)
    assert sorted(open_delta(lake, "paths").to_pandas()["x"]) == [2, 3]


def test_a_table_added_again_with_the_same_size_is_followed(tmp_path):
    publish(out := tmp_path / "out", 1, 1.0, lake := tmp_path / "lake")
    for value in (2.0, 3.0):
        with open_output(out) as output:
            output.add(date(2024, 1, 1), write(output, {"scores": 1}, value))
    assert DeltaTable(lake / "scores").to_pandas()["x"].tolist() == [3]
    assert DeltaTable(lake / "forecasts").version() == 0


def test_the_next_command_catches_up_after_a_crash_at_any_commit(tmp_path, monkeypatch):
    replace, left = delta._DeltaTable.replace, 0

    def dying(*arguments):
        nonlocal left
        if (left := left - 1) < 0:
            raise KeyboardInterrupt
        replace(*arguments)

    for survived in range(len(OLD_FILES)):
        out, lake = tmp_path / f"out{survived}", tmp_path / f"lake{survived}"
        publish(out, 1, 1.0, lake)
        with monkeypatch.context() as patch:
            patch.setattr(delta._DeltaTable, "replace", dying)
            left = survived
            with pytest.raises(KeyboardInterrupt):
                publish(out, 1, 1.5)
        values = [set(DeltaTable(lake / name).to_pandas()["x"]) for name in OLD_FILES]
        assert sorted(map(sorted, values)) == [[1]] * (3 - survived) + [[1.5]] * survived
        publish(out, 2, 2.0)
        assert_mirrored(out, lake)


def test_a_deleted_table_or_row_comes_back_and_a_deleted_folder_does_not(tmp_path):
    publish(out := tmp_path / "out", 1, 1.0, lake := tmp_path / "lake")
    shutil.rmtree(lake / "totals")
    DeltaTable(lake / "paths").delete()
    publish(out, 2, 2.0)
    assert_mirrored(out, lake)
    shutil.rmtree(lake)
    publish(out, 3, 3.0)
    assert not lake.exists()


def test_tables_that_are_not_this_outputs_are_never_changed(tmp_path):
    publish(out := tmp_path / "out", 1, 1.0, lake := tmp_path / "lake")
    shutil.copytree(out, copy := tmp_path / "copy")
    publish(copy, 2, 2.0)
    write_deltalake(tmp_path / "mine" / "totals", pa.table({"x": [9.0]}))
    for folder, message in [
        (lake, "follows another output"),
        (tmp_path / "mine", "already has a `totals`"),
        (copy, "would mix"),
        (copy / "forecasts" / "delta", "would mix"),
        (lake / "_dlfm.json", "Cannot write to --delta"),
    ]:
        with pytest.raises(InputError, match=message):
            publish(copy, 3, 3.0, folder)
    assert not (copy / "_runs" / "2024-01-03.json").exists()
    assert_mirrored(out, lake)
    publish(copy, 3, 3.0, copy / "delta")
    assert_mirrored(copy, copy / "delta")


def test_without_the_extra_nothing_is_published(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"pip install .dlfm\[delta\]"):
        publish(tmp_path / "out", 1, 1.0, tmp_path / "lake")
    assert not (tmp_path / "out" / "_runs").exists()


def test_files_that_only_the_worker_sees_are_not_committed(tmp_path):
    class OtherMounts(InProcessRunner):
        def gather(self, futures):
            shutil.rmtree(tmp_path / "lake" / "forecasts", ignore_errors=True)
            return super().gather(futures)

    with pytest.raises(PublishingError, match="same mounts"):
        publish(tmp_path / "out", 1, 1.0, tmp_path / "lake", runner=OtherMounts())


def test_real_tables_merge_their_columns_on_a_cluster(tmp_path, dask_runner):
    shop, sales = Shop(tmp_path, delta=(lake := tmp_path / "lake")), make_sales(days=22)
    shop.backfill(sales, 19, 20, quantiles=[0.5], level=["all"], save_paths=True)
    shop.run(sales, dask_runner, quantiles=[0.9], level=["store"], block_size=3)
    assert_mirrored(shop.out, lake)
    totals = pl.scan_delta(str(lake / "totals")).filter(pl.col("q900") > 0, store="s01").collect()
    assert totals["as_of"].to_list() == [date(2024, 1, 22)] * 7
    assert totals["q500"].is_null().all()


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_a_networks_times_keep_their_zone_or_its_absence(tmp_path, zone):
    flows = simulated_flows(tmp_path, days=2)
    flows["time"] = pd.to_datetime(flows["time"]).dt.tz_localize(zone)
    run_on(flows, tmp_path / "out", delta=tmp_path / "lake")
    assert_mirrored(tmp_path / "out", tmp_path / "lake")


def test_a_truncated_copy_is_made_again(tmp_path):
    shop, lake = Shop(tmp_path), tmp_path / "lake"
    shop.run(make_sales(stores=1), delta=lake)
    next((lake / "forecasts").rglob("*.parquet")).write_bytes(b"")
    prune(Folder(shop.out), 1)
    assert_mirrored(shop.out, lake)
