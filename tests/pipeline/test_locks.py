import errno
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from botocore.exceptions import NoCredentialsError

from pipeline import storage
from pipeline.errors import InputError
from pipeline.publishing import LockError, commit, locks, open_output, state_day, steps
from pipeline.status import read_status
from pipeline.storage import Folder
from tests.support.processes import PATIENCE, service, wait_until
from tests.support.toy_output import MONDAY, TUESDAY, contents, publish, write

HOLD_THE_LOCK = """
import signal, sys
from pipeline.publishing import open_output
with open_output(sys.argv[1]):
    print("locked", flush=True)
    signal.pause()
"""


@pytest.fixture(params=["disk", "s3"])
def out(request, tmp_path):
    root = request.getfixturevalue("s3_bucket") if request.param == "s3" else tmp_path
    return f"{root}/out"


def take_the_lock_away(out):
    """On a disk someone deletes the lock; on S3 the holder stalls until its lease lapses."""
    folder = Folder(out) / "_lock"
    if folder.is_local:
        folder.remove()
    for name in folder.list():
        folder.write_json(name, folder.read_json(name) | {"expires": time.time() - 1})


def test_a_second_run_is_refused_until_the_first_is_dead(out, tmp_path):
    with service([sys.executable, "-c", HOLD_THE_LOCK, out], tmp_path) as first:
        wait_until(lambda: "locked" in first.log.read_text(), first)
        with pytest.raises(LockError, match=rf"Another run is writing .*process {first.pid} on"):
            publish(out, MONDAY, {"forecasts": 1}, 1.0)
        status = read_status(Folder(out))
        assert f"process {first.pid} " in status.running
        assert status.unfinished == []

    status = read_status(Folder(out))
    assert status.running is None
    assert "stopped before it finished" in status.unfinished[0]
    publish(out, MONDAY, {"forecasts": 1}, 1.0)
    status = read_status(Folder(out))
    assert (status.published, status.running, status.unfinished) == ([MONDAY], None, [])


def test_a_run_that_lost_its_lock_cannot_publish_or_disturb_its_successor(out):
    with ExitStack() as first_run:
        first = first_run.enter_context(open_output(out))
        stale = write(first, {"forecasts": 1}, 1.0)
        take_the_lock_away(out)
        with open_output(out) as second:
            fresh = write(second, {"forecasts": 1}, 2.0)
            with pytest.raises(LockError, match="lost its lock"):
                first.publish(MONDAY, stale, {"value": 1.0})
            first_run.close()
            with pytest.raises(LockError, match="Another run"):
                publish(out, MONDAY, {}, 3.0)
            second.publish(MONDAY, fresh, {"value": 2.0})
    assert set(contents(out).values()) == {2.0}


def test_a_journal_written_after_the_lock_was_lost_is_void(out, monkeypatch):
    def stall_then_write(staging, prepared):
        monkeypatch.undo()
        take_the_lock_away(out)
        publish(out, MONDAY, {"forecasts": 1}, 2.0)
        commit.write_journal(staging, prepared)

    monkeypatch.setattr(commit, "write_journal", stall_then_write)
    with pytest.raises(LockError, match="lost its lock"):
        publish(out, MONDAY, {"forecasts": 1}, 1.0)
    with open_output(out):
        assert list(contents(out).values()) == [2.0] * 4


def test_of_two_runs_that_find_no_lease_only_one_gets_it(s3_bucket, monkeypatch):
    leases = [locks.Lease(Folder(s3_bucket)) for _ in range(2)]
    both_have_looked, in_turn = threading.Barrier(2), threading.Lock()

    def acquire(lease):
        def find_nobody(names):
            del lease._live_holder
            both_have_looked.wait()
            in_turn.acquire()  # moto's conditional write is not atomic, as S3's is

        lease._live_holder = find_nobody
        try:
            lease.acquire()
        finally:
            in_turn.release()
        return lease

    with ThreadPoolExecutor(2) as pool:
        attempts = [pool.submit(acquire, lease) for lease in leases]
    (winner,) = [attempt.result() for attempt in attempts if not attempt.exception()]
    assert any(isinstance(attempt.exception(), LockError) for attempt in attempts)
    winner.check()
    winner.release()


@pytest.mark.parametrize("together", [False, True])
def test_one_run_holds_the_lease_even_if_two_conditional_writes_succeed(
    s3_bucket, monkeypatch, together
):
    """Each run reads back its own write. Then they claim one after the other, or at once."""
    leases = [locks.Lease(Folder(s3_bucket)) for _ in range(2)]
    meeting, in_turn = threading.Barrier(2, timeout=PATIENCE), threading.Lock()
    claim_alone = locks.Lease._claim_alone

    def create(lease):
        meeting.wait()
        in_turn.acquire()
        lease._folder.write_json(lease._name, lease._note(locks.LEASE_SECONDS))

    def claim(lease):
        if together:
            lease._claims.write_bytes(lease._claim, b"")
            in_turn.release()
            meeting.wait()
            return claim_alone(lease)
        try:
            return claim_alone(lease)
        finally:
            in_turn.release()

    monkeypatch.setattr(locks.Lease, "_create", create)
    monkeypatch.setattr(locks.Lease, "_claim_alone", claim)
    with ThreadPoolExecutor(2) as pool:
        errors = [attempt.exception() for attempt in [pool.submit(one.acquire) for one in leases]]
    winner = leases[errors.index(None)]
    assert isinstance(errors[1 - errors.index(None)], LockError)
    winner.check()
    winner.release()


@pytest.mark.parametrize("code", [errno.EEXIST, errno.EINVAL, errno.EIO])
def test_a_lost_race_is_told_as_such_however_the_store_words_it(s3_bucket, monkeypatch, code):
    """These are what s3fs makes of AWS's 412, of another store's, and of a 409."""
    out = Folder(s3_bucket)
    rival = locks.Lease(out)

    def lose(*_, **__):
        monkeypatch.undo()
        rival.acquire()
        monkeypatch.setattr(storage.retries.time, "sleep", lambda _: pytest.fail("retried"))
        raise OSError(code, "At least one of the pre-conditions you specified did not hold")

    monkeypatch.setattr(out.fs, "pipe_file", lose)
    with pytest.raises(LockError, match="Another run is writing"):
        locks.Lease(out).acquire()
    rival.release()


def test_a_missing_bucket_is_not_taken_for_another_run(s3_bucket):
    with pytest.raises(InputError, match=r"Cannot write to .*bucket does not exist"):
        publish(f"{s3_bucket}-missing/out", MONDAY, {}, 1.0)


def test_a_run_that_lost_its_lock_does_not_prune_its_successors_state(out, monkeypatch):
    def stall_then_list(folder):
        monkeypatch.undo()
        take_the_lock_away(out)
        publish(out, TUESDAY, {"forecasts": 1}, 2.0)
        return steps.state_days(folder)

    monkeypatch.setattr(steps, "state_days", stall_then_list)
    with pytest.raises(LockError, match="lost its lock"):
        publish(out, MONDAY, {"forecasts": 1}, 1.0)
    assert state_day(Folder(out)) == TUESDAY


def test_a_machine_of_the_same_name_is_not_taken_for_this_one(monkeypatch):
    ours = locks._this_run() | {"pid": 2**22 + 1}
    assert locks._has_died(ours)
    monkeypatch.setattr(locks.Path, "read_text", lambda _: "another boot")
    assert not locks._has_died(ours)


def test_another_machines_lease_holds_until_it_lapses(s3_bucket):
    note = {"token": "t", "host": "far", "pid_namespace": "", "pid": 2**22 + 1, "since": "noon"}
    folder = Folder(s3_bucket) / "_lock"
    folder.write_json("000000000009.json", note | {"expires": time.time() + 600})
    with pytest.raises(LockError, match="on far, since noon"):
        publish(s3_bucket, MONDAY, {}, 1.0)
    take_the_lock_away(s3_bucket)
    with open_output(s3_bucket):
        assert folder.list() == ["000000000010.json"]


def test_a_lease_is_renewed_while_the_run_works_even_after_a_failure(s3_bucket, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.8)
    folder = Folder(s3_bucket) / "_lock"
    with open_output(s3_bucket):
        (name,) = folder.list()

        def fail_once(*_):
            patch.undo()
            raise NoCredentialsError

        patch = pytest.MonkeyPatch()
        patch.setattr(locks.Lease, "check", fail_once)
        wait_until(lambda: locks.Lease.check is not fail_once)
        first_term = folder.read_json(name)["expires"]
        assert wait_until(lambda: folder.read_json(name)["expires"] > first_term)
