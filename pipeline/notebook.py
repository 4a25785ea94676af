"""DataFrames in, DataFrames out: the stages of `dlfm run` in this process."""

import os
import tempfile
import warnings
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.errors import InputError
from pipeline.publishing import Published, latest_with, read_record
from pipeline.reading.memory import NamedFrame
from pipeline.runner import InProcessRunner
from pipeline.schemas import REPLAY, SCORE_TABLES, TABLES
from pipeline.settings import (
    Affects,
    BacktestSettings,
    ClusterSettings,
    ExplainSettings,
    RunSettings,
    ScenarioSettings,
    load_settings,
)
from pipeline.storage import Folder

if TYPE_CHECKING:
    from pipeline.retail import Summary


class _ArrowFrame(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


_Settings = TypeVar("_Settings", RunSettings, BacktestSettings)
_Path: TypeAlias = str | os.PathLike[str]
_Input: TypeAlias = pd.DataFrame | _ArrowFrame | _Path


def forecast(
    sales: _Input,
    *,
    plan: _Input | None = None,
    items: _Input | None = None,
    stores: _Input | None = None,
    events: _Input | None = None,
    stock: _Input | None = None,
    overrides: _Input | None = None,
    out: _Path | None = None,
    **settings: Any,
) -> dict[str, pd.DataFrame]:
    """Forecast sales as `dlfm run` does, with no cluster and no Prefect.

    Each input is a path, a pandas DataFrame, or any frame with the Arrow stream interface, such as
    those of Polars, pyarrow and DuckDB. `settings` are the command's flags, such as `horizon=14`,
    `group="dept"` or `covariate=["promo"]`. With `out` the tables are also published there, and
    its saved state is continued; without, nothing is left on disk.

    Returns the tables by name: `forecasts`, `windows`, `totals`, `series`, `alerts` and others;
    with `stock`, also `orders`.
    The run's warnings are Python warnings, and bad input raises `InputError`.
    """
    from pipeline.retail import run  # numba is slow to import, and `read_latest` does without

    _refuse_cluster("forecast", "run", settings)
    tables = {"sales": sales, "plan": plan, "items": items, "stores": stores, "events": events}
    tables |= {"stock": stock, "overrides": overrides}
    with tempfile.TemporaryDirectory(prefix="dlfm-") as scratch:
        checked = _load(RunSettings, settings | tables, out or scratch)
        return _tables(Folder(checked.out), run(checked, InProcessRunner()))


def backtest(
    sales: _Input, *, against: _Input | None = None, out: _Path | None = None, **settings: Any
) -> dict[str, pd.DataFrame]:
    """Show what dlfm would have been worth on these sales, as `dlfm backtest` does.

    `against` holds your own forecasts. The other tables and `settings` are as for `forecast`, with
    `from_date`, `to_date` and `every` to choose the dates. `out` also gets the report.

    Returns `summary` and `notes`, whose rows are the command's; `scores` and `series_scores` of
    all the dates, with their `as_of`; and, given terms of ordering, `replay`.
    """
    from pipeline.backtesting import backtest

    _refuse_cluster("backtest", "backtest", settings)
    with tempfile.TemporaryDirectory(prefix="dlfm-") as scratch:
        given = settings | {"sales": sales, "against": against}
        found = backtest(_load(BacktestSettings, given, out or scratch), InProcessRunner())
        for warning in found.warnings:
            warnings.warn(warning, stacklevel=2)
        folder, tables = Folder(out or scratch), {}
        dates = [Published(folder, date, read_record(folder, date)) for date in found.dates]
        for name in (schema.name for schema in SCORE_TABLES):
            own = dates if name != REPLAY.name else dates[-1:] * bool(found.findings["replay"])
            if parts := [_read(date, name) for date in own if date.has(name)]:
                tables[name] = pd.concat(parts, ignore_index=True)
        summary, notes = {"sentence": found.findings["sentences"]}, {"note": found.notes}
        return {"summary": pd.DataFrame(summary), "notes": pd.DataFrame(notes), **tables}


def scenario(
    out: _Path, plan: _Input, *, into: _Path | None = None, **settings: Any
) -> dict[str, pd.DataFrame]:
    """Forecast under another plan as `dlfm scenario` does, from the saved state in `out`.

    `plan` holds the prices and covariates that differ from the last run's, and `settings` are the
    flags for reading it. With `into` the tables are also published there. `out` is only read.

    Returns the tables as `forecast` does, and `change`. That has a row for the `units` and one for
    the `revenue` of the whole horizon: their means `before` and `after`, the `change`, and the
    `low` and `high` end of its central 95% interval.
    """
    from pipeline.retail.scenario import scenario

    _refuse_cluster("scenario", "scenario", settings)
    location = {"plan": _locate("plan", plan)}
    with tempfile.TemporaryDirectory(prefix="dlfm-") as scratch:
        folders = {"out": out, "into": into or scratch}
        checked = load_settings(ScenarioSettings, settings | location | folders)
        summary = scenario(checked.model_copy(update=location), InProcessRunner())
        return _tables(Folder(checked.into), summary.published) | {"change": summary.change}


def explain(
    out: _Path, store: str | int | None = None, item: str | int | None = None
) -> pd.DataFrame:
    """Take the last run's forecast of an `item` apart, as `dlfm explain` does.

    Returns a row for each date in the `store`, or in every store that has the item. Its `baseline`,
    `weekday`, `season`, `event`, `price`, `covariates`, `correction` and `override` multiply to
    the published `mean`. `reason` is the override's.
    """
    from pipeline.retail.explain import explain

    given = {"out": out, "store": _plain(store), "item": _plain(item)}
    return explain(load_settings(ExplainSettings, given))


def read_latest(out: _Path, table: str) -> pd.DataFrame:
    """A table of the latest as-of date that is published in a folder or URL.

    Scores are of the latest date that has been scored. The column `as_of` says which it is.
    """
    return _read(latest_with(Folder(out), table), table)


def _load(kind: type[_Settings], given: dict[str, Any], out: _Path) -> _Settings:
    """Settings from arguments, among which the tables may be frames."""
    sources = kind.affecting(Affects.SOURCE) & given.keys()
    locations = {name: _locate(name, given[name]) for name in sources if given[name] is not None}
    flags = {name: _plain(value) for name, value in given.items() if name not in sources}
    checked = load_settings(kind, flags | locations | {"out": out})
    return checked.model_copy(update=locations)  # checking kept only the frames' names


def _refuse_cluster(function: str, command: str, settings: dict[str, Any]) -> None:
    if unknown := settings.keys() & ClusterSettings.model_fields.keys():
        raise InputError(
            f"{function}() runs in this process. For {min(unknown)}, use `dlfm {command}`."
        )


def _tables(folder: Folder, summary: "Summary") -> dict[str, pd.DataFrame]:
    """What was just published. Its warnings become those of our caller's caller."""
    for warning in summary.warnings:
        warnings.warn(warning, stacklevel=3)
    published = Published(folder, summary.as_of[0], read_record(folder, summary.as_of[0]))
    return {table: _read(published, table) for table in published.record["tables"]}


def _locate(name: str, table: _Input) -> str:
    if isinstance(table, str | os.PathLike):
        return os.fspath(table)
    return NamedFrame.of(name, table)


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    is_numpy = isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index)
    return value.tolist() if is_numpy else value


def _read(published: Published, table: str) -> pd.DataFrame:
    """A published table, sorted by key so that its order does not depend on the blocks."""
    rows = pa.concat_tables(published.parts(table))
    key = rows.column_names[: rows.column_names.index(TABLES[table].values[0].name)]
    frame = rows.sort_by([(name, "ascending") for name in key]).to_pandas(date_as_object=False)
    return frame.assign(as_of=pd.Timestamp(published.as_of))
