"""Tiny tables to publish, and a stand-in for an object store that is quick enough to crash often.

Run as a program, it publishes once for every change that publishing makes to the storage, each
time in a new process and a new copy of the output, with a fault at that change.
"""

import errno
import itertools
import json
import os
import shutil
import signal
import sys
import tempfile
from contextlib import suppress
from datetime import date
from pathlib import Path

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from pipeline import storage
from pipeline.publishing import open_output
from pipeline.storage import Folder

MONDAY, TUESDAY = date(2024, 1, 1), date(2024, 1, 2)
OLD_FILES = {"forecasts": 2, "totals": 1, "paths": 1}
NEW_FILES = {"forecasts": 1, "totals": 1}


def write(output, files, value):
    return {
        table: [
            (output.staging / table).write_table(f"part-{n}.parquet", pa.table({"x": [value]}))
            for n in range(count)
        ]
        for table, count in files.items()
    }


def publish(out, as_of, files, value, warnings=(), keep_states=2, runner=None):
    with open_output(out, keep_states, runner=runner) as output:
        state = output.staging / "state"
        state.write_json("value.json", value)
        state.write_json("blocks/0.json", value)
        record = {"value": value, "fingerprint": value, "warnings": list(warnings)}
        output.publish(as_of, write(output, files, value), record, state)


def contents(out):
    """The value in each published file, by its path."""
    out = Folder(out)
    found = {}
    for name in out.sizes():
        if name.startswith("_runs") and name.endswith(".json"):
            found[name] = out.read_json(name)["value"]
        elif name.startswith("_state"):
            found[name] = out.read_json(name)
        elif not name.startswith("_"):
            found[name] = out.read_table(name)["x"][0].as_py()
    return found


class Bucket(LocalFileSystem):
    """`bucket:///path`: objects appear whole, and a folder exists only while it holds one."""

    protocol = "bucket"

    @classmethod
    def _strip_protocol(cls, path):
        return path.removeprefix("bucket://")

    def ls(self, path, detail=False, **kwargs):
        found = super().ls(path, detail=True)
        found = [entry for entry in found if _holds_a_file(Path(entry["name"]))]
        return found if detail else [entry["name"] for entry in found]

    def pipe_file(self, path, value, mode="overwrite", **kwargs):
        if mode == "create" and os.path.exists(path):
            raise FileExistsError(path)
        sys.audit("bucket.put")
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(delete=False) as upload:
            upload.write(value)
        os.replace(upload.name, path)

    def cp_file(self, source, target, **kwargs):
        self.pipe_file(target, Path(source).read_bytes())

    def rm_file(self, path):
        sys.audit("bucket.delete")
        os.remove(path)


def _holds_a_file(path):
    return path.is_file() or any(inner.is_file() for inner in path.rglob("*"))


fsspec.register_implementation("bucket", Bucket, clobber=True)


def _arm(fault, at, on_disk):
    """Bring about the fault at the change numbered `at`. Returns the count of changes."""
    changes = itertools.count()

    def hook(event, arguments):
        if on_disk:
            writes = event == "open" and arguments[2] & os.O_CREAT
            takes_space = writes or (event == "os.mkdir" and not os.path.isdir(arguments[0]))
            takes_space = takes_space or event == "os.link"
            is_change = takes_space or event in ("os.rename", "os.remove")
        else:
            takes_space, is_change = event == "bucket.put", event.startswith("bucket.")
        if not is_change:
            return
        number = next(changes)
        if fault == "kill" and number == at:
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "interrupt" and number == at:
            raise KeyboardInterrupt
        if fault == "hiccup" and number == at:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        if fault == "full" and number >= at and takes_space:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    sys.addaudithook(hook)
    return changes


def _publish_with_faults(folder, protocol, as_of, fault):
    for at in itertools.count():
        out = shutil.copytree(folder / "before", folder / f"{fault}-{at}")
        if not (child := os.fork()):
            changes, status = _arm(fault, at, on_disk=not protocol), 1
            try:
                with suppress(OSError, KeyboardInterrupt):
                    publish(f"{protocol}{out}", as_of, NEW_FILES, 2.0)
                    status = 0 if next(changes) > at else 3
            finally:
                os._exit(status)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status == 3:  # the run ended before the fault was due
            return
        yield f"{protocol}{out}", status


if __name__ == "__main__":
    storage.retries._RETRY_PAUSES = (0, 0)
    folder, protocol, as_of = Path(sys.argv[1]), sys.argv[2], date.fromisoformat(sys.argv[3])
    publish(f"{protocol}{folder}/before", MONDAY, OLD_FILES, 1.0)
    faults = sys.argv[4:]
    json.dump(
        {f: list(_publish_with_faults(folder, protocol, as_of, f)) for f in faults}, sys.stdout
    )
