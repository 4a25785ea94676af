import errno
import pickle
import threading

import aiohttp
import fsspec.config
import pyarrow as pa
import pytest
from botocore.exceptions import EndpointConnectionError
from fsspec.implementations.memory import MemoryFileSystem

from pipeline import s3, storage
from pipeline.errors import InputError
from pipeline.storage import Folder, read_ahead, retried, without_credentials


@pytest.fixture(params=["disk", "s3"])
def root(request, tmp_path):
    return Folder(request.getfixturevalue("s3_bucket") if request.param == "s3" else tmp_path)


def test_files_are_written_listed_read_in_parts_and_removed(root):
    folder = root / "a[1]*"
    (root / "a1x").write_bytes("neighbour", b"")
    assert (folder.exists(), folder.list(), folder.sizes()) == (False, [], {})

    folder.write_bytes("deep/digits", b"0123456789")
    table = pa.table({"n": range(6), "text": list("abcdef")})
    receipt = folder.write_table("t.parquet", table, row_group_size=2)
    assert folder.list() == ["deep", "t.parquet"]
    assert folder.sizes() == {"deep/digits": 10, "t.parquet": receipt.size}
    assert folder.read_bytes("deep/digits", 2, 5) == b"234"
    assert folder.read_table("t.parquet") == table
    assert folder.read_table("t.parquet", ["n"], [1]).to_pydict() == {"n": [2, 3]}

    folder.remove()
    folder.remove()
    assert root.sizes() == {"a1x/neighbour": 0}


def test_a_flipped_bit_in_a_table_is_noticed_at_the_first_try(tmp_path, monkeypatch):
    monkeypatch.setattr(storage.retries.time, "sleep", lambda _: pytest.fail("retried"))
    folder = Folder(tmp_path)
    folder.write_table("t.parquet", pa.table({"n": range(1000)}), compression="none")
    data = bytearray(folder.read_bytes("t.parquet"))
    data[500] ^= 1
    folder.write_bytes("t.parquet", data)
    with pytest.raises(pa.ArrowInvalid, match="checksum"):
        folder.read_table("t.parquet")


def test_a_relative_folder_stays_put_when_sent_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sent = pickle.dumps(Folder("out") / "x")
    monkeypatch.chdir("/")
    pickle.loads(sent).write_bytes("file", b"1")
    assert (tmp_path / "out/x/file").read_bytes() == b"1"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://key:se/cr+et@bucket/a", "s3://bucket/a"),
        ("sftp://me:p@ss@host/a", "sftp://host/a"),
        ("see https://token@host/a.csv?sig=abc&x=1 now", "see https://host/a.csv now"),
        ("s3://bucket/day-??.csv", "s3://bucket/day-??.csv"),
        ("s3://bucket/me@home/a", "s3://bucket/me@home/a"),
        ("http://host:8080/me@home/a", "http://host:8080/me@home/a"),
        ("abfss://shop@a.dfs.core.windows.net/x?sig=abc", "abfss://shop@a.dfs.core.windows.net/x"),
        ("abfs://shop:key@a.dfs.core.windows.net/x", "abfs://a.dfs.core.windows.net/x"),
        ("/data/me:1@home", "/data/me:1@home"),
    ],
)
def test_credentials_are_removed_and_nothing_else(text, shown):
    assert without_credentials(text) == shown


@pytest.mark.parametrize("url", ["nowhere://me:hunter2@host/out", "s3://key:hunter2@bucket/out"])
def test_a_url_that_cannot_work_is_bad_input(url):
    with pytest.raises(InputError, match=r"://(host|bucket)/out") as refusal:
        Folder(url).list()
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("code", "tries"), [(errno.EIO, 3), (errno.ENOSPC, 1), (errno.ENOENT, 1), (errno.EACCES, 1)]
)
def test_only_errors_that_may_pass_are_retried(monkeypatch, code, tries):
    monkeypatch.setattr(storage.retries, "_RETRY_PAUSES", (0, 0))
    calls = []

    def fail():
        calls.append(code)
        raise OSError(code, "failed")

    with pytest.raises(OSError, match="failed"):
        retried(fail)
    assert len(calls) == tries


@pytest.mark.parametrize(
    "error",
    [EndpointConnectionError(endpoint_url="http://store"), aiohttp.ServerDisconnectedError()],
)
def test_a_lost_connection_is_retried_and_ends_as_an_os_error(monkeypatch, error):
    monkeypatch.setattr(storage.retries, "_RETRY_PAUSES", (0, 0))
    calls = []

    def fail():
        calls.append(error)
        raise error

    with pytest.raises(ConnectionError, match=str(error)):
        retried(fail)
    assert len(calls) == 3


@pytest.mark.parametrize(
    ("store", "removed_singly"), [("takes batches", 0), ("skips a key", 3), ("takes none", 6)]
)
def test_s3_objects_are_removed_in_batches(s3_bucket, monkeypatch, store, removed_singly):
    monkeypatch.setattr(s3, "_KEYS_PER_REQUEST", 2)
    folder, singly = Folder(s3_bucket) / "many", []
    for name in ("a", "b[1]", "c*", "d&<e>", "f g", "h/i"):
        folder.write_bytes(name, b"")
    call_s3, rm_file = folder.fs.call_s3, folder.fs.rm_file

    def delete_batch(method, **request):
        if store == "takes none":
            raise OSError(errno.ENOSYS, "Not implemented")
        if store == "skips a key":
            request["Delete"]["Objects"].pop()
        return call_s3(method, **request)

    monkeypatch.setattr(folder.fs, "call_s3", delete_batch)
    monkeypatch.setattr(folder.fs, "rm_file", lambda path: singly.append(rm_file(path)))
    folder.remove()
    assert (folder.sizes(), len(singly)) == ({}, removed_singly)


def test_s3_has_a_connection_for_each_call_and_keeps_the_users_settings(s3_bucket, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "s3", {"config_kwargs": {"read_timeout": 77}})
    config = Folder(s3_bucket).fs.s3.meta.config
    assert (config.max_pool_connections, config.read_timeout) == (storage.threads.CALLS_AT_ONCE, 77)


def test_reads_overlap_keep_their_order_and_do_not_run_far_ahead():
    together, keys = threading.Barrier(2, timeout=60), iter(range(100))

    def read(key):
        if key < 2:
            together.wait()
        return key

    results = read_ahead(read, keys)
    assert next(results) == 0
    assert next(keys) == storage.threads._READS_AHEAD
    assert list(results) == [key for key in range(1, 100) if key != storage.threads._READS_AHEAD]


def test_a_copy_on_azure_is_complete_when_it_returns(monkeypatch):
    """The stand-in's own copy never ends, where adlfs's may end too late."""
    store = MemoryFileSystem(skip_instance_cache=True)
    monkeypatch.setattr(store, "cp_file", lambda *_: None)
    monkeypatch.setattr(fsspec, "url_to_fs", lambda *_, **__: (store, "/azure-stand-in"))
    folder = Folder("abfss://shop@account.dfs.core.windows.net/out")
    folder.write_bytes("staged", b"rows")
    folder.copy_object(folder.path("staged"), folder.path("published"))
    assert folder.read_bytes("published") == b"rows"


def test_a_write_that_fails_names_its_file(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(storage.folder.Path, "write_bytes", full)
    with pytest.raises(OSError, match="No space") as failure:
        Folder(tmp_path).write_bytes("a", b"rows")
    assert pickle.loads(pickle.dumps(failure.value)).filename == str(tmp_path / "a")
