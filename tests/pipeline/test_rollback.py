"""Rollback and prune on tiny tables, where every published byte can be compared."""

import os
import random
import shutil
from datetime import date, timedelta
from unittest.mock import Mock

import pytest

from pipeline import read_latest
from pipeline.errors import InputError, OperationalError
from pipeline.publishing import LockError, open_output, state_day, steps
from pipeline.publishing.layout import published_days
from pipeline.publishing.pruning import prune
from pipeline.publishing.rollback import roll_back
from pipeline.publishing.undo import kept_runs
from pipeline.status import read_status
from pipeline.storage import Folder
from tests.support.toy_output import NEW_FILES, OLD_FILES, publish, write


@pytest.fixture(params=["", "bucket://"], ids=["disk", "bucket"])
def out(request, tmp_path):
    return Folder(f"{request.param}{tmp_path}/out")


def day(number):
    return date(2024, 1, 1) + timedelta(number)


def snapshot(out, but=("_staging", "_lock", "_undo")):
    return {name: out.read_bytes(name) for name in out.sizes() if not name.startswith(but)}


def nights(out, count, keep_states=2):
    """Publish so many nights, and return the output as it was after each."""
    snapshots = []
    for number in range(count):
        publish(out, day(number), OLD_FILES, float(number), keep_states=keep_states)
        snapshots.append(snapshot(out))
    return snapshots


def backfill(out, numbers, value):
    with open_output(out) as output:
        for number in numbers:
            output.publish(day(number), write(output, NEW_FILES, value), {"fingerprint": value})


@pytest.mark.parametrize("seed", range(3))
def test_rollbacks_retrace_any_runs_byte_for_byte(out, seed):
    rng, stack = random.Random(seed), []
    for value in range(12):
        if stack and rng.random() < 0.35:
            roll_back(out)
            assert snapshot(out) == stack.pop()
            continue
        stack.append(snapshot(out))
        with open_output(out, keep_states=99) as output:
            saves_state = rng.random() < 0.6
            for number in rng.sample(range(4), 1 if saves_state else 2):
                state = output.staging / "state"
                state.write_json("value.json", value)
                tables = write(output, rng.choice([OLD_FILES, NEW_FILES]), float(value))
                record = {"fingerprint": value}
                output.publish(day(number), tables, record, state if saves_state else None)
    while stack:
        roll_back(out)
        assert snapshot(out) == stack.pop()
    assert not (out / "_undo").sizes()


def test_on_s3_and_with_others_files_in_the_way(s3_bucket):
    out = Folder(f"{s3_bucket}/out [1]*")
    before = nights(out, 2)[-1]
    publish(out, day(1), NEW_FILES, 9.0)
    theirs = {f"forecasts/as_of={day(n)}/mine/notes.txt": b"mine" for n in (0, 1)}
    for name, text in theirs.items():
        out.write_bytes(name, text)
    roll_back(out)
    assert snapshot(out) == before | theirs
    prune(out, 1)
    assert snapshot(out) == {k: v for k, v in before.items() if str(day(0)) not in k} | theirs


@pytest.mark.parametrize("keep", [0, 1, 2])
def test_as_many_nights_can_be_undone_as_states_are_kept(out, keep):
    after = nights(out, 4, keep)
    for number in range(keep):
        roll_back(out)
        assert snapshot(out) == after[2 - number]
    with pytest.raises(InputError, match=r"No run .* can be undone"):
        roll_back(out)
    assert snapshot(out) == after[3 - keep]


def test_a_night_that_keeps_nothing_forgets_the_nights_before_it(out):
    nights(out, 2)
    publish(out, day(2), OLD_FILES, 2.0, keep_states=0)
    assert not (out / "_undo").sizes()


def test_retries_and_backfills_do_not_push_the_good_state_out(out):
    good = nights(out, 2)[-1]
    for value in (5.0, 6.0, 7.0):
        publish(out, day(2), OLD_FILES, 2.0)
        backfill(out, [7], value)
    roll_back(out, to=day(1))
    assert snapshot(out) == good
    assert [run.dates for run in kept_runs(out)] == [(day(1),)]


def test_to_a_date_leaves_a_later_backfill_of_earlier_dates(out):
    nights(out, 4, keep_states=3)
    backfill(out, [-3, -2], 9.0)
    said = []
    assert roll_back(out, day(1), announce=said.append).endswith("latest date is 2024-01-02.")
    assert said == ["Withdraw 2024-01-03, 2024-01-04", "Restore the state of 2024-01-02"]
    assert (published_days(out), state_day(out)) == ([day(n) for n in (-3, -2, 0, 1)], day(1))
    assert roll_back(out, day(1)).startswith("There was nothing to withdraw")


def test_what_cannot_be_done_is_refused_and_changes_nothing(out):
    last = nights(out, 5)[-1]
    with pytest.raises(InputError, match=r"earliest state that is kept .* 2024-01-03"):
        roll_back(out, day(1))
    with pytest.raises(InputError, match="nothing would be left"):
        roll_back(out, day(-365))
    with open_output(out):
        for command in (lambda: roll_back(out), lambda: prune(out, 1)):
            with pytest.raises(LockError):
                command()
    out.remove(f"{kept_runs(out)[-1].path}/_state/as_of={day(3)}/value.json")
    with pytest.raises(InputError, match="damaged"):
        roll_back(out)
    assert snapshot(out) == last


def test_a_folder_that_is_not_dlfms_is_left_alone(out):
    out.write_bytes("_staging/theirs/file", b"x")
    for command in (lambda: roll_back(out), lambda: prune(out, 1)):
        with pytest.raises(InputError, match="Nothing is published"):
            command()
    assert list(out.sizes()) == ["_staging/theirs/file"]


def test_a_dry_run_says_the_same_and_writes_nothing(out):
    nights(out, 3)
    for command in (lambda *rest: roll_back(out, None, *rest), lambda *rest: prune(out, 1, *rest)):
        before, dry, real = snapshot(out, but=()), [], []
        command(True, dry.append)
        assert snapshot(out, but=()) == before
        command(False, real.append)
        assert dry == real != []


def test_files_that_dlfm_did_not_write_stay(out):
    after = nights(out, 3)
    places = [f"forecasts/as_of={day(n)}/{x}" for n in (0, 2) for x in ("mine.parquet", "a/b.txt")]
    places += [f"my_table/as_of={day(0)}/part-0.parquet", "_runs/notes.txt", "_undo/mine/x"]
    for name in places:
        out.write_bytes(name, b"mine")
    roll_back(out)
    prune(out, 1)
    assert {out.read_bytes(name) for name in places} == {b"mine"}
    ours = {name: data for name, data in snapshot(out).items() if name not in places}
    assert ours == {name: data for name, data in after[1].items() if str(day(0)) not in name}


def test_a_rollback_does_not_bring_a_pruned_date_back(out):
    nights(out, 3)
    backfill(out, [0, 2], 9.0)
    prune(out, 1)
    assert not [name for name in out.sizes() if f"forecasts/as_of={day(0)}" in name]
    roll_back(out)
    assert published_days(out) == [day(2)]
    roll_back(out, to=day(1))
    assert (published_days(out), state_day(out)) == ([], day(1))


def test_a_rollback_that_failed_is_completed_and_not_repeated(out, monkeypatch):
    after = nights(out, 3)
    with monkeypatch.context() as patch:
        patch.setattr(steps.SetDate, "carry_out", Mock(side_effect=PermissionError))
        with pytest.raises(PermissionError):
            roll_back(out)
    assert read_status(out).unfinished == ["A rollback was cut short, and has now been completed."]
    assert "Nothing more was done" in roll_back(out)
    assert snapshot(out) == after[1]
    roll_back(out)
    assert snapshot(out) == after[0]


def test_a_file_system_without_hard_links_gets_copies(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", Mock(side_effect=PermissionError))
    first = nights(Folder(tmp_path), 2)[0]
    roll_back(Folder(tmp_path))
    assert snapshot(Folder(tmp_path)) == first


def test_the_date_before_is_not_taken_for_the_latest_during_a_republish(out, monkeypatch):
    nights(out, 2)
    with monkeypatch.context() as patch:
        patch.setattr(steps.SetDate, "_write_record", Mock(side_effect=PermissionError))
        with pytest.raises(PermissionError):
            publish(out, day(1), NEW_FILES, 9.0)
    with pytest.raises(OperationalError, match="2024-01-02 was published anew"):
        read_latest(str(out), "forecasts")
    read_status(out)
    assert (out / "_runs").list() == ["2024-01-01.json", "2024-01-02.json"]


def test_a_journal_of_the_first_release_is_completed(out, tmp_path):
    """The files are as that release left them when killed just after it wrote its journal."""
    nights(out, 1)
    staging, record = out / "_staging" / "dead", {"format_version": 1, "tables": {}}
    files = {"totals": {"part-0.parquet": "t/0"}, "_state": {"value.json": "s/0"}}
    for table, sources in files.items():
        for name, source in sources.items():
            staging.write_bytes(f"commit-1/{table}/{name}" if out.is_local else source, b"new")
    if out.is_local:
        staging.write_json("commit-1/record.json", record)
    staging.write_json("started.json", {"started": "then"})
    journal = {"as_of": str(day(0)), "files": files, "dropped": ["forecasts", "paths"]}
    staging.write_json("commit.json", journal | {"record": record, "workspace": "commit-1"})
    shutil.rmtree(tmp_path / "out/_undo")
    with open_output(out):
        assert out.read_json("_runs/2024-01-01.json") == record
    assert snapshot(out, but=("_lock", "_runs")) == {
        "_state/as_of=2024-01-01/value.json": b"new",
        "totals/as_of=2024-01-01/part-0.parquet": b"new",
    }
