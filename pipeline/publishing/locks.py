"""One writer to an output folder at a time, and no waiting for a writer that died."""

import json
import os
import random
import socket
import threading
import time
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock
import psutil

from pipeline.errors import OperationalError
from pipeline.publishing.layout import LOCK, read_note
from pipeline.storage import Folder, retried

LEASE_SECONDS = 120
_CLAIMS = f"{LOCK}_claims"
_CLAIM_TRIES = 6


class LockError(OperationalError):
    """Another run is writing to this output."""

    code = "locked"


def lock_for(out: Folder) -> "DiskLock | Lease":
    """The kind of lock that suits where an output folder is. It is not yet acquired."""
    return DiskLock(out) if out.is_local else Lease(out)


class DiskLock:
    """A lock of the operating system's, which ends with the process that holds it."""

    def __init__(self, out: Folder) -> None:
        self._out = out
        self._folder = out / LOCK
        self._me = _this_run()
        self._lock = filelock.FileLock(self._folder.path("lock"), timeout=0, thread_local=False)

    def acquire(self) -> None:
        """Take the lock, or raise `LockError` at once if another run has it."""
        os.makedirs(self._folder.path(), exist_ok=True)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise _in_use(self._out, read_note(self._folder, "holder.json")) from None
        try:
            self._folder.write_json("holder.json", self._me)
        except OSError:
            self._lock.release()
            raise

    def check(self) -> None:
        """Raise `LockError` if the lock is lost, as it is when someone deletes its files."""
        if read_note(self._folder, "holder.json") != self._me:
            raise _lost(self._out)

    def release(self) -> None:
        """Give the lock up."""
        with suppress(LockError, OSError):
            self.check()
            self._folder.remove("holder.json")
        self._lock.release()

    def holder(self) -> dict[str, Any] | None:
        """The note of the live run that holds the lock, or None."""
        # Trying the lock could turn a run away, so only a note that may be stale is worth it.
        if note := read_note(self._folder, "holder.json"):
            with suppress(filelock.Timeout, OSError), self._lock:
                return None
        return note


class Lease:
    """A lock on an object store, which lapses unless its holder keeps renewing it.

    Leases are numbered and the highest number holds. Each is created by a conditional write, so
    of two runs that reach for the same number only one gets it. On some stores two such writes can
    both succeed. So the winner also leaves a claim under a name of its own, and holds the lease
    only if it then sees no other claim to that number: of two, at least one sees the other's.
    """

    def __init__(self, out: Folder) -> None:
        self._out = out
        self._folder = out / LOCK
        self._me = _this_run()
        self._claims = out / _CLAIMS
        self._name = self._claim = ""
        self._written = 0.0
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def acquire(self) -> None:
        """Take the lease and keep renewing it, or raise `LockError` if another run has it."""
        claims, earlier = self._claims.list(), self._names()  # in this order: a claim comes second
        if holder := self._live_holder(earlier):
            raise _in_use(self._out, holder)
        used = [name.partition(".")[0] for name in claims + earlier]
        number = max((int(digits) for digits in used if digits.isdecimal()), default=0) + 1
        self._name, self._claim = f"{number:012}.json", f"{number:012}.{self._me['token']}"
        self._written = time.time()
        retried(self._create)
        note = read_note(self._folder, self._name) or {}
        if note.get("token") != self._me["token"] or not self._claim_alone() or not self._is_mine():
            raise _in_use(self._out, self.holder())
        self._folder.remove_files(earlier)
        self._claims.remove_files(claims)
        self._renewer.start()

    def check(self) -> None:
        """Renew the lease, so that the next step has most of its term; `LockError` if lost."""
        # Google Cloud Storage lets an object be written only once a second.
        if time.time() - self._written > LEASE_SECONDS / 24:
            self._extend(LEASE_SECONDS)
        elif not self._is_mine():
            raise _lost(self._out)

    def release(self) -> None:
        """Give the lease up."""
        self._released.set()
        self._renewer.join()
        with suppress(LockError, OSError):  # the lease lapses by itself
            self._extend(-LEASE_SECONDS)

    def holder(self) -> dict[str, Any] | None:
        """The note of the live run that holds the lease, or None."""
        return self._live_holder(self._names())

    def _create(self) -> None:
        note = json.dumps(self._note(LEASE_SECONDS)).encode()
        try:
            self._folder.fs.pipe_file(self._folder.path(self._name), note, mode="create")
        except OSError:
            # Stores word a refusal in many ways, so look whether the number is taken. It may be
            # ours, from a try whose answer was lost.
            if not any(name >= self._name for name in self._names()):
                raise

    def _claim_alone(self) -> bool:
        """Claim the lease's number, and say whether no other run claims it too.

        A holder's claim stays. Two that see each other both step back, for different times.
        """
        number = self._name.removesuffix("json")
        for attempt in range(_CLAIM_TRIES):
            self._claims.write_bytes(self._claim, b"")
            if [name for name in self._claims.list() if name.startswith(number)] == [self._claim]:
                return True
            self._claims.remove_files([self._claim])
            time.sleep(random.SystemRandom().uniform(0, 0.05 * 2**attempt))
        return False

    def _names(self) -> list[str]:
        return [name for name in self._folder.list() if name.removesuffix(".json").isdigit()]

    def _live_holder(self, names: list[str]) -> dict[str, Any] | None:
        note = read_note(self._folder, names[-1]) if names else None
        return note if note and note["expires"] > time.time() and not _has_died(note) else None

    def _is_mine(self) -> bool:
        return self._claims.exists(self._claim) and self._names()[-1:] == [self._name]

    def _note(self, seconds: float) -> dict[str, Any]:
        return {**self._me, "expires": time.time() + seconds}

    def _extend(self, seconds: float) -> None:
        if not self._is_mine():
            raise _lost(self._out)
        now = time.time()
        self._folder.write_json(self._name, self._note(seconds))
        self._written = now

    def _keep_renewing(self) -> None:
        while not self._released.wait(LEASE_SECONDS / 8):
            with suppress(Exception):  # the run finds out at its own next check
                self.check()


def describe(holder: dict[str, Any]) -> str:
    """A lock's holder in words: its process, its host and since when."""
    return f"process {holder['pid']} on {holder['host']}, since {holder['since']}"


def _this_run() -> dict[str, Any]:
    return {
        "token": uuid.uuid4().hex,
        "host": socket.gethostname(),
        "pid_namespace": _pid_namespace(),
        "pid": os.getpid(),
        "since": datetime.now(UTC).isoformat(timespec="seconds"),
    }


def _pid_namespace() -> str:
    """A name for the set of processes that this one can see; empty if it is unknown.

    Containers, and machines cloned from one image, can share a host name but not processes.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


def _has_died(note: dict[str, Any]) -> bool:
    """True only if the holder ran on this machine and is gone."""
    if (note["host"], note["pid_namespace"]) != (socket.gethostname(), _pid_namespace()):
        return False
    try:
        return psutil.Process(note["pid"]).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _in_use(out: Folder, holder: dict[str, Any] | None) -> LockError:
    who = f" ({describe(holder)})" if holder else ""
    return LockError(f"Another run is writing to {out}{who}. Wait for it to end, or stop it.")


def _lost(out: Folder) -> LockError:
    return LockError(f"This run has lost its lock on {out}, so it may not publish. Run it again.")
