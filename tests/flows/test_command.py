import inspect
import re
from datetime import date, timedelta

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from flows import terminal
from flows.cli import app
from flows.commands import backfill, backtest, run, serve, status
from flows.job_report import JobReport
from pipeline import explain, read_latest
from pipeline.errors import InputError
from pipeline.publishing import each_record
from pipeline.settings import BackfillSettings, BacktestSettings, RunSettings, flag_name
from pipeline.simulation import grocer
from pipeline.storage import Folder
from tests.support import toy_output
from tests.support.nights import published_bytes, run_here
from tests.support.processes import dlfm

LIST_IMPORTS = {"PYTHONPROFILEIMPORTTIME": 1}


def imported(result):
    return {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}


def test_help_imports_no_heavy_library():
    result = dlfm("run", "--help", env=LIST_IMPORTS)
    assert "--sales" in result.stdout
    assert "typer" in imported(result)
    assert not imported(result) & {
        "numpy",
        "pyarrow",
        "pipeline.settings",
        "prefect",
        "dask",
        "fsspec",
    }


@pytest.mark.parametrize("name", [None, *get_command(app).commands])
def test_help_has_each_flag_or_command_once_under_a_heading_and_the_needed_first(name):
    command = get_command(app).commands[name] if name else get_command(app)
    shown = CliRunner().invoke(app, [*filter(None, [name]), "--help"]).output
    listed = re.findall(r"^  (--[\w-]+|[a-z]+(?=  ))", shown.partition(":\n")[2], re.MULTILINE)
    flags = {flag.opts[0]: flag.help for flag in command.params}
    assert sorted(listed) == sorted([*flags, *getattr(command, "commands", ())])
    assert "Others:" not in shown
    needed = [flag for flag, text in flags.items() if "[required]" in text]
    assert len(flags) < 6 or listed[: len(needed)] == needed
    assert name or listed[:5] == ["demo", "check", "backtest", "run", "report"]


@pytest.mark.parametrize(
    ("command", "settings"),
    [
        (run.run, RunSettings),
        (backfill.backfill, BackfillSettings),
        (backtest.backtest, BacktestSettings),
    ],
)
def test_every_setting_has_a_flag(command, settings):
    flags = {flag_name(name) for name in inspect.signature(command).parameters}
    without_flag = {"--model", "--require-as-of-sales"}
    assert (
        flags - {"--config", "--json"} == set(map(flag_name, settings.model_fields)) - without_flag
    )


def test_the_demo_runs_without_prefect_beside_a_users_own_pipeline_module(tmp_path):
    (tmp_path / "pipeline.py").write_text("raise SystemExit('the wrong pipeline')")
    result = dlfm("demo", "--direct", env=LIST_IMPORTS, cwd=tmp_path)
    assert result.returncode == 0, result.stderr[-2000:]
    assert "simulated" in result.stdout
    assert "q500" in result.stdout
    assert "distributed" in imported(result)
    assert "prefect" not in imported(result)
    report = tmp_path / "demo-out" / "report.html"
    assert result.stdout.splitlines()[-1] == f"Report: {report}"
    page = report.read_text("utf-8")
    assert '"simulated":true' in page
    assert '"left_out":[]' in page
    assert dlfm("report", "--out", "demo-out", cwd=tmp_path).stdout == f"Report: {report}\n"
    *_, record = dict(each_record(Folder(tmp_path / "demo-out"))).values()
    assert record["tables"]["forecasts"]["rows"] == 4 * 60 * 28

    # Each story that the demo tells can be seen in its forecast.
    why = {item: explain(report.parent, "S1", item) for item in (grocer.SEASONAL, grocer.PROMOTED)}
    assert why[grocer.SEASONAL]["season"].mean() > 1.5
    assert why[grocer.PROMOTED]["price"][7:14].min() > 1.2
    medians = read_latest(report.parent, "forecasts").set_index("item")["q500"]
    assert set(medians.index[medians % 1 > 0]) == {grocer.WEIGHED}
    assert read_latest(report.parent, "orders")["quantity"].sum() > 0
    assert {"spike", "stopped"} <= set(read_latest(report.parent, "alerts")["kind"])


def test_the_demo_does_not_overwrite_real_forecasts(tmp_path):
    toy_output.publish(tmp_path, toy_output.MONDAY, {"forecasts": 1}, 1.0)
    result = dlfm("demo", "--out", tmp_path)
    assert result.returncode == 2
    assert "holds real forecasts" in result.stderr


def test_a_bad_value_found_on_a_worker_is_told_briefly(chain, tmp_path, dask_client):
    out = run_here(chain.sales, tmp_path / "out")
    before = published_bytes(out)
    (tmp_path / "[red]day.csv").write_text("item,date,units\na,2025-06-23,1\nb,2025-06-23,lots\n")
    flags = ["--sales", "[red]day.csv", "--out", "out", "--direct"]
    result = dlfm("run", *flags, "--scheduler", dask_client.scheduler.address, cwd=tmp_path)
    assert result.returncode == 2
    assert "[red]day.csv" in result.stderr
    assert "'lots'" in result.stderr
    assert "Traceback" not in result.stderr
    assert published_bytes(out) == before


def test_a_bad_setting_is_named():
    result = dlfm("run", "--sales", "s", "--out", "o", "--horizon", "soon")
    assert result.returncode == 2
    assert result.stderr.startswith("Error: --horizon 'soon'")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--sales", "a.csv", "--sales=b.csv"], "--sales is given more than once"),
        (["--quantiles", "0.5", "--quantiles", "0.9"], "--quantiles is given more than once"),
        (["--sales", "a.csv", "b.csv"], "'b.csv' belongs to no flag"),
    ],
)
def test_a_second_file_or_list_is_not_dropped(words, message):
    result = dlfm("run", *words)
    assert result.returncode == 2
    assert result.stderr.startswith(f"Error: {message}")


def test_status_shows_dates_state_and_the_last_runs_warnings(tmp_path, capsys):
    for day in [*range(9), 10]:
        toy_output.publish(tmp_path, date(2024, 1, 1) + timedelta(day), {"forecasts": 1}, 1.0)
    toy_output.publish(tmp_path, date(2024, 1, 3), {"forecasts": 2}, 1.0, ["[b]3 ids[/] unknown"])
    status.status(config=None, out=str(tmp_path))
    lines = capsys.readouterr().out.splitlines()
    assert lines[1:3] == [
        "Published: 2024-01-01 to 2024-01-09 (9 days), 2024-01-11",
        "State: as of 2024-01-03",
    ]
    assert lines[3].startswith("Last run: as of 2024-01-03")
    assert lines[4:] == [
        "  Rows: forecasts 2",
        "  Warning: [b]3 ids[/] unknown",
        "Rollback can undo the runs of: 2024-01-03; 2024-01-11",
    ]


def test_status_of_a_missing_folder_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        status.status(config=None, out=str(tmp_path / "typo"))


def test_users_text_stays_text_in_the_terminal(capsys):
    odd = "[red]x[/] :smile: \x1b[2J"
    terminal.show(JobReport(odd, [odd], [odd], [{odd: odd, "mean": 1234567.8}]))
    shown = "".join(capsys.readouterr())
    assert shown.count(r"[red]x[/] :smile: \x1b[2J") == 5
    assert "1,234,568" in shown


def test_numbers_line_up_on_the_right(capsys):
    terminal.show(
        JobReport("", rows=[{"of": "days", "in": "9.5%"}, {"of": "sums", "in": "100.0%"}])
    )
    assert " days    9.5% " in capsys.readouterr().out


def test_serve_stores_absolute_paths_and_no_credentials(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = serve._stored(RunSettings(sales="in/*.csv", out="s3://bucket/out", horizon=7))
    assert stored == {"sales": f"{tmp_path}/in/*.csv", "out": "s3://bucket/out", "horizon": 7}
    with pytest.raises(InputError, match="--sales has credentials in its URL"):
        serve._stored(RunSettings(sales="sftp://me:hunter2@host/in", out="out"))


def test_rollback_and_prune_say_what_they_remove(tmp_path):
    out, config = tmp_path / "out", tmp_path / "dlfm.toml"
    for day in (1, 2, 3):
        toy_output.publish(out, toy_output.MONDAY.replace(day=day), {"forecasts": 1}, float(day))
    config.write_text(f"out = '{out}'\nkeep = 1\nto = 2024-01-01  # a backfill's")
    assert dlfm("rollback", "--config", config).stdout.splitlines() == [
        "Withdraw 2024-01-03",
        "Restore the state of 2024-01-02",
        "Rolled back. The latest date is 2024-01-02.",
    ]
    assert dlfm("prune", "--config", config).stdout.splitlines() == [
        "Delete 2024-01-01: 0.0 MB",
        "Pruned. Published: 2024-01-02",
    ]
    assert dlfm("prune", "--out", out, "--keep", 0).returncode == 2
