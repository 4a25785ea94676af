"""A published date's files, as arrays."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.publishing import partition
from pipeline.schemas import Schema, quantile_level
from pipeline.storage import Folder


@dataclass(frozen=True)
class Forecasts:
    """Forecasts of n series or totals, for P periods (single steps, or windows), at Q levels."""

    mean: np.ndarray  # (n, P)
    quantiles: np.ndarray  # (n, P, Q)

    def times(self, share: np.ndarray | None) -> Self:
        """The forecasts of a share (n, P) of the demand; None is all of it."""
        if share is None:
            return self
        return replace(self, mean=self.mean * share, quantiles=self.quantiles * share[..., None])


@dataclass(frozen=True)
class PublishedForecasts(Forecasts):
    """Our own forecasts as they were published, with what calibration needs of them."""

    keys: pd.DataFrame
    ends: np.ndarray  # (P,): each period's last step, counted from the as-of date
    levels: np.ndarray  # (Q,)
    sd: np.ndarray
    p_zero: np.ndarray | None  # only a series' steps have it


def read_file(out: Folder, table: Schema, as_of: dt.date, name: str) -> pa.Table:
    """Read one file of a published table. Raises InputError if it is missing or damaged."""
    folder = partition(out, table.name, as_of)
    try:
        return folder.read_table(name)
    except (FileNotFoundError, pa.ArrowInvalid):
        raise InputError(
            f"{folder / name} is missing or damaged. Run {as_of} again, or leave it out with "
            "--from or --to."
        ) from None


def at_level(rows: pa.Table, level: str) -> pa.Table:
    """The rows of a table of totals that belong to one level."""
    return rows.filter(pc.equal(rows["level"], level))


def as_arrays(rows: pa.Table, keys: Sequence[str], last_end: int) -> PublishedForecasts:
    """Published rows as arrays, for the periods that end by step `last_end`.

    A file has all of one key's rows, and then the next's.
    """
    # The first release counted its windows in `days` alone.
    end = next(name for name in ("horizon", "steps", "days") if name in rows.column_names)
    ends = np.unique(rows[end].to_numpy())
    shape, kept = (len(rows) // len(ends), len(ends)), int((ends <= last_end).sum())

    def column(name: str) -> np.ndarray:
        return rows[name].to_numpy().reshape(shape)[:, :kept]

    levels = {name: level for name in rows.column_names if (level := quantile_level(name))}
    first_rows = np.arange(shape[0]) * shape[1]
    ids = {key: rows[key].take(first_rows).to_numpy() for key in keys}
    return PublishedForecasts(
        mean=column("mean"),
        quantiles=np.stack([column(name) for name in levels], axis=-1),
        keys=pd.DataFrame(ids, range(shape[0]), dtype=object),
        ends=ends[:kept],
        levels=np.array([*levels.values()]),
        sd=column("sd"),
        p_zero=column("p_zero") if "p_zero" in rows.column_names else None,
    )
