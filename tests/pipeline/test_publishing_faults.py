"""A real process meets a fault at each change that publishing makes, on a disk and in a bucket."""

import json
import os
import signal
import subprocess
import sys

import pytest

from pipeline.publishing import each_record, open_output, partition, state_day
from pipeline.status import read_status
from pipeline.storage import Folder
from tests.support.processes import REPOSITORY
from tests.support.toy_output import MONDAY, NEW_FILES, OLD_FILES, TUESDAY, contents, publish


def assert_records_tell_the_truth(out):
    for as_of, record in dict(each_record(out)).items():
        for table in OLD_FILES:
            folder = partition(out, table, as_of)
            files = record["tables"].get(table, {"files": []})["files"]
            assert folder.sizes() == {file["name"]: file["bytes"] for file in files}
            values = {folder.read_table(file["name"])["x"][0].as_py() for file in files}
            assert values <= {record["value"]}


def assert_partitions_are_whole(found):
    for table in OLD_FILES:
        for day in (MONDAY, TUESDAY):
            values = [v for name, v in found.items() if name.startswith(f"{table}/as_of={day}")]
            assert values in ([], [1.0] * OLD_FILES[table], [2.0] * NEW_FILES.get(table, 0))


@pytest.mark.parametrize(
    ("protocol", "as_of", "faults"),
    [
        pytest.param("", MONDAY, ["kill", "full"], id="replacing a date on a disk"),
        pytest.param("", TUESDAY, ["kill", "interrupt", "hiccup"], id="a new date on a disk"),
        pytest.param("bucket://", MONDAY, ["kill"], id="replacing a date in a bucket"),
        pytest.param("bucket://", TUESDAY, ["kill"], id="a new date in a bucket"),
    ],
)
def test_no_fault_leaves_a_date_halfway(tmp_path, protocol, as_of, faults):
    program = [sys.executable, "-m", "tests.support.toy_output", tmp_path, protocol, str(as_of)]
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # the program forks
    outcomes = json.loads(
        subprocess.check_output([*program, *faults], cwd=REPOSITORY, env=one_thread)
    )
    clean = f"{protocol}{tmp_path}/before"
    before = contents(clean)
    publish(clean, as_of, NEW_FILES, 2.0)
    after = contents(clean)

    assert {status for _, status in outcomes["kill"]} == {-signal.SIGKILL}
    assert {status for _, status in outcomes.get("hiccup", [])[2:]} <= {0}
    for fault, runs in outcomes.items():
        recovered_as = []
        for location, status in runs:
            out, left = Folder(location), contents(location)
            assert_records_tell_the_truth(out)
            if out.is_local:
                assert_partitions_are_whole(left)
            if any(value == 2.0 for name, value in left.items() if name.startswith("_state")):
                assert left[f"_runs/{as_of}.json"] == 2.0, "the state is ahead of the tables"
            if status == 0:
                assert left == after
            if out.is_local and fault in ("full", "interrupt"):
                assert left in (before, after), "a run that lives tidies up by itself"

            with open_output(out):
                recovered_as.append([before, after].index(contents(location)))
            assert not (out / "_staging").sizes()
            if fault == "kill":
                publish(location, as_of, NEW_FILES, 2.0)
                assert contents(location) == after
                assert state_day(out) == as_of
        if fault == "kill":
            assert recovered_as == sorted(recovered_as), "there is one point of no return"
            assert recovered_as.count(0) > 5
            assert recovered_as.count(1) > 5


def test_a_commit_cut_short_on_s3_is_completed_by_status(s3_bucket, monkeypatch):
    out = Folder(f"{s3_bucket}/out [1]*")
    publish(out, MONDAY, OLD_FILES, 1.0)
    copy = Folder.copy_object  # an older fsspec has a file system for each thread

    def refuse_totals(folder, source, target):
        if target.startswith(out.path("totals")):
            raise PermissionError(target)
        copy(folder, source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "copy_object", refuse_totals)
        with pytest.raises(PermissionError):
            publish(out, MONDAY, NEW_FILES, 2.0)
    assert dict(each_record(out)) == {}

    status = read_status(out)
    assert status.published == [MONDAY]
    assert status.unfinished == ["Publishing 2024-01-01 was cut short, and has now been completed."]
    assert_records_tell_the_truth(out)
    assert set(contents(f"{s3_bucket}/out [1]*").values()) == {2.0}
