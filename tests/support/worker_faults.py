"""A Dask worker preload that brings about the fault named by TEST_FAULT, in the folder `.`."""

import errno
import itertools
import os
import signal
import sys
import time
from pathlib import Path

from dlfm import retail


def dask_setup(worker):
    if os.environ["TEST_FAULT"] == "stall":
        _before("forecast_items", _stall)
    else:
        _before("update_stores", _die_once)
        _before("forecast_items", _die_once)
        sys.addaudithook(_fail_now_and_then)


def _before(name, fault):
    function = getattr(retail, name)

    def faulty(*args, **kwargs):
        fault(name)
        return function(*args, **kwargs)

    setattr(retail, name, faulty)


def _stall(_):
    Path("stalled").touch()
    time.sleep(600)


def _die_once(name):
    try:
        os.mkdir(f"died-in-{name}")
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


_files_opened = itertools.count()


def _fail_now_and_then(event, arguments):
    is_data = event == "open" and str(arguments[0]).endswith((".parquet", ".draft"))
    if is_data and next(_files_opened) % 5 == 0:
        Path("storage-failed").touch()
        raise OSError(errno.EIO, os.strerror(errno.EIO))
