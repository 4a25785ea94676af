"""Finding a table's files: through links, and through outages."""

import io
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pandas as pd
import pytest
from botocore.exceptions import EndpointConnectionError

from pipeline import storage
from pipeline.errors import InputError
from pipeline.storage import Folder
from tests.support.reading import read, save

ROW = "item,date,units\na,2016-05-22,3\n"


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(storage.retries, "_RETRY_PAUSES", (0, 0, 0, 0))


def test_linked_partitions_are_read_and_each_file_once(tmp_path):
    sales = tmp_path / "sales"
    save(sales, ROW, "store=1/part.csv")
    save(tmp_path, ROW, "archive/part.csv")
    (sales / "store=2").symlink_to(tmp_path / "archive")
    (sales / "latest").symlink_to("store=1")
    (sales / "store=1" / "up").symlink_to(sales)
    for location in (sales, f"{sales}/*", f"{sales}/*/*.csv", f"{sales}/**/part.csv"):
        assert read(location)["store"] == ["1", "2"]


def test_a_broken_link_is_named(tmp_path):
    save(tmp_path, ROW, "store=1/part.csv")
    (tmp_path / "store=2").symlink_to("unmounted")
    with pytest.raises(InputError, match="store=2 cannot be opened"):
        read(tmp_path)


@pytest.mark.parametrize("kind", ["csv", "excel"])
def test_any_one_request_to_an_object_store_may_fail(s3_bucket, monkeypatch, kind):
    getattr(pd.read_csv(io.StringIO(ROW)), f"to_{kind}")(saved := io.BytesIO(), index=False)
    Folder(s3_bucket).write_bytes("sales/part", saved.getvalue())
    s3 = fsspec.get_filesystem_class("s3")
    call, calls, failing = s3._call_s3, 0, 0

    async def flaky(*arguments, **options):
        nonlocal calls
        calls += 1
        if calls == failing:
            raise EndpointConnectionError(endpoint_url="the store")
        return await call(*arguments, **options)

    monkeypatch.setattr(s3, "_call_s3", flaky)
    monkeypatch.setattr(s3, "call_s3", fsspec.asyn.sync_wrapper(flaky))
    expected = read(f"{s3_bucket}/sales")
    assert calls > 3
    for failing in range(1, calls + 1):
        calls = 0
        assert read(f"{s3_bucket}/sales") == expected, failing


def test_a_web_server_that_hangs_up_is_tried_again_and_not_called_empty(tmp_path):
    hang_ups = 0

    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            nonlocal hang_ups
            hang_ups -= 1
            return super().send_head() if hang_ups < 0 else None

    save(tmp_path, ROW)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            hang_ups = 5
            assert read(f"{url}/sales.csv")["units"] == [3]
            with pytest.raises(InputError, match="Check the path"):
                read(f"{url}/none.csv")
            hang_ups = 1000
            with pytest.raises(ConnectionError):
                read(f"{url}/sales.csv")
        finally:
            server.shutdown()
