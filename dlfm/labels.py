"""Matching pandas labels, as the models and the scores both must."""

import numpy as np
import pandas as pd


def positions(name: str, have: pd.Index, want: pd.Index) -> np.ndarray:
    """The position in `have` of each label in `want`. An error names the argument as `name`.

    Pandas' default numbering, at the right length, is no label, and is matched by position.
    """
    have = dates_as_times(have) if isinstance(want, pd.DatetimeIndex) else have
    if not have.is_unique:
        raise ValueError(f"{name} has the label {have[have.duplicated()][0]} twice")
    found = np.arange(len(want)) if have.equals(want) else have.get_indexer(want)
    if (found >= 0).all():
        return found
    unlabelled = isinstance(have, pd.RangeIndex) and have.equals(pd.RangeIndex(len(want)))
    if unlabelled:
        return np.arange(len(want))
    raise ValueError(f"{name} has nothing for {want[np.argmin(found)]}")


def dates_as_times(index: pd.Index) -> pd.Index:
    """An index of Python dates or datetimes as a `DatetimeIndex`. Any other stays as it is."""
    return pd.DatetimeIndex(index) if index.inferred_type in ("date", "datetime") else index
