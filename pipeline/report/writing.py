"""From an output folder to its `report.html`."""

import base64
import hashlib
import json
from importlib import resources
from string import Template
from typing import Any

from pipeline.errors import InputError
from pipeline.publishing import newest_first, unwritable
from pipeline.publishing.layout import SIMULATED
from pipeline.report.network import describe_network
from pipeline.report.retail import describe_chain
from pipeline.retail.scenario import SCENARIO_MARK
from pipeline.schemas import FORECASTS
from pipeline.settings import ReportSettings
from pipeline.storage import Folder

_FILE = "report.html"
_SHARED_SCRIPTS = ("page.js", "finder.js", "charts.js")
_RETAIL_SCRIPTS = "view orders explanation series accuracy backtest retail"


def write_report(settings: ReportSettings) -> str:
    """Write the report of the latest as-of date, and say where it is."""
    out = Folder(settings.out)
    latest = next(newest_first(out))
    if latest.has(FORECASTS.name):
        scripts = [f"{name}.js" for name in _RETAIL_SCRIPTS.split()]
        content = describe_chain(latest, settings.store, settings.item)
    elif settings.store or settings.item:
        raise InputError(f"{out} holds a network's forecasts. Leave out --store and --item.")
    else:
        scripts, content = ["network.js"], describe_network(latest)
    run = {
        "as_of": str(latest.as_of),
        "simulated": out.exists(SIMULATED),
        "scenario": out.exists(SCENARIO_MARK),
        **{key: latest.record[key] for key in ("notes", "warnings", "dlfm_version")},
    }
    page = _page(run | content, scripts)
    try:
        out.write_bytes(_FILE, page.encode())
    except PermissionError as error:
        raise unwritable(out, error) from None
    return str(out / _FILE)


def _page(data: dict[str, Any], scripts: list[str]) -> str:
    """The page's policy lets the browser run this script and style alone, and fetch nothing."""
    style, script = _asset("style.css"), "\n".join(map(_asset, [*_SHARED_SCRIPTS, *scripts]))
    text = json.dumps(data, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return Template(_asset("page.html")).substitute(
        style=style,
        style_hash=_hash(style),
        script=script,
        script_hash=_hash(script),
        data=text.replace("<", "\\u003c"),  # so that no id can end the element
    )


def _asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
