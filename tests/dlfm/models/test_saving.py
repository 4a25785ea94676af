"""A saved fit that has been changed is refused by its name. Fuzzing found each of these."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import dlfm


@pytest.fixture
def path(tmp_path):
    y = pd.DataFrame(2.0, pd.date_range("2024-01-01", periods=9), ["a", "b"])
    model = dlfm.Poisson([dlfm.Level(), dlfm.Seasonal(7), dlfm.Regression("x")])
    dlfm.save(model.fit(y, {"x": np.arange(9.0)}), tmp_path / "fit.npz")
    return tmp_path / "fit.npz"


def assert_refused(path):
    with pytest.raises(ValueError, match=r"fit\.npz' is not a file that dlfm\.save wrote"):
        dlfm.load(path)


HEADERS = {
    "a key is missing": lambda header: header.pop("columns"),
    "another regressor": lambda header: header.update(columns=["D"]),
    "a series too many": lambda header: header["series"].append("c"),
    "two series as one": lambda header: header.update(single=True),
    "a table as a label": lambda header: header.update(series=[{}, "b"]),
    "no steps": lambda header: header.update(steps=[]),
    "an impossible date": lambda header: header["steps"].update(first=10**30),
    "an unknown family": lambda header: header["model"].update(dlfm=2),
    "a component as the model": lambda header: header.update(model={"dlfm": "Level"}),
    "fewer states": lambda header: header["model"]["components"].pop(0),
    "countless harmonics": lambda header: header["model"]["components"][1].update(harmonics=10**9),
}
ARRAYS = {
    "m0": lambda array: array[1:],
    "C0": lambda array: array.astype(complex),
    "learned0": lambda array: array[:, :1],
    "y": np.ravel,
    "X0": lambda array: array[1:],
    "trials": lambda array: array[0, 0],
}


@pytest.mark.parametrize("change", HEADERS)
def test_a_changed_header(path, change):
    arrays = dict(np.load(path))
    HEADERS[change](header := json.loads(arrays["header"].item()))
    np.savez(path, **arrays | {"header": json.dumps(header)})
    assert_refused(path)


@pytest.mark.parametrize("name", ARRAYS)
def test_an_array_of_another_shape_or_type(path, name):
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {name: ARRAYS[name](arrays[name])})
    assert_refused(path)


@pytest.mark.parametrize(
    ("old", "new"), [(b"': (", b"': (99999999999, "), (b"}", b"("), (b"N", b"")]
)
def test_a_damaged_array_in_a_sound_archive(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(old, new, 1) if name == "m0.npy" else content)
    assert_refused(path)


def test_a_missing_file_is_not_called_damaged(tmp_path):
    with pytest.raises(FileNotFoundError):
        dlfm.load(tmp_path / "none.npz")
