"""Input beyond a stated limit is refused before any memory is spent on it."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from pipeline import limits
from pipeline.errors import InputError
from tests.support.small_sales import LAST_DAY, publish, shop

SALES = shop("ab", days=9)
YEARS = pd.date_range(end=LAST_DAY, periods=110, freq="365D")
BEYOND = {
    "horizon": {"horizon": limits.MAX_HORIZON + 1},
    "samples": {"samples": limits.MAX_SAMPLES + 1},
    "horizon times samples": {"horizon": limits.MAX_HORIZON, "samples": limits.MAX_SAMPLES},
    "span": {"sales": pd.DataFrame({"item": "a", "date": YEARS, "units": 1})},
    "units in a row": {"sales": SALES.assign(units=1e18)},
    "units in a day": {"sales": pd.concat([SALES.assign(units=limits.MAX_UNITS)] * 2)},
    "price": {"sales": SALES.assign(price=1e300)},
    "id": {"sales": SALES.assign(item="x" * (limits.MAX_ID_LENGTH + 1))},
    "covariates": {"covariates": [f"x{n}" for n in range(limits.MAX_COVARIATES + 1)]},
    "events": {
        "events": pd.DataFrame({"date": LAST_DAY, "event": range(limits.MAX_EVENTS + 1)}),
    },
}


@pytest.mark.parametrize("what", BEYOND)
def test_beyond_a_limit(tmp_path, what):
    with pytest.raises(InputError, match=r"limit|less than or equal|is over"):
        publish(tmp_path, **{"sales": SALES} | BEYOND[what])
    assert not list(tmp_path.glob("out/forecasts/*"))


def test_too_many_columns(tmp_path):
    (tmp_path / "sales.csv").write_text("item,date,units" + ",x" * limits.MAX_COLUMNS)
    with pytest.raises(InputError, match="12,003 columns; the limit is 12,000"):
        publish(tmp_path, tmp_path / "sales.csv")


def test_at_the_limits(tmp_path):
    events = pd.DataFrame({"date": LAST_DAY, "event": range(limits.MAX_EVENTS)})
    sales = shop("ab")
    promos = {f"x{n}": sales.index % (n + 2) == 0 for n in range(limits.MAX_COVARIATES)}
    sales = sales.assign(units=limits.MAX_UNITS, **promos)
    published = publish(tmp_path, sales, events=events, covariates=list(promos), horizon=1)
    assert published["forecasts"]["q500"].tolist() == pytest.approx([limits.MAX_UNITS] * 2, rel=0.2)


CAPPED = """
import gzip, pathlib, re, resource, sys
import pandas as pd, pytest
from pipeline.errors import InputError
from tests.support.small_sales import publish, shop

folder = pathlib.Path(sys.argv[1])
(folder / "line.csv.gz").write_bytes(gzip.compress(b"x" * 10**7) * 200)
many = pd.DataFrame({"item": range(50_000), "date": pd.Timestamp("2016-11-13"), "units": 1})
years = pd.DataFrame({"item": 0, "date": pd.date_range("1901", "2016", freq="YS"), "units": 1})
events = pd.DataFrame({"date": many["date"], "event": many["item"]})
cases = [
    {"sales": folder / "line.csv.gz"},
    {"sales": pd.concat([many, years])},
    {"sales": shop(), "events": events},
    {"sales": shop(), "horizon": 10**9},
    {"sales": shop(), "horizon": 700, "samples": 100_000},
]
in_use = int(re.search(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (in_use + 1_500_000_000,) * 2)
for case in cases:
    with pytest.raises(InputError, match="limit|less than or equal|is over"):
        publish(folder, **case)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_refusals_need_little_memory(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, tmp_path],
        cwd=Path(__file__).parents[4],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_the_docs_state_every_limit():
    page = (Path(__file__).parents[4] / "docs" / "input.md").read_text(encoding="utf-8")
    stated = re.findall(r"\d[\d,]*\d", page.partition("## Limits")[2])
    values = [value for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert [value for value in values if f"{value:,.0f}" not in stated] == []
