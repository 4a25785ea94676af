"""Following docs/tutorial.md. `python -m tests.support.tutorial` renews its output and pictures.

From its first numbered step on, a block after "Save this as `NAME`:" is a file, an `sh` block is
run, and a `text` block is what the block before it printed.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.support.examples import DOCS
from tests.support.processes import PATIENCE, service, wait_until

PAGE = DOCS / "tutorial.md"
_BLOCK = re.compile(r"(?:Save\sthis\sas\s`([^`]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.M | re.S)
_ENVIRONMENT = {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}


def follow(folder):
    """Do the steps in a folder. Gives the page as it would be with what they printed."""
    setup, first_step, steps = PAGE.read_text("utf-8").partition("\n## 1.")
    printed = ""

    def do(block):
        nonlocal printed
        name, language, text = block.groups()
        if name:
            (folder / name).write_text(text, "utf-8")
        elif language == "text":
            return f"```text\n{_for_the_page(printed, folder)}\n```"
        elif text.startswith("dlfm serve"):
            with service(["sh", "-ec", text], folder, _ENVIRONMENT) as serve:
                wait_until(lambda: "Running at" in serve.log.read_text(), serve)
        else:
            assert language == "sh", f"The reader is not told what to do with:\n{text}"
            printed = _run(text, folder)
        return block[0]

    return setup + first_step + _BLOCK.sub(do, steps)


def _run(commands, folder):
    done = subprocess.run(
        ["sh", "-ec", commands],
        cwd=folder,
        env=os.environ | _ENVIRONMENT,
        capture_output=True,
        encoding="utf-8",
        timeout=PATIENCE,
    )
    assert done.returncode == 0, commands + done.stderr
    return done.stdout


def _for_the_page(printed, folder):
    """With short paths, and long sentences wrapped. A table's lines start with one space."""
    lines = printed.replace(f"{folder.resolve()}{os.sep}", "").splitlines()
    return "\n".join(
        line if re.match(r" \S", line) else textwrap.fill(line, 100, subsequent_indent="    ")
        for line in map(str.rstrip, lines)
    ).strip("\n")


def take_pictures(folder):
    """Parts of the tutorial's reports, as a browser shows them."""
    views = {
        "backtest.png": ("backtest", "", "#backtest", 804),
        "eggs.png": ("out", "#in=all&item=981760", ".detail", 700),
        "order.png": ("out", "", "#orders", 700),
    }
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for name, (out, view, part, height) in views.items():
            page = browser.new_page(viewport={"width": 1040, "height": 4000}, offline=True)
            page.goto((folder / out / "report.html").as_uri() + view)
            page.locator("#overview svg").wait_for()
            box = page.locator(part).bounding_box()
            page.screenshot(path=DOCS / name, clip=box | {"height": min(box["height"], height)})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        _ENVIRONMENT |= {"PREFECT_HOME": f"{scratch}/prefect", "PREFECT_API_URL": ""}
        PAGE.write_text(follow(Path(scratch)), "utf-8")
        take_pictures(Path(scratch))
