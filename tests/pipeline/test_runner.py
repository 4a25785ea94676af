import operator
import os
import subprocess
import sys
import time

import psutil
import pytest

from pipeline.cluster import DaskRunner, local_cluster
from pipeline.errors import InputError
from pipeline.runner import InProcessRunner, Watcher
from tests.support import tasks


@pytest.fixture(params=["in process", "dask"])
def runner(request):
    return request.getfixturevalue("dask_runner") if request.param == "dask" else InProcessRunner()


def test_futures_are_dependencies_also_inside_lists_and_dicts(runner):
    one, two = runner.submit(abs, -1), runner.submit(abs, -2)
    nested = runner.submit(repr, [one, (two, 3), {"key": one}, (len, "text")])
    assert runner.gather([nested, two]) == [repr([1, (2, 3), {"key": 1}, (len, "text")]), 2]


@pytest.mark.parametrize("count", [1, 2, 7, 16])
def test_reduce_keeps_the_order(runner, count):
    root = runner.reduce(operator.add, (runner.submit(list, [n]) for n in range(count)))
    assert runner.gather([root]) == [list(range(count))]


def test_reduce_frees_its_inputs_as_it_goes(runner):
    blocks = (runner.submit(tasks.Counted, 1, 0) for _ in range(160))
    (root,) = runner.gather([runner.reduce(tasks.Counted.merge, blocks)])
    assert root.blocks == 160
    assert root.most_alive <= 44  # two for each unfinished merge, and the open subtrees


def test_tasks_that_share_an_input_are_spread_over_the_workers(dask_runner):
    def work():
        shared = dask_runner.submit(abs, 1)
        return dask_runner.gather([dask_runner.submit(tasks.pid, 0.02, shared) for _ in range(8)])

    pids = dask_runner.stage("s", work)
    assert len(set(pids)) == 2


def test_collect_keeps_the_order_and_submits_as_workers_come_free(runner):
    def naps():
        for n in range(20):
            assert sum(not getattr(f, "done", lambda: True)() for f in futures) < 2 * runner.workers
            futures.append(runner.submit(tasks.after, 0.03 * (n % 3), n))
            yield futures[-1]

    futures = []
    assert runner.collect(naps(), 20) == list(range(20))


def test_map_keeps_the_order_and_fills_in_futures(runner):
    one, two = runner.submit(abs, -1), runner.submit(abs, -2)
    calls = [((n, (one if n < 70 else two,)),) for n in range(100)]
    assert runner.map(repr, calls, 100) == [repr((n, (1 if n < 70 else 2,))) for n in range(100)]


def test_a_batch_has_many_calls_but_the_last_ones_are_short(runner):
    batches = runner.map_batches(list, abs, zip(range(1000)), 1000)
    assert [n for batch in batches for n in batch] == list(range(1000))
    assert len(batches) < 40
    assert len(batches[-1]) == 1


def test_fold_merges_each_group_in_order(runner):
    groups = [[([n],) for n in range(size)] for size in (1, 700, 9)]
    merged = runner.gather(runner.fold(operator.add, list, groups))
    assert merged == [list(range(size)) for size in (1, 700, 9)]


def test_a_worker_that_joins_during_a_stage_is_counted():
    def naps():
        client.cluster.scale(2)
        while runner.workers == 1 and time.monotonic() < deadline:
            yield runner.submit(time.sleep, 0.05)

    with local_cluster(workers=1) as client:
        runner, deadline = DaskRunner(client), time.monotonic() + 60
        runner.stage("s", lambda: runner.collect(naps(), 1))
        assert runner.workers == 2


def test_a_tasks_error_arrives_as_it_is(runner):
    def work():
        return runner.gather([runner.submit(abs, runner.submit(tasks.refuse))])

    with pytest.raises(InputError, match="row 7"):
        runner.stage("read", work)


def test_a_task_is_run_again_after_a_passing_storage_error(runner, tmp_path):
    assert runner.gather([runner.submit(tasks.fail_once, tmp_path / "failed")]) == ["second try"]
    assert runner.map(tasks.fail_once, [(tmp_path / "in a batch",)], 1) == ["second try"]


def test_progress_counts_each_stages_own_tasks(dask_client):
    class Recorder(Watcher):
        def progress(self, done, submitted):
            seen.append((done, submitted))

    runner = DaskRunner(dask_client, Recorder())
    for count in (10, 20):
        seen = []
        naps = (runner.submit(time.sleep, 0.02) for _ in range(count))
        runner.stage("s", lambda naps=naps: runner.gather(list(naps)))
        assert {submitted for _, submitted in seen} == {count}
        assert seen == sorted(seen)
    assert list(runner.timings) == ["s"]


def test_a_local_cluster_listens_on_loopback_only(dask_client):
    pids = [os.getpid(), *dask_client.run(os.getpid).values()]
    sockets = [socket for pid in pids for socket in psutil.Process(pid).net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_the_in_process_runner_needs_no_dask():
    check = "import sys, pipeline.runner, pipeline.publishing; print('dask' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "False\n"


def test_a_started_task_that_failed_is_run_again_when_it_is_next_waited_for(dask_runner, tmp_path):
    wait = dask_runner.start(tasks.refuse_once, tmp_path / "mark")
    with pytest.raises(InputError, match="the first time"):
        wait()
    assert wait() == "done"
