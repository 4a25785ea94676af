"""Checks of arguments. Each error names the argument."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd


def check_discount(name: str, value: float) -> None:
    """Refuse anything but a number above 0 and at most 1."""
    if not (isinstance(value, Real) and 0 < value <= 1):
        raise ValueError(f"{name} must be above 0 and at most 1, not {value!r}")


def check_positive(name: str, value: float) -> None:
    """Refuse anything but a finite number above 0."""
    if not (isinstance(value, Real) and 0 < value < np.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}")


def check_whole(name: str, value: int, least: int = 1) -> None:
    """Refuse anything but an integer of at least `least`."""
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among the choices."""
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}")


def check_counts(name: str, values: np.ndarray, most: float | np.ndarray = np.inf) -> None:
    """Refuse anything but whole numbers from 0 to `most`. NaN passes: it is a missing value."""
    for wrong, rule in [
        (values < 0, "must not be negative"),
        (values > np.floor(values), "must be whole numbers"),
        (values > most, f"must not exceed {'trials' if np.ndim(most) else most}"),
    ]:
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0])
            raise ValueError(f"{name} {rule}, but row {at[0]} has {values[at]:g}")


def as_floats(name: str, values: Any) -> np.ndarray:
    """A copy in float64, with NaN for whatever pandas or a mask counts as missing.

    Text and infinite values are refused.
    """
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "biufO":
            raise TypeError(f"it holds {given.dtype}")
        masked = values.mask if isinstance(values, np.ma.MaskedArray) else False
        array = np.where(pd.isna(given) | masked, np.nan, given).astype(float, "C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if np.isinf(array).any():
        raise ValueError(f"{name} must not be infinite")
    return array


def as_names(argument: str, names: str | Iterable[str]) -> tuple[str, ...]:
    """One name or several as a tuple. An empty list, or a repeated name, is refused."""
    names = (names,) if isinstance(names, str) else tuple(names)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{argument} must be a name or several, not {names!r}")
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{argument} has {repeated!r} twice")
    return names
