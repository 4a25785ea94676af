"""Text covariates, such as a kind of promotion. The model has a 0/1 covariate for each value.

In the cells such a covariate stays one layer, which holds a code of its value, or 0 for none. A
code depends on the value alone, so cells and digests stay as they are when a new value appears.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm.retail import Period
from pipeline.blocks.panel import hash_ids
from pipeline.errors import InputError
from pipeline.limits import MAX_TEXT_VALUES
from pipeline.reading import Kind
from pipeline.retail.ingest.layers import COVARIATES

LARGEST_CODE = 2**24 - 1  # float32 holds whole numbers up to here


@dataclass(frozen=True)
class TextValues:
    """The covariates that are text, each with its values and their first ticks. They add up."""

    first_ticks: Mapping[str, Mapping[str, int]] = field(default_factory=dict)

    def __add__(self, other: "TextValues") -> "TextValues":
        found: dict[str, dict[str, int]] = {}
        for name, values in [*self.first_ticks.items(), *other.first_ticks.items()]:
            own = found.setdefault(name, {})
            own |= {value: min(tick, own.get(value, tick)) for value, tick in values.items()}
        _refuse_too_many(found)
        return TextValues(found)

    def in_ticks(self, grain: Period) -> "TextValues":
        """These values, whose ticks are day numbers, with those of another grain."""
        return TextValues(
            {
                name: {value: int(grain.steps_of(day)) for value, day in values.items()}
                for name, values in self.first_ticks.items()
            }
        )

    def until(self, last_tick: int) -> "TextValues":
        """Without the values that first appear later."""
        return TextValues(
            {
                name: {value: tick for value, tick in values.items() if tick <= last_tick}
                for name, values in self.first_ticks.items()
            }
        )

    def not_in(self, other: "TextValues") -> list[str]:
        """The model's names for those of these values that `other` lacks."""
        known = other.model_names(other.first_ticks)
        return [name for name in self.model_names(self.first_ticks) if name not in known]

    def is_text(self, covariates: Sequence[str]) -> tuple[bool, ...]:
        """Whether each of the covariates is text."""
        return tuple(name in self.first_ticks for name in covariates)

    def kinds(self, covariates: Sequence[str]) -> dict[str, Kind]:
        """How the reader is to take each covariate, in order to agree with these."""
        return {c: Kind.CATEGORY if c in self.first_ticks else Kind.NUMBER for c in covariates}

    def model_names(self, covariates: Iterable[str]) -> tuple[str, ...]:
        """The model's covariates, sorted: a number under its own name, and text as `name=value`."""
        return tuple(name for name, _, _ in self._columns(covariates))

    def expand(self, cells: np.ndarray, covariates: Sequence[str]) -> np.ndarray:
        """A panel with a layer for each of the `covariates`, as one with the model's layers.

        A value that is not among these counts as none.
        """
        if not self.first_ticks:
            return cells
        given, layers = cells[COVARIATES], list(cells[: COVARIATES.start])
        for _, position, value in self._columns(covariates):
            layer = given[position]
            if value is not None:
                layer = np.where(np.isnan(layer), layer, layer == codes([value])[0])
            layers.append(layer)
        return np.stack(layers)

    def _columns(self, covariates: Iterable[str]) -> list[tuple[str, int, str | None]]:
        columns: list[tuple[str, int, str | None]] = []
        for position, name in enumerate(covariates):
            if name in self.first_ticks:
                columns += [(f"{name}={v}", position, v) for v in self.first_ticks[name]]
            else:
                columns.append((name, position, None))
        return sorted(columns, key=lambda column: column[0])


def encode(rows: pa.Table, name: str) -> tuple[np.ndarray, TextValues]:
    """A batch's text covariate as a layer (rows,), and the first day of each value in it.

    Values that differ only in case are one.
    """
    column = rows[name].combine_chunks()
    position, values = pd.factorize(
        pd.Index(column.dictionary.to_pylist(), object).map(str.casefold)
    )
    position = np.append(position, -1)[column.indices.fill_null(-1).to_numpy()]
    first = pd.Series(rows["date"].to_numpy()).groupby(position).min().drop(-1, errors="ignore")
    found = TextValues() + TextValues({name: {values[i]: int(day) for i, day in first.items()}})
    return np.append(codes(values), np.float32(0))[position], found


def codes(values: Iterable[str]) -> np.ndarray:
    """A whole float32 above 0 for each value, the same in every process and version."""
    return (hash_ids(np.array(list(values), object)) % LARGEST_CODE + 1).astype(np.float32)


def _refuse_too_many(found: Mapping[str, Mapping[str, int]]) -> None:
    if (count := sum(map(len, found.values()))) > MAX_TEXT_VALUES:
        name = max(found, key=lambda name: len(found[name]))
        raise InputError(
            f"The text covariates have {count:,} values or more, most of them in {name!r}, such as "
            f"{max(found[name])!r}; the limit is {MAX_TEXT_VALUES}, since each gets an effect of "
            "its own. Name the kind of promotion, not each campaign. If earlier nights brought "
            "values that are no longer used, give the whole history with --refit."
        )
    for name, values in found.items():
        by_code: dict[float, str] = {}
        for value, code in zip(values, codes(values).tolist(), strict=True):
            if (twin := by_code.setdefault(code, value)) != value:
                raise InputError(
                    f"By a rare chance, {twin!r} and {value!r} in {name!r} get the same code. "
                    "Rename the newer of them."
                )
