"""Findings, their codes, and the settings that act on them."""

import ast
import pickle
import re
from pathlib import Path

import pytest

from pipeline.errors import InputError
from pipeline.findings import KINDS, Finding
from pipeline.retail.checks.delivery import plain_spelling
from pipeline.settings import NetworkSettings, load_settings

ROOT = Path(__file__).parents[2]


def strict(**flags):
    given = {"flows": "trips.csv", "step": "1h", "out": "out", "strict": True}
    return load_settings(NetworkSettings, given | flags)


def test_the_manual_has_every_code_and_the_source_uses_no_other():
    manual = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    table = manual.partition("<!-- generated: warnings -->")[2].partition("<!-- end -->")[0]
    assert re.findall(r"^\| `([\w-]+)` \|", table, re.MULTILINE) == list(KINDS)

    texts, codes = {"input-assumed"}, set()  # which `counted` gives
    for path in (ROOT / "pipeline").rglob("*.py"):
        nodes = [] if path.name == "findings.py" else list(ast.walk(ast.parse(path.read_bytes())))
        texts |= {node.value for node in nodes if isinstance(node, ast.Constant)}
        calls = [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == "Finding"]
        codes |= {call.args[0].value for call in calls if isinstance(call.args[0], ast.Constant)}
    assert codes <= KINDS.keys() <= texts


def test_a_finding_is_text_and_travels_whole():
    found = pickle.loads(pickle.dumps(Finding("plan-conflict", "2 rows differ", 2, "tea")))
    assert found == "2 rows differ; keep one row for each [plan-conflict]"
    assert (found.code, found.number, found.example) == ("plan-conflict", 2, "tea")


def test_strict_lets_pass_what_is_accepted_or_not_about_the_input():
    warnings = [Finding(code, "") for code in ("flows-paused", "rows-repeated", "series-restarted")]
    strict(accept=["flows-paused", "plan-short, rows-repeated"]).stop_if_strict(warnings)
    with pytest.raises(InputError, match=r"--accept rows-repeated\.$"):
        strict(accept="flows-paused").stop_if_strict(warnings)


def test_a_mistyped_code_is_refused():
    with pytest.raises(InputError, match="no warning has the code 'flow-paused'"):
        strict(accept="flow-paused")


def test_only_spellings_of_one_id_are_alike():
    for twins in (["007", "7", "7.0", "７"], ["Köln 1", "KOLN1", "köln\u00a01"]):
        assert len({*map(plain_spelling, twins)}) == 1
    others = ["7", "70", "7.5", "0", "1_11", "11_1", "か", "が"]
    assert len({*map(plain_spelling, others)}) == len(others)
