"""What a scheduler sees of the command: one JSON document, a failure's code, and a plain log."""

import json
import re
import sys
from contextlib import nullcontext
from unittest.mock import Mock

import pytest

from flows import cli, jobs, terminal
from pipeline.runner import InProcessRunner
from tests.support.retail import day, make_sales


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, and gives its status, its document and its log."""
    monkeypatch.setattr(jobs.Job, "preload", lambda *_: None)
    monkeypatch.setattr(jobs, "_runner", lambda _, watcher: nullcontext(InProcessRunner(watcher)))
    monkeypatch.setattr(cli.signal, "signal", lambda *_: None)
    monkeypatch.setattr(cli, "gc", Mock())
    monkeypatch.setattr(terminal, "wants_json", False)
    monkeypatch.chdir(tmp_path)
    sales = make_sales(stores=1).drop(columns="day")
    sales.to_csv("sales.csv", index=False)
    sales.assign(status="Cancelled").to_csv("odd.csv", index=False)
    sales.assign(units="many").to_csv("bad.csv", index=False)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["dlfm", *line.split(), "--out", "out", "--json"])
        monkeypatch.setattr(terminal, "_has_answered", False)
        with pytest.raises(SystemExit) as stop:
            cli.main()
        printed = capsys.readouterr()
        return stop.value.code, json.loads(printed.out), printed.err

    return run


def test_each_command_prints_one_document(command):
    _, night, log = command(f"run --sales odd.csv --as-of {day(55)} --direct")
    assert (night["as_of"], night["findings"][0]["code"]) == (str(day(55)), "status-unused")
    assert re.search(r"^\d{4}-\d\d-\d\dT[\d:]{8}Z Warning: .*Cancelled", log, re.MULTILINE)
    assert re.search(r"Z publish: [\d.]+ s$", log, re.MULTILINE)
    assert "━" not in log
    for line, key in {
        "check --sales sales.csv": "tables",
        "score --sales sales.csv --direct": "scores",
        f"backfill --sales sales.csv --from {day(50)} --to {day(50)} --direct": "published",
        "explain --item i0": "rows",
        "report": "report",
        "status": "published_at",
        "prune --keep 1 --dry-run": "changes",
        "rollback": "changes",
    }.items():
        status, document, _ = command(line)
        assert (status, document["ok"]) == (0, True), line
        assert document[key], line
    assert command("status --no-such-flag")[1]["error"]["code"] == "bad-input"


def test_status_tells_of_a_failed_night_until_one_succeeds(command):
    command("run --sales sales.csv --direct")
    assert command("status --max-age 1")[0] == 0
    assert command("status --max-age 1e-9")[0] == 1
    for flags, code in {
        f"--sales sales.csv --as-of {day(70)}": "sales-late",
        "--sales tonight.csv": "sales-late",
        "--sales bad.csv": "bad-input",
        "--sales sales.csv --horizon 0": "bad-input",
        "--sales odd.csv --strict": "strict",
    }.items():
        status, document, _ = command(f"run --direct {flags}")
        assert (status, document["error"]["code"]) == (2, code)
        status, document, _ = command("status --max-age 1")
        assert (status, document["last_failure"]["code"]) == (1, code)
    assert command("status")[0] == 0
    command("run --sales sales.csv --direct")
    status, document, _ = command("status --max-age 1")
    assert (status, document["last_failure"], document["as_of"]) == (0, None, str(day(59)))
