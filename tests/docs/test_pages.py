"""Every page of the manual: its links resolve, it can be reached, and its commands exist."""

import re
import shlex

import pytest
import typer.main

from flows.cli import app
from tests.support.processes import REPOSITORY

README = REPOSITORY / "README.md"
PAGES = [README, *sorted((REPOSITORY / "docs").rglob("*.md"))]
_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.M | re.S)

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda p: str(p.relative_to(REPOSITORY)))


def prose(page):
    return _FENCED.sub("", page.read_text("utf-8"))


def links(page):
    """The file and the anchor of each link or picture that does not lead to the web."""
    for target in re.findall(r"\]\(([^)]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        if "://" not in target:
            yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(page):
    """The words after `dlfm` of each command, in a shell block or in backticks."""
    blocks = [code for kind, code in _FENCED.findall(page.read_text("utf-8")) if kind == "sh"]
    lines = "".join(blocks).replace("\\\n", "").splitlines() + prose(page).split("`")[1::2]
    return [shlex.split(line, comments=True)[1:] for line in lines if re.match(r" *dlfm \w", line)]


@every_page
def test_links_and_anchors_resolve(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    assert set(PAGES) - {path for path, _ in links(README)} == {README}


def test_every_command_and_flag_exists():
    known = typer.main.get_command(app).commands
    shown = [(page.name, words) for page in PAGES for words in commands(page)]
    assert {words[0] for _, words in shown} - {"demo"} == set(known) - {"demo"}
    for page, (name, *words) in shown:
        flags = {flag for option in known[name].params for flag in option.opts} | {"--help"}
        assert {word for word in words if word.startswith("--")} <= flags, (page, name)
