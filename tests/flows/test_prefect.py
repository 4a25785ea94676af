"""Flows and deployments against a real `prefect server start`."""

import html
import shlex
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import date, datetime
from unittest.mock import Mock

import httpx
import psutil
import pytest
import yaml

from flows.job_report import JobReport
from pipeline.publishing import each_record, open_output, state_day
from pipeline.storage import Folder
from tests.support.nights import published_bytes, run_here, tables, tiny_chain
from tests.support.processes import (
    LOOPBACK_ONLY,
    PATIENCE,
    REPOSITORY,
    dlfm,
    free_port,
    is_alive,
    script,
    service,
    wait_for_url,
    wait_until,
)


class Patient(httpx.Client):
    """Like Prefect's own client, it asks again while the server's database is busy."""

    def send(self, request, **options):
        def answered():
            response = super(Patient, self).send(request, **options)
            return response if response.status_code != httpx.codes.SERVICE_UNAVAILABLE else None

        return wait_until(answered)


@pytest.fixture
def api(prefect_api):
    with Patient(base_url=prefect_api, trust_env=False, timeout=PATIENCE) as client:
        yield client


def find(api, kind, **filters):
    return api.post(f"/{kind}/filter", json=filters).raise_for_status().json()


def all_that_prefect_keeps(api):
    return repr([find(api, kind) for kind in ("flow_runs", "task_runs", "logs", "artifacts")])


def schedule(api, deployment, slot, **parameters):
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": slot}}
    request = {"state": state, "parameters": parameters}
    response = api.post(f"/deployments/{deployment['id']}/create_flow_run", json=request)
    return response.raise_for_status().json()["id"]


def final_state(api, run_id, *processes):
    def ended():
        state = api.get(f"/flow_runs/{run_id}").json()["state"]
        return state if state["type"] in ("COMPLETED", "FAILED", "CRASHED") else None

    return wait_until(ended, *processes)


def test_a_run_is_a_flow_that_keeps_no_credentials(api, prefect_api, dask_client, chain, tmp_path):
    port = free_port()
    serve_sales = [sys.executable, "-m", "http.server", "-b", "127.0.0.1", port]
    (tmp_path / "sales.csv").write_text("item,date,units\n<b>|,2025-06-21,3\n<b>|,2025-06-22,2\n")
    flags = ["--out", tmp_path / "out", "--scheduler", dask_client.scheduler.address]
    with service(serve_sales, tmp_path) as server:
        wait_for_url(f"http://127.0.0.1:{port}", server)
        done, failed = (
            dlfm("run", "--sales", url, *flags, env={"PREFECT_API_URL": prefect_api})
            for name in ("sales.csv", "missing.csv")
            for url in [f"http://me:hunter2@127.0.0.1:{port}/{name}?signature=hunter2"]
        )
    assert done.returncode == 0, done.stderr
    assert failed.returncode == 2, failed.stderr
    assert "Traceback" not in failed.stderr

    runs = find(api, "flow_runs", flows={"name": {"any_": ["dlfm-run"]}}, sort="START_TIME_ASC")
    assert [run["state_type"] for run in runs] == ["COMPLETED", "FAILED"]
    assert runs[0]["parameters"]["settings"]["sales"] == f"http://127.0.0.1:{port}/sales.csv"
    its_own = {"flow_runs": {"id": {"any_": [runs[0]["id"]]}}}
    stages = list(dict(each_record(Folder(tmp_path / "out")))[date(2025, 6, 22)]["timings"])
    wait_until(lambda: len(find(api, "task_runs", **its_own)) == len([*stages, "publish"]))
    artifacts = find(api, "artifacts", **its_own)
    progress = {a["description"]: a["data"] for a in artifacts if a["type"] == "progress"}
    assert progress == dict.fromkeys([*stages, "publish"], 100)
    (summary,) = [a["data"] for a in artifacts if a["type"] == "markdown"]
    assert "Published 2025-06-22" in summary
    assert "| &#60;b&#62;&#124; |" in summary

    kept = all_that_prefect_keeps(api)
    assert "Published 2025-06-22" in repr(find(api, "logs"))
    printed = done.stdout + done.stderr + failed.stdout + failed.stderr
    assert "hunter2" not in kept + printed + repr(published_bytes(tmp_path / "out"))


def test_the_compose_stack_as_plain_processes(api, prefect_api, s3_bucket, clean_tables, tmp_path):
    """`dlfm serve` on a Dask cluster with all its data on S3. The slot is long past."""
    services = yaml.safe_load((REPOSITORY / "infra/compose.yaml").read_text())["services"]
    port, last_day = str(free_port()), date(2025, 6, 22)

    def start(name, *more):
        text = services[name]["command"].replace("8786", port).replace("//scheduler", "//127.0.0.1")
        text = text.replace("s3://dlfm", s3_bucket).replace("${TIMEZONE:-UTC}", "Pacific/Auckland")
        program, *arguments = shlex.split(text)
        env = {"PREFECT_API_URL": prefect_api, "PREFECT_RUNNER_POLL_FREQUENCY": 1}
        return service([script(program), *arguments, *more], tmp_path / name, env)

    with ExitStack() as stack:
        stack.enter_context(start("scheduler", *LOOPBACK_ONLY))
        worker = stack.enter_context(start("worker", *LOOPBACK_ONLY))
        nightly = stack.enter_context(start("nightly", "--name", "compose"))
        bucket = Folder(s3_bucket)
        sales = tiny_chain(tmp_path / "chain").sales
        bucket.write_bytes("sales/all.parquet", Folder(sales).read_bytes(""))
        run_here(f"{s3_bucket}/sales", f"{s3_bucket}/out", as_of="2025-06-21")

        named = {"deployments": {"name": {"any_": ["compose"]}}}
        (deployment,) = wait_until(lambda: find(api, "deployments", **named), nightly)
        run_id = schedule(api, deployment, "2025-06-22T15:00:00Z")  # 03:00 on the 23rd there
        state = final_state(api, run_id, nightly, worker)
        assert state["type"] == "COMPLETED", nightly.log.read_text()
        nightly.send_signal(signal.SIGTERM)
        assert nightly.wait(PATIENCE) == 0

    (cron,) = [entry["schedule"] for entry in deployment["schedules"]]
    assert (cron["cron"], cron["timezone"]) == ("0 3 * * *", "Pacific/Auckland")
    assert tables(f"{s3_bucket}/out", last_day) == clean_tables
    assert state_day(bucket / "out") == last_day
    assert not (bucket / "out" / "_staging").sizes()
    logs = nightly.log.read_text() + worker.log.read_text() + all_that_prefect_keeps(api)
    assert "test-secret-key" not in logs + repr(published_bytes(f"{s3_bucket}/out"))


def test_serve_recovers_from_being_stopped_in_mid_run(
    api, prefect_api, dask_client, chain, clean_tables, tmp_path
):
    """The test holds the output's lock, which keeps a run going until it is stopped."""
    out, env = (
        tmp_path / "out",
        {"PREFECT_API_URL": prefect_api, "PREFECT_RUNNER_POLL_FREQUENCY": 1},
    )
    command = [script("dlfm"), "serve", "--sales", chain.sales, "--out", out, "--name", "stopped"]
    command += ["--cron", "0 3 29 2 *", "--timezone", "UTC"]
    command += ["--scheduler", dask_client.scheduler.address]

    # As the first release left it after a kill: with a concurrency slot that is never given back.
    flow_id = api.post("/flows/", json={"name": "dlfm-nightly"}).json()["id"]
    stuck = {"name": "stopped", "flow_id": flow_id, "concurrency_limit": 1}
    deployment = api.post("/deployments/", json=stuck).raise_for_status().json()
    limit = deployment["global_concurrency_limit"]["id"]
    api.patch(f"/v2/concurrency_limits/{limit}", json={"active_slots": 1}).raise_for_status()

    def runs():
        ours = {"deployment_id": {"any_": [deployment["id"]]}}
        ours["expected_start_time"] = {"before_": "2025-07-01T00:00:00Z"}
        return sorted(find(api, "flow_runs", flow_runs=ours), key=lambda run: run["created"])

    def is_waiting(serve):
        return "Waiting for the output's lock" in serve.log.read_text()

    with open_output(out):
        for stop in (signal.SIGKILL, signal.SIGTERM):
            with service(command, tmp_path / stop.name, env) as serve:
                if stop == signal.SIGKILL:
                    url = f"/deployments/{deployment['id']}"
                    wait_until(lambda url=url: api.get(url).json()["parameters"], serve)
                    schedule(api, deployment, "2025-06-23T03:00:00Z")
                wait_until(lambda: is_waiting(serve), serve)
                family = psutil.Process(serve.pid).children(recursive=True)
                serve.send_signal(stop)
                assert serve.wait(PATIENCE) == (0 if stop == signal.SIGTERM else -stop)
                wait_until(lambda family=family: not any(map(is_alive, family)))
    with service(command, tmp_path / "last", env) as serve:
        wait_until(lambda: len(runs()) == 3, serve)
        final_state(api, runs()[-1]["id"], serve)
    assert [run["state_type"] for run in runs()] == ["CRASHED", "CRASHED", "COMPLETED"]
    assert tables(out, chain.last_day) == clean_tables


def test_the_deployments_of_prefect_yaml(api, prefect_api, dask_client, chain, tmp_path):
    config = tmp_path / "dlfm.toml"
    settings = {"sales": chain.sales, "out": tmp_path, "scheduler": dask_client.scheduler.address}
    config.write_text("\n".join(f"{key} = '{value}'" for key, value in settings.items()))
    env = {"PREFECT_API_URL": prefect_api, "DLFM_CONFIG": config, "PREFECT_WORKER_QUERY_SECONDS": 1}
    start = shlex.split("worker start --pool dlfm --type process --limit 1 --install-policy never")
    deploy = ["deploy", "--all", "--prefect-file", REPOSITORY / "infra/prefect.yaml"]
    with service([script("prefect"), *start], tmp_path / "worker", env) as worker:
        wait_until(lambda: api.get("/work_pools/dlfm").is_success, worker)
        with service([script("prefect"), *deploy], tmp_path / "deploy", env) as deploying:
            assert deploying.wait(PATIENCE) == 0, deploying.log.read_text()
        nightly = api.get("/deployments/name/dlfm-nightly/nightly").raise_for_status().json()
        backfill = api.get("/deployments/name/dlfm-backfill/backfill").raise_for_status().json()
        too_early = schedule(api, nightly, "2025-06-24T08:00:00Z")
        dates = {"from_date": "2025-06-08", "to_date": "2025-06-15", "every": 7}
        two_dates = schedule(api, backfill, "2025-06-24T09:00:00Z", **dates)
        failed, completed = (final_state(api, run, worker) for run in (too_early, two_dates))

    assert failed["type"] == "FAILED", worker.log.read_text()
    assert "2025-06-23" in failed["message"]
    assert "not arrived" in failed["message"]
    assert completed["type"] == "COMPLETED", worker.log.read_text()
    assert list(dict(each_record(Folder(tmp_path)))) == [date(2025, 6, 8), date(2025, 6, 15)]
    assert nightly["parameters"]["timezone"] == nightly["schedules"][0]["schedule"]["timezone"]


@pytest.mark.parametrize(
    ("slot", "zone", "day"),
    [
        ("2025-06-23T02:00Z", "America/Los_Angeles", "2025-06-21"),
        ("2025-06-22T15:00Z", "Pacific/Auckland", "2025-06-22"),
        ("2025-03-30T22:30Z", "Europe/Berlin", "2025-03-30"),  # 00:30 after a day of 23 hours
        ("2025-10-26T22:30Z", "Europe/Berlin", "2025-10-25"),  # 23:30 on a day of 25 hours
    ],
)
def test_a_slot_forecasts_as_of_the_local_day_before(slot, zone, day):
    from flows.deployments import day_before

    assert day_before(datetime.fromisoformat(slot), zone) == date.fromisoformat(day)


def test_users_text_stays_text_in_the_summary_artifact():
    from markdown_it import MarkdownIt

    from flows.orchestration import as_markdown

    odd = "<script>x</script> ![a](b) *c* _d_ `e` | &amp; \\"
    markdown = as_markdown(JobReport(odd, [odd], [odd], [{odd: odd}]))
    page = MarkdownIt().enable("table").render(markdown)
    assert page.count(html.escape(odd)) == 5


def test_a_stage_is_retried_after_a_passing_error_only(prefect_api, monkeypatch):
    from prefect import flow
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from flows import orchestration
    from pipeline.errors import InputError
    from pipeline.runner import InProcessRunner, Watcher

    monkeypatch.setattr(orchestration, "_RETRY_DELAYS", [0.0, 0.0])
    errors = [InputError("not reached"), InputError("row 7"), ConnectionResetError()]

    def work():
        raise errors.pop()

    @flow
    def two_tries():
        with ThreadPoolExecutor(1) as background:
            InProcessRunner(orchestration._StageTasks(Watcher(), background)).stage("read", work)

    with (
        temporary_settings({PREFECT_API_URL: prefect_api}),
        pytest.raises(InputError, match="row 7"),
    ):
        two_tries()
    orchestration.flush_reports()


@pytest.mark.parametrize("failing", ["create_progress", "update_progress", "create_markdown"])
def test_a_run_goes_on_when_prefect_takes_no_artifacts(prefect_api, monkeypatch, failing):
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from flows import orchestration
    from pipeline.runner import Watcher
    from pipeline.settings import StatusSettings

    def job(_settings, watcher):
        return watcher.stage("read", lambda: watcher.progress(1, 2) or JobReport("Done", [], []))

    job.name = "unwatched"
    away = Mock(side_effect=httpx.ConnectError("away"))
    monkeypatch.setattr(orchestration, f"{failing}_artifact", away)
    monkeypatch.setattr(orchestration, "_SECONDS_BETWEEN_UPDATES", -1)
    with temporary_settings({PREFECT_API_URL: prefect_api}):
        report = orchestration.run_as_flow(job, StatusSettings(out="out"), Watcher())
    assert (report.headline, away.call_count) == ("Done", 1)


def test_a_prefect_server_lost_during_a_run_is_told_in_a_sentence(prefect_api):
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from flows.orchestration import run_as_flow
    from pipeline.errors import OperationalError
    from pipeline.runner import Watcher
    from pipeline.settings import StatusSettings

    job = Mock(side_effect=httpx.ConnectError("away"))
    job.name = "cut-off"
    with (
        temporary_settings({PREFECT_API_URL: prefect_api}),
        pytest.raises(OperationalError, match="Lost the Prefect server"),
    ):
        run_as_flow(job, StatusSettings(out="out"), Watcher())
