"""Cases for `dlfm.load`: a saved fit with its bytes, its header or its arrays changed."""

import io
import json
import tempfile
import warnings
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
import pandas as pd
from fuzzing.mutation import damaged

import dlfm

_VALUES = [None, True, -1, 0, 2, 10**9, 10**30, 1e308, 0.5, "", "D", "x", [], [[]], [1, 1], {}]


@cache
def originals() -> list[bytes]:
    """Some saved fits, of different families and kinds of index."""
    y = np.random.default_rng(0).poisson(3.0, (12, 2))
    days = pd.date_range("2024-01-01", periods=12, tz="Europe/Paris")
    parts = [dlfm.Level(), dlfm.Seasonal(7)]
    fits = [
        dlfm.Poisson(parts).fit(pd.DataFrame(y, days, ["a", "b"])),
        dlfm.DCMM(dlfm.Bernoulli(parts), dlfm.Poisson(parts)).fit(
            pd.Series(y[:, 0], pd.period_range("2024-01", periods=12, freq="M"))
        ),
        dlfm.Normal([dlfm.Trend(), dlfm.Regression("x")]).fit(y, {"x": np.arange(12.0)}),
    ]
    saved = []
    with tempfile.TemporaryDirectory() as folder:
        for fit in fits:
            _use(fit)
            dlfm.save(fit, path := Path(folder) / "fit.npz")
            saved.append(_packed(_members(path.read_bytes())))
    return saved


def saved_fit(rng: Random, folder: Path) -> str:
    """A changed file must be refused by its name, or load as a fit that can be used."""
    change = rng.choice([damaged, _change_header, _change_header, _change_array, _change_member])
    (path := folder / "fit.npz").write_bytes(change(rng, rng.choice(originals())))
    try:
        fit = dlfm.load(path)
    except ValueError as error:
        if "fit.npz" not in str(error):
            raise
        return "refused"
    # Other numbers make another fit, which may overflow, or want regressors that it is not given.
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):
        _use(fit)
    return "read"


def _use(fit: dlfm.Fit) -> None:
    fit.coefficients()
    fit.trajectories()
    fit.forecast(2, {"x": np.zeros(2)} if isinstance(fit.model, dlfm.Normal) else None)


def _change_header(rng: Random, content: bytes) -> bytes:
    members = _members(content)
    header = json.loads(np.load(io.BytesIO(members["header.npy"])).item())
    parent, key = rng.choice(_places(header))
    if rng.random() < 0.15:
        del parent[key]
    else:
        other, other_key = rng.choice(_places(header))
        parent[key] = json.loads(json.dumps(rng.choice([*_VALUES, other[other_key]])))
    return _packed(members | {"header.npy": _as_npy(np.array(json.dumps(header)))})


def _places(value: Any) -> list[tuple[Any, Any]]:
    """Every container in a JSON value, with each of its keys."""
    if not isinstance(value, dict | list):
        return []
    keys = list(value) if isinstance(value, dict) else range(len(value))
    return [place for key in keys for place in [(value, key), *_places(value[key])]]


def _change_array(rng: Random, content: bytes) -> bytes:
    members = _members(content)
    name = rng.choice(sorted(members.keys() - {"header.npy"}))
    array = np.load(io.BytesIO(members.pop(name)))
    changes = [
        *(array[1:], array[..., 1:], array[None], array.T, array.ravel(), np.array(1.0), None),
        *(array.astype(kind) for kind in ("f4", ">f8", "c16", "U3", bool)),
        *(np.asfortranarray(array), np.full_like(array, rng.choice([np.nan, np.inf, -1, 0]))),
    ]
    changed = rng.choice(changes)
    return _packed(members if changed is None else members | {name: _as_npy(changed)})


def _change_member(rng: Random, content: bytes) -> bytes:
    """Damage that the archive's checksums do not show."""
    members = _members(content)
    name = rng.choice(sorted(members))
    enormous = members[name].replace(b"'shape': (", b"'shape': (99999999999, ")
    return _packed(members | {name: rng.choice([enormous, *[damaged(rng, members[name])] * 5])})


def _members(content: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _packed(members: dict[str, bytes]) -> bytes:
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _as_npy(array: np.ndarray) -> bytes:
    np.save(saved := io.BytesIO(), array)
    return saved.getvalue()
