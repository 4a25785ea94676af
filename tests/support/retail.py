"""A small simulated chain as DataFrames, and an output folder to run it into."""

import datetime as dt
import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from dlfm import retail
from pipeline.retail import backfill, run
from pipeline.runner import InProcessRunner
from pipeline.schemas import RETAIL_TABLES
from pipeline.settings import BackfillSettings, RunSettings

FIRST = dt.date(2024, 1, 1)  # a Monday
QUICK = {"horizon": 7, "samples": 40, "windows": (3, 7)}


def day(number):
    """The date so many days after the chain's first."""
    return FIRST + dt.timedelta(number)


def make_sales(stores=2, items=4, days=60, seed=0):
    """Poisson sales with changing prices. The column `day` is for choosing rows."""
    rng = np.random.default_rng(seed)
    store, item, number = np.indices((stores, items, days)).reshape(3, -1)
    price = np.where(rng.random(len(item)) < 0.15, 1.5, 2.0)
    rate = (1 + store % 3) * 12 / (1 + item) ** 1.5 * (2 / price) * (1 + 0.3 * (number % 7 > 4))
    return pd.DataFrame(
        {
            "store": [f"s{s:02d}" for s in store],
            "item": [f"i{i}" for i in item],
            "date": [day(int(n)) for n in number],
            "units": rng.poisson(rate).astype(float),
            "price": price,
            "day": number,
        }
    )


def make_items(count=4):
    return pd.DataFrame(
        {"item": [f"i{i}" for i in range(count)], "dept": np.resize(["food", "toys"], count)}
    )


def make_events(*events):
    """From (day, event) or (day, event, store)."""
    rows = [(day(number), name, *store, None)[:3] for number, name, *store in events]
    return pd.DataFrame(rows, columns=["date", "event", "store"]).astype({"store": "string"})


class Shop:
    """An output folder. Input tables may be DataFrames, or lists of them for several files."""

    def __init__(self, folder, **defaults):
        self.folder, self.out = Path(folder), Path(folder) / "out"
        self.defaults, self._deliveries = QUICK | defaults, itertools.count()

    def run(self, sales, runner=None, **settings):
        return run(RunSettings(**self._settings(sales, settings)), runner or InProcessRunner())

    def backfill(self, sales, first, last, runner=None, **settings):
        settings = self._settings(sales, settings) | {"from": day(first), "to": day(last)}
        return backfill(BackfillSettings(**settings), runner or InProcessRunner())

    def tables(self, as_of=None):
        """Every table of one date, by default the latest, as sorted DataFrames."""
        date = self.record(as_of)["as_of"]
        folders = {
            schema.name: self.out / schema.name / f"as_of={date}" for schema in RETAIL_TABLES
        }
        return {name: read_sorted(folder) for name, folder in folders.items() if folder.exists()}

    def record(self, as_of=None):
        runs = self.out / "_runs"
        path = max(runs.glob("*.json")) if as_of is None else runs / f"{day(as_of)}.json"
        return json.loads(path.read_text())

    def files(self):
        """The bytes of all that is published, the state included."""
        paths = [*self.out.rglob("*.parquet"), *self.out.rglob("*.json")]
        return {path: path.read_bytes() for path in paths}

    def _settings(self, sales, settings):
        settings = {"sales": sales, "out": self.out, **self.defaults, **settings}
        for name in ("sales", "plan", "items", "stores", "events", "stock", "overrides"):
            if isinstance(frames := settings.get(name), pd.DataFrame | list):
                settings[name] = self.folder / f"{name}-{next(self._deliveries)}"
                settings[name].mkdir(parents=True)
                for number, frame in enumerate(frames if isinstance(frames, list) else [frames]):
                    frame = frame.drop(columns="day", errors="ignore")
                    frame.to_parquet(settings[name] / f"{number}.parquet", index=False)
        return settings


def read_sorted(folder):
    table = pq.read_table(folder, partitioning=None)
    order = [f.name for f in table.schema if str(f.type) in ("string", "date32[day]", "int32")]
    return table.sort_by([(name, "ascending") for name in order]).to_pandas()


def assert_same_tables(actual, expected):
    """Bit for bit."""
    assert actual.keys() == expected.keys()
    for name in expected:
        pd.testing.assert_frame_equal(actual[name], expected[name], check_exact=True, obj=name)


def mentions(lines, text):
    return any(text in line for line in lines)


def spy_on(monkeypatch, name):
    """The arguments and the result of each call of one of the model's functions."""
    calls, real = [], getattr(retail, name)

    def spy(*args, **named):
        calls.append((args, named, real(*args, **named)))
        return calls[-1][2]

    monkeypatch.setattr(retail, name, spy)
    return calls


def given_to_model(calls):
    """One `Sales` for all the steps of a run in one block, from a spy on `tally`."""
    return calls[-1][0][2]
