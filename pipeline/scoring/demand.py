"""The steps around an as-of date, for the series that were forecast and for their totals."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from dlfm.retail import Period
from dlfm.retail.store import closures
from pipeline.blocks.panel import NO_ROW
from pipeline.blocks.spill import Spill, spill
from pipeline.retail.ingest.layers import UNITS
from pipeline.retail.ingest.replacements import Replacements
from pipeline.scoring.history import REVENUE, USUAL, History
from pipeline.scoring.published import PublishedForecasts
from pipeline.storage import Folder

_PAST_STEPS = {"day": 364, "week": 104, "month": 24}  # up to and including the as-of date
_REVENUE_DAYS = 28
_MOST_UNKNOWN = 0.05  # of a total's usual units, for its step to be scored
_LEAST_SIZE = 0.01  # so that a series that sells nothing still tells open from closed


@dataclass(frozen=True)
class Outcomes:
    """What some series or totals sold, over the `past` steps and then those ahead."""

    period: Period
    units: np.ndarray  # (n, steps): NaN where closed or unknown
    in_windows: np.ndarray  # the same, but 0 where it was known that nothing would be on sale
    revenue: np.ndarray  # (n,): of the four weeks up to the as-of date
    # With the user's own forecasts, three arrays (n, steps ahead):
    against: np.ndarray | None = None  # those, of the cells that both sides have
    matched: np.ndarray | None = None  # our means of these cells
    published: np.ndarray | None = None  # and of all

    def share(self, lengths: np.ndarray | None = None) -> np.ndarray | None:
        """The share of our forecast of each step, or of each window, that is being scored."""
        if self.matched is None or self.published is None:
            return None
        part, whole = (
            means if lengths is None else means.cumsum(axis=1)[:, lengths - 1]
            for means in (self.matched, self.published)
        )
        return np.asarray(np.divide(part, whole, np.ones(part.shape), where=whole > 0))

    @property
    def past(self) -> int:
        """How many of the steps are up to and including the as-of date."""
        return _PAST_STEPS[self.period.unit]


@dataclass(frozen=True)
class Demand:
    """The sales around an as-of date, in a form that adds up from series to totals.

    `values` has a row for each row of `keys`, and no NaN. It starts with the three last arrays of
    `Outcomes`, if there are any. Then come, by step, the units, the usual units of what is on sale,
    and of that the unknown part. Last are whether it has fractions, its revenue and its forecast.
    """

    keys: pd.DataFrame
    values: np.ndarray

    @property
    def expected(self) -> np.ndarray:
        """Each row's published means, summed over the steps that are scored."""
        return self.values[:, -1]

    def outcomes(self, period: Period, against: int = 0) -> Outcomes:
        """The units to score against. A step is unknown if too much of its usual sales is.

        `against` is the number of steps ahead, if the user's own forecasts are scored too.
        """
        both, own = np.split(self.values[:, :-3], [3 * against], axis=1)
        units, size, unknown = np.split(own, 3, axis=1)
        # A count stays whole, though series of unknown demand add their usual fractions to it.
        units = np.where(self.values[:, [-3]] > 0, units, np.rint(units))
        units = np.where(unknown > _MOST_UNKNOWN * size, np.nan, units)
        has_begun = np.logical_or.accumulate(size > 0, axis=1)
        has_begun[:, _PAST_STEPS[period.unit] :] = True
        return Outcomes(
            period,
            np.where(size > 0, units, np.nan),
            np.where(has_begun, units, np.nan),
            self.values[:, -2],
            *(np.split(both, 3, axis=1) if against else ()),
        )

    def arranged_as(self, keys: pd.DataFrame) -> "Demand":
        """A row for each of these keys: the sum of ours that have it, or zeros."""
        number = _number_rows(pd.concat([keys, self.keys[keys.columns]], ignore_index=True))
        ours = number[len(keys) :]
        rows = np.flatnonzero(ours < len(keys))
        members = (np.ones(len(rows)), (ours[rows], rows))
        return Demand(keys, sparse.csr_array(members, (len(keys), len(ours))) @ self.values)

    def summed_to(self, by: Sequence[str]) -> "Demand":
        """The totals over all keys but `by`."""
        keys = self.keys[list(by)]
        return self.arranged_as(keys.iloc[np.unique(_number_rows(keys), return_index=True)[1]])

    def stage(self, folder: Folder, name: str) -> Spill:
        """Write these rows to a temporary file."""
        flat = pa.FixedSizeListArray.from_arrays(self.values.ravel(), self.values.shape[1])
        keys = pa.Table.from_pandas(self.keys, preserve_index=False)
        return spill(folder, name, [keys, pa.table({"values": flat})])

    @classmethod
    def read(cls, staged: Spill) -> "Demand":
        """Read what `stage` wrote."""
        values = np.stack(staged.read(1)["values"].to_numpy())
        return cls(staged.read(0).to_pandas().reindex(range(len(values))), values)


def add_up(*parts: Demand) -> Demand:
    """The parts as one, with the rows that have the same keys summed."""
    keys = pd.concat([part.keys for part in parts], ignore_index=True)
    return Demand(keys, np.concatenate([part.values for part in parts])).summed_to(list(keys))


def demand_of(
    history: History,
    as_of: int,
    forecasts: PublishedForecasts,
    replacements: Replacements,
    against: np.ndarray | None = None,
) -> tuple[Demand, Counter[str]]:
    """The demand of the series that have these forecasts by step, and counts of what is left out.

    A cell for which the user's own forecasts (n, steps) are NaN is taken as not on sale.
    """
    past, recent = _PAST_STEPS[history.period.unit], history.period.steps(_REVENUE_DAYS)
    steps = range(as_of + 1 - past, as_of + 1 + len(forecasts.ends))
    cells, found = history.cells(forecasts.keys, steps, replacements)
    verdict = history.verdicts_of(forecasts.keys["store"], steps)
    units, usual = cells[UNITS], cells[USUAL]
    usual[~found, past:] = forecasts.mean[~found]

    # A launch that was forecast and has no row yet sold nothing.
    is_listed = units != NO_ROW
    is_listed[:, past:] |= forecasts.mean > 0
    is_on_sale = is_listed & (verdict != closures.SHUT)
    is_unknown = np.isnan(units) | (verdict != closures.OPEN) | ~found[:, None]
    counts, both = Counter(absent=int((~found & forecasts.mean.any(axis=1)).sum())), []
    if against is not None:
        has_both = ~np.isnan(against)
        counts.update(ours_only=int((~has_both).sum()), both=int(has_both.sum()))
        is_on_sale[:, past:] &= has_both
        both = [np.nan_to_num(against), forecasts.mean * has_both, forecasts.mean]
    size = is_on_sale * (usual + _LEAST_SIZE)
    has_fractions = (units % 1 > 0).any(axis=1)
    # As in the model's own totals, a series whose demand is unknown counts at its usual size.
    units = is_on_sale * np.where(is_unknown, usual, np.maximum(units, 0))
    revenue = cells[REVENUE, :, past - recent : past].sum(axis=1, dtype=float)
    by_step = [*both, units, size, is_unknown * size]
    values = np.column_stack([*by_step, has_fractions, revenue, forecasts.mean.sum(axis=1)])
    return Demand(forecasts.keys, values), counts


def _number_rows(keys: pd.DataFrame) -> np.ndarray:
    """Equal rows get equal numbers, in the order in which they first appear."""
    if not len(keys.columns):
        return np.zeros(len(keys), np.int64)
    return keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()
