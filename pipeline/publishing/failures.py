"""The record that a failed night leaves, so that `dlfm status` can tell of it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import TypedDict, cast

from pipeline.errors import failure_code
from pipeline.publishing import layout
from pipeline.storage import Folder, without_credentials

_FILE = "failure.json"  # beside the lock: it is about the writer, and no part of what is published


class Failure(TypedDict):
    """Why a run failed, and when."""

    at: str
    code: str  # from `failure_code`
    message: str


@contextmanager
def failure_recorded(out: Folder) -> Iterator[None]:
    """Leave a record in an output, if it exists, should the block fail; and clear it if not."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        message = without_credentials(str(error) or type(error).__name__)
        with suppress(Exception):  # the storage may be what failed, and the error matters more
            if {layout.LOCK, layout.RECORDS} & {*out.list()}:
                failure = Failure(at=now, code=failure_code(error), message=message)
                (out / layout.LOCK).write_json(_FILE, failure)
        raise
    with suppress(OSError):
        (out / layout.LOCK).remove_files([_FILE])


def last_failure(out: Folder) -> Failure | None:
    """The failure of the last night, unless one has been published since."""
    failure, day = layout.read_note(out / layout.LOCK, _FILE), layout.state_day(out)
    record = layout.find_record(out, day) if failure and day else None
    is_past = failure and record and failure["at"] < record["published_at"]
    return None if is_past else cast(Failure | None, failure)
