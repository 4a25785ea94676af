"""A fit as one .npz file: plain arrays and a JSON header, with no pickle."""

import json
from contextlib import suppress
from dataclasses import fields, is_dataclass
from datetime import timezone
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dlfm.kernels.records import LEARNED_ROWS, State
from dlfm.models import components, families, mixtures
from dlfm.models.axes import Axes
from dlfm.models.fit import Batch, Fit
from dlfm.models.inputs import Inputs
from dlfm.models.updating import Filtered

_FORMAT = 1
_KINDS = {
    kind.__name__: kind
    for kind in (
        *(components.Level, components.Trend, components.Seasonal, components.Regression),
        *(components.Holidays, components.AR1, components.LatentFactor),
        *(families.Poisson, families.Bernoulli, families.Binomial, families.Normal),
        *(mixtures.DCMM, mixtures.DLMM, mixtures.DBCM),
    )
}


def save(fit: Fit, path: str | PathLike[str]) -> None:
    """Write the model, its state and its data. An older file is replaced only by a whole one."""
    if not isinstance(fit, Fit):
        raise ValueError(f"fit must be what a model's fit() returns, not a {type(fit).__name__}")
    (y, inputs), axes = fit._history, fit._axes
    header = {
        "format": _FORMAT,
        "model": fit.model,
        "steps": _describe_steps(axes.steps),
        "series": axes.series.tolist(),
        "series_names": axes.series.names,
        "single": axes.single,
        "columns": list(inputs.X),
        "factors": inputs.factor_names,
    }
    arrays: dict[str, Any] = {"header": json.dumps(header, default=_describe), "y": y}
    arrays |= {"tally": fit._tally, "trials": inputs.trials, "b": inputs.b, "B": inputs.B}
    arrays |= {f"X{i}": column for i, column in enumerate(inputs.X.values())}
    for i, part in enumerate(fit._parts.values()):
        arrays |= {f"{name}{i}": array for name, array in part.state._asdict().items()}
        arrays[f"first{i}"] = part.first
    unfinished = Path(f"{path}.unfinished")
    with unfinished.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)
    unfinished.replace(path)


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `save` wrote, exactly as it was saved. Any other file is a ValueError."""
    with open(path, "rb") as file:
        try:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            version = json.loads(arrays["header"].item())["format"]
            if version == _FORMAT:
                return _rebuild_fit(arrays)
        except Exception as error:  # zipfile, numpy, json and pandas each fail in many ways
            raise ValueError(
                f"path {str(path)!r} is not a file that dlfm.save wrote, or is damaged"
            ) from error
    raise ValueError(f"path {str(path)!r} has format {version}; this dlfm reads {_FORMAT}")


def _rebuild_fit(arrays: dict[str, np.ndarray]) -> Fit:
    header = json.loads(arrays["header"].item(), object_hook=partial(_rebuild, len(arrays)))
    y = arrays["y"]
    steps = _rebuild_steps(len(y), **header["steps"])
    labels = [tuple(label) if isinstance(label, list) else label for label in header["series"]]
    series = pd.Index(labels, tupleize_cols=len(header["series_names"]) > 1)
    axes = Axes(steps, series.set_names(header["series_names"]), header["single"])
    X = {name: arrays[f"X{i}"] for i, name in enumerate(header["columns"])}
    inputs = Inputs(steps, X, arrays["trials"], tuple(header["factors"]), arrays["b"], arrays["B"])
    parts = {}
    for i, part in enumerate(header["model"]._parts):
        state = State(*(arrays[f"{name}{i}"] for name in State._fields))
        parts[part] = Filtered(state, len(y), arrays[f"first{i}"])
    fit = Fit(header["model"], axes, parts, arrays["tally"], (Batch(y, inputs),))
    _check_consistent(fit)
    return fit


def _check_consistent(fit: Fit) -> None:
    """Refuse arrays of other shapes than the model implies, since kernels check no bounds."""
    model, ((y, inputs),), (steps, series) = fit.model, fit._batches, fit._axes.shape
    regressors, factors = model._names(components.Regression), model._names(components.LatentFactor)
    if {*inputs.X} != {*regressors} or not {*factors} <= {*inputs.factor_names}:
        raise ValueError("the regressors and factors are not the model's")
    if not steps or not series or (fit._axes.single and series > 1):
        raise ValueError(f"there cannot be {steps} steps of {series} series")
    hash(tuple(fit._axes.series))  # raises for a label that no index could have had
    sizes = y.shape[-1:] if isinstance(model, mixtures.DBCM) else ()
    k = len(inputs.factor_names)
    expected = [
        (y, [(steps, series, *sizes)]),
        (fit._tally, [model._tally(y).shape[1:]]),
        (inputs.b, [(steps, k)]),
        (inputs.B, [(steps, k, k)]),
        *(
            (column, [(steps, 1), (steps, series)])
            for column in (inputs.trials, *inputs.X.values())
        ),
    ]
    for name, part in model._parts.items():
        found, p = fit._parts[name], len(part._structure.mean)
        shapes = [(p, series), (p, p, series), (LEARNED_ROWS, series), (series,)]
        expected += [
            (a, [shape]) for a, shape in zip((*found.state, found.first), shapes, strict=True)
        ]
    for array, allowed in expected:
        if array.shape not in allowed or array.dtype != np.float64:
            raise ValueError(f"an array is {array.dtype} {array.shape}, not float64 {allowed[0]}")


def _describe(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not is_dataclass(value) or type(value) not in _KINDS.values():
        raise ValueError(f"fit cannot be saved with {value!r}: label series by text or numbers")
    settings = {field.name: getattr(value, field.name) for field in fields(value)}
    return {"dlfm": type(value).__name__, **settings}


def _rebuild(arrays: int, described: dict[str, Any]) -> Any:
    # These two numbers set a model's size, and would fill the memory before it could be checked.
    if described.get("depth", 0) > arrays or not isinstance(described.get("harmonics", []), list):
        raise ValueError("the model is larger than its arrays")
    return _KINDS[described.pop("dlfm")](**described) if "dlfm" in described else described


def _describe_steps(steps: pd.Index) -> dict[str, Any]:
    if isinstance(steps, pd.RangeIndex):
        return {"name": steps.name, "first": steps.start, "step": steps.step}
    described = {"name": steps.name, "step": steps.freqstr}
    if isinstance(steps, pd.PeriodIndex):
        return described | {"first": steps[0].ordinal}
    # A fixed offset may have been given the name of a zone that changes its clocks.
    zone = timezone(steps[0].utcoffset()) if isinstance(steps.tz, timezone) else steps.tz
    described |= {"first": steps.asi8[0], "unit": steps.unit, "zone": zone and str(zone)}
    with suppress(KeyError, ValueError):
        if _rebuild_steps(1, **described).freq == steps.freq:
            return described
    raise ValueError(
        f"fit cannot be saved: y's frequency {steps.freq!r} or its zone {steps.tz!r} has no name "
        "such as 'MS' or 'Europe/Paris'"
    )


def _rebuild_steps(
    count: int, name: Any, first: int, step: Any, unit: str | None = None, zone: str | None = None
) -> pd.Index:
    if isinstance(step, int):
        return pd.RangeIndex(first, first + count * step, step, name=name)
    if unit is None:
        return pd.period_range(pd.Period(ordinal=first, freq=step), periods=count, name=name)
    start = pd.Timestamp(first, unit=unit, tz=zone)
    return pd.date_range(start, periods=count, freq=step, name=name, unit=unit)
