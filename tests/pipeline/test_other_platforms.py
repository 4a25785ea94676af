"""What Google Cloud Storage and mixed machines do, imitated."""

import pytest

from pipeline.preflight import describe_differences
from pipeline.publishing.locks import Lease
from pipeline.storage import Folder, retried, retries
from tests.support.toy_output import Bucket


def test_a_lease_is_not_rewritten_at_every_check(tmp_path, monkeypatch):
    (lease := Lease(Folder(f"bucket://{tmp_path}"))).acquire()
    with monkeypatch.context() as patch:
        patch.setattr(Bucket, "pipe_file", lambda *_: pytest.fail("it was written again"))
        lease.check()
    lease.release()


def test_gcsfs_errors_are_retried_but_for_a_refusal(monkeypatch):
    monkeypatch.setattr(retries, "_RETRY_PAUSES", (0, 0))
    errors = [
        OSError("Forbidden: b/o"),
        type("HttpError", (Exception,), {"__module__": "gcsfs.retry"})(),
    ]

    def call():
        raise errors.pop()

    with pytest.raises(PermissionError):
        retried(call)


def test_machines_whose_arithmetic_differs_are_told_of():
    one = {"processor": "x86_64 avx2", "numba": "0.61"}
    assert describe_differences([one, one]) == []
    [notice] = describe_differences([one, one | {"processor": "x86_64 avx512f"}])
    assert "avx2, x86_64 avx512f" in notice
