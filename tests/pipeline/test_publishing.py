import errno
import math
import os
from contextlib import suppress
from unittest.mock import Mock

import pyarrow as pa
import pytest

from pipeline.errors import InputError, OperationalError
from pipeline.publishing import (
    PublishingError,
    each_record,
    layout,
    newest_first,
    open_output,
    read_record,
    state_day,
)
from pipeline.runner import InProcessRunner
from pipeline.status import read_status
from pipeline.storage import Folder
from tests.support.toy_output import MONDAY, TUESDAY, contents, publish, write


@pytest.fixture(params=["", "bucket://"], ids=["disk", "bucket"])
def out(request, tmp_path):
    return f"{request.param}{tmp_path}/out"


def test_a_replaced_date_keeps_nothing_of_the_earlier_run(out):
    publish(out, MONDAY, {"forecasts": 2, "paths": 1}, 1.0)
    publish(out, MONDAY, {"forecasts": 1}, 2.0)
    assert contents(out) == {
        "forecasts/as_of=2024-01-01/part-0.parquet": 2.0,
        "_runs/2024-01-01.json": 2.0,
        "_state/as_of=2024-01-01/value.json": 2.0,
        "_state/as_of=2024-01-01/blocks/0.json": 2.0,
    }


@pytest.mark.parametrize("storage", ["tmp_path", "s3_bucket"])
def test_workers_move_the_files_of_a_large_commit(request, storage, monkeypatch):
    outs = [Folder(request.getfixturevalue(storage)) / name for name in ("here", "workers")]
    runner = Mock(wraps=request.getfixturevalue("dask_runner"))
    monkeypatch.setattr("pipeline.publishing.files._FILES_PER_CALL", 1)
    for value, files in enumerate([{"forecasts": 4}, {"forecasts": 3}]):
        publish(outs[0], MONDAY, files, value)
        publish(outs[1], MONDAY, files, value, runner=runner)
    assert runner.map.called
    assert contents(str(outs[1])) == contents(str(outs[0]))
    kept = [(out / "_undo" / (out / "_undo").list()[-1]).sizes().keys() for out in outs]
    assert kept[1] == kept[0]


def test_a_flush_that_fails_on_a_worker_is_not_tried_again(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.publishing.files._FILES_PER_CALL", 1)
    monkeypatch.setattr(os, "fsync", Mock(side_effect=[OSError(errno.EIO, "lost"), *[None] * 99]))
    with pytest.raises(OSError, match="lost"):
        publish(tmp_path, MONDAY, {"forecasts": 2}, 1.0, runner=InProcessRunner())
    assert contents(tmp_path) == {}


def test_the_old_state_is_pruned_and_the_old_tables_stay(out):
    publish(out, MONDAY, {"forecasts": 1}, 1.0)
    publish(out, TUESDAY, {"forecasts": 1}, 2.0)
    assert (Folder(out) / "_state").list() == ["as_of=2024-01-02"]
    assert contents(out)["forecasts/as_of=2024-01-01/part-0.parquet"] == 1.0
    with open_output(out) as output:
        assert output.state().read_json("value.json") == 2.0


def test_many_dates_under_one_lock_leave_the_state_alone(out):
    publish(out, TUESDAY, {"forecasts": 1}, 1.0)
    with open_output(out) as output:
        for day in (MONDAY, TUESDAY):
            output.publish(day, write(output, {"forecasts": 2}, 2.0), {"value": 2.0})
        records = dict(each_record(output.folder)).values()
        assert [record["tables"]["forecasts"]["rows"] for record in records] == [2, 2]
        assert output.state().read_json("value.json") == 1.0
    assert state_day(Folder(out)) == TUESDAY


def test_an_added_table_joins_the_record_and_goes_when_the_date_is_replaced(out):
    publish(out, MONDAY, {"forecasts": 1}, 1.0)
    before = contents(out)
    with open_output(out) as output:
        output.add(MONDAY, write(output, {"scores": 2}, 5.0))
        output.add(MONDAY, write(output, {"scores": 1}, 6.0))
    assert contents(out) == before | {"scores/as_of=2024-01-01/part-0.parquet": 6.0}
    assert list(read_record(Folder(out), MONDAY)["tables"]) == ["forecasts", "scores"]
    publish(out, MONDAY, {"forecasts": 1}, 1.0)
    assert contents(out) == before


@pytest.mark.parametrize("values", [[math.nan], [math.inf], [1.0, None], [[1.0, math.nan]]])
def test_numbers_that_are_not_finite_are_not_published(out, values):
    with open_output(out) as output:
        file = output.staging.write_table("0.parquet", pa.table({"q500": values}))
        with pytest.raises(PublishingError, match=r"forecasts .* not finite in q500"):
            output.publish(MONDAY, {"forecasts": [file]}, {})
    assert contents(out) == {}


def test_missing_rows_and_damaged_files_are_not_published(out):
    with open_output(out) as output:
        tables = write(output, {"forecasts": 2}, 1.0)
        with pytest.raises(PublishingError, match="2 rows instead of 3"):
            output.publish(MONDAY, tables, {}, expected_rows={"forecasts": 3})
        with pytest.raises(PublishingError, match="same name"):
            output.publish(MONDAY, {"forecasts": tables["forecasts"] * 2}, {})
        (output.staging / "forecasts").write_bytes("part-1.parquet", b"PAR1")
        with pytest.raises(PublishingError, match=r"part-1\.parquet is missing or not as"):
            output.publish(MONDAY, tables, {})
    assert contents(out) == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [(b'{"format_', "damaged"), (b"[]", "damaged"), (b'{"format_version": 2}', "newer dlfm")],
)
def test_an_unreadable_record_is_named(tmp_path, text, message):
    (Folder(tmp_path) / "_runs").write_bytes("2024-01-01.json", text)
    with pytest.raises(InputError, match=rf"2024-01-01\.json .*{message}"):
        dict(each_record(Folder(tmp_path)))


def test_a_date_whose_record_was_deleted_is_still_replaced_whole(out):
    publish(out, MONDAY, {"forecasts": 2, "paths": 1, "scores": 1}, 1.0)
    (Folder(out) / "_runs").remove("2024-01-01.json")
    publish(out, MONDAY, {"forecasts": 1}, 2.0)
    assert set(contents(out).values()) == {2.0}


def test_an_output_that_is_a_file_is_bad_input(tmp_path):
    (tmp_path / "out").write_text("")
    with pytest.raises(InputError, match="Cannot write to"):
        publish(tmp_path / "out", MONDAY, {}, 1.0)


@pytest.mark.parametrize("torn", [b"", bytes(7)])
def test_notes_that_a_power_cut_tore_do_not_block_the_next_run(tmp_path, torn):
    for name in ("started.json", "commit.json"):
        Folder(tmp_path).write_bytes(f"_staging/dead/{name}", torn)
    assert read_status(Folder(tmp_path)).published == []
    publish(tmp_path, MONDAY, {"forecasts": 1}, 1.0)
    assert (Folder(tmp_path) / "_staging").list() == []


def test_a_write_that_the_disk_lost_is_not_published(tmp_path, monkeypatch):
    """The system says so to the first `fsync` only."""
    errors = [OSError(errno.EIO, "lost")]

    def fsync(_):
        with suppress(IndexError):
            raise errors.pop()

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="lost"):
        publish(tmp_path, MONDAY, {"forecasts": 1}, 1.0)
    assert contents(tmp_path) == {}


def test_a_file_system_that_cannot_flush_can_be_published_to(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", Mock(side_effect=OSError(errno.EINVAL, "not supported")))
    publish(tmp_path, MONDAY, {"forecasts": 1}, 1.0)
    assert state_day(Folder(tmp_path)) == MONDAY


def test_readers_cope_with_a_record_that_is_withdrawn_once_listed(out, monkeypatch):
    publish(out, MONDAY, {"forecasts": 1}, 1.0)
    for listing in ("published_days", "days_for_readers"):
        monkeypatch.setattr(layout, listing, lambda _: [MONDAY, TUESDAY])
    assert read_status(Folder(out)).last_run["as_of"] == str(MONDAY)
    with pytest.raises(OperationalError, match="published anew"):
        next(newest_first(Folder(out)))


def test_a_listing_that_fails_is_not_taken_for_an_empty_folder(tmp_path, monkeypatch):
    """Or a state would be published without some of its files."""
    scandir = os.scandir

    def refuse_blocks(path):
        if str(path).endswith("state/blocks"):
            raise PermissionError(errno.EACCES, "refused")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refuse_blocks)
    with pytest.raises(PermissionError):
        publish(tmp_path, MONDAY, {"forecasts": 1}, 1.0)
    assert state_day(Folder(tmp_path)) is None
