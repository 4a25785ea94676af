from unittest.mock import Mock

import pytest

from pipeline.cluster import DaskRunner
from pipeline.compiling import NOTICE
from pipeline.runner import InProcessRunner, Watcher
from tests.support.processes import wait_until


@pytest.mark.parametrize("on_dask", [False, True], ids=["here", "dask"])
def test_compiling_is_announced_once_and_only_when_it_happens(on_dask, request):
    import numba

    watcher = Mock(Watcher)
    client = request.getfixturevalue("dask_client") if on_dask else None
    runner = DaskRunner(client, watcher) if on_dask else InProcessRunner(watcher)
    runner.gather([runner.submit(abs, -1)])
    watcher.notice.assert_not_called()

    def compile_one():
        assert runner.gather([runner.submit(lambda: numba.njit(lambda: 1)())]) == [1]
        return watcher.notice.called

    wait_until(compile_one)  # a worker's word may come after so short a task has ended
    compile_one()
    watcher.notice.assert_called_once_with(NOTICE)
