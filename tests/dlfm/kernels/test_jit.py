"""Kernels are compiled once, and never cached beside their source."""

import os
import subprocess
import sys

import pytest

MODULE = """
from dlfm.kernels.jit import kernel

@kernel
def double(x):
    return 2 * x
"""
CALL = "from installed import double; print(double(21), len(double.stats.cache_misses))"
REHEARSED = """
import gc
from numba.core.dispatcher import Dispatcher
from pipeline import warm_up
from tests.support.retail_arrays import Store, busy_units

def compiled():
    return sum(len(f.signatures) for f in gc.get_objects() if isinstance(f, Dispatcher))

warm_up.learning(), warm_up.forecasting()
before, store = compiled(), Store(busy_units()).update()
store.paths(store.forecast()), store.forecast().quantiles([0.1, 0.9])
print(compiled() - before)
"""


@pytest.mark.parametrize("has_home", [True, False])
def test_workers_compile_a_kernel_once_and_leave_the_install_alone(tmp_path, has_home):
    site, home, temporary = (tmp_path / name for name in ("site", "home", "tmp"))
    site.mkdir(), temporary.mkdir()
    home.mkdir() if has_home else home.touch()
    (site / "installed.py").write_text(MODULE)
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env |= {"HOME": str(home), "TMPDIR": str(temporary)}
    command = [sys.executable, "-B", "-c", CALL]
    workers = [subprocess.Popen(command, cwd=site, env=env, stdout=subprocess.PIPE) for _ in "ab"]
    assert sorted(worker.communicate()[0].split() for worker in workers) == [
        [b"42", b"0"],
        [b"42", b"1"],
    ]
    assert [file.name for file in site.iterdir()] == ["installed.py"]
    assert list((home if has_home else temporary).rglob("*.nbc"))


def test_the_warm_ups_compile_all_that_the_model_needs(pytestconfig):
    command = [sys.executable, "-c", REHEARSED]
    assert subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True) == "0\n"
