import numpy as np
import pytest

from pipeline.errors import InputError
from pipeline.settings import (
    Affects,
    BackfillSettings,
    ClusterSettings,
    NetworkSettings,
    ReportSettings,
    RunSettings,
    load_settings,
)
from tests.support import generated_docs

NEEDED = {"sales": "sales.csv", "out": "out"}


def load(tmp_path, toml="", cls=RunSettings, **flags):
    (tmp_path / "dlfm.toml").write_text(toml)
    return load_settings(cls, NEEDED | flags, tmp_path / "dlfm.toml")


def test_flags_win_over_the_file_and_flags_not_given_do_not(tmp_path):
    toml = 'horizon = 10\nseed = 5\nlevel = ["state, dept"]\nas-of = 2024-01-31\nevery = 7\n'
    toml += '[column]\nunits = "Qty"\n[model]\nmonitor = false'
    settings = load(tmp_path, toml, seed=0, horizon=None, level=[], quantiles="0.9,0.1")
    assert (settings.horizon, settings.seed, settings.levels) == (10, 0, ("state,dept",))
    assert (str(settings.as_of), settings.columns) == ("2024-01-31", {"units": "Qty"})
    assert (settings.quantiles, settings.window_lengths) == ((0.1, 0.9), (7,))
    assert settings.attributes == ("dept", "state")
    assert settings.retail_model.monitor is False


@pytest.mark.parametrize(
    ("toml", "flags", "message"),
    [
        ("horizn = 3", {}, "unknown setting 'horizn'; did you mean 'horizon'"),
        ("horizon = ", {}, "not valid TOML"),
        ("[model]\nmoniter = true", {}, r"\[model\] unknown setting 'moniter'; did you mean"),
        ("[model]\nmonitor = 'no'", {}, "monitor = 'no'"),
        ("[model]\nyearly_harmonics = -1", {}, "yearly_harmonics must be"),
        ("", {"sales": None}, "--sales is required"),
        ("", {"quantiles": "0.5,95"}, "^--quantiles '95': it should be less than 1$"),
        ("", {"windows": "7,35"}, "--windows 35 is longer than --horizon 28"),
        ("", {"horizon": 700, "samples": 100_000}, "--horizon times --samples"),
        ("", {"as_of": "01/02/2024"}, "--as-of '01/02/2024': write a date as YYYY-MM-DD"),
        ("", {"column": ["units"]}, "NAME=YOUR_COLUMN"),
        ("", {"level": ["store,store"]}, "--level"),
        ("", {"level": ["mean"]}, "--column NEW_NAME=mean"),
        ("", {"level": ["q500"]}, "--column NEW_NAME=q500"),
        ("", {"group": "promo", "covariate": ["promo"]}, "'promo' cannot be both"),
        ("", {"timezone": "Mars/Olympus"}, "--timezone"),
        ("", {"timezone": "../x"}, "--timezone"),
        ("", {"encoding": "hex"}, "--encoding 'hex': not an encoding"),
        ("", {"decimal": ";"}, "--decimal"),
        ("", {"date_format": "%d/%M/%Y"}, "--date-format .*a day, a month and a year"),
        ("", {"horizon": "4w"}, "^--horizon '4w': it should be a whole number$"),
        ("horizon = true", {}, "--horizon True: it takes a value"),
        ("level = 'all'\nlevels = 'store'", {}, "'level' and 'levels' are the same setting"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, toml, flags, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, toml, **flags)


def test_a_backfills_range_must_ascend(tmp_path):
    with pytest.raises(InputError, match="--to 2024-01-01 is before --from 2024-02-01"):
        load(tmp_path, "from = 2024-02-01", BackfillSettings, to="2024-01-01")


def test_ids_in_a_file_may_be_numbers(tmp_path):
    (tmp_path / "dlfm.toml").write_text("store = 7\nitem = [1, '02']")
    settings = load_settings(ReportSettings, {"out": "out"}, tmp_path / "dlfm.toml")
    assert (settings.store, settings.item) == (("7",), ("1", "02"))


def with_subclasses(cls):
    return [cls, *(one for child in cls.__subclasses__() for one in with_subclasses(child))]


@pytest.mark.parametrize("cls", with_subclasses(ClusterSettings))
def test_each_setting_of_a_job_says_the_one_thing_that_it_affects(cls):
    for name in cls.model_fields:
        effects = [effect for effect in Affects if name in cls.affecting(effect)]
        assert len(effects) == 1, f"annotate {name} with one member of Affects"


@pytest.mark.parametrize(
    ("command", "cls"),
    [("run", RunSettings), ("backfill", BackfillSettings), ("network", NetworkSettings)],
)
def test_help_quotes_the_true_defaults(command, cls):
    quoted = {name: default for name, (_, default, _) in generated_docs.flags_of(command).items()}
    for name, field in cls.model_fields.items():
        if field.is_required():
            assert quoted[name] == "required"
        elif name == "levels":
            assert quoted["level"] == " and ".join(field.default)
        elif field.default not in (None, (), {}) and field.default is not False:
            assert quoted[name] == ",".join(map(str, np.ravel(field.default)))


@pytest.mark.parametrize("page", generated_docs.PAGES, ids=lambda page: page.name)
def test_the_docs_list_the_settings_and_columns_as_declared(page):
    assert page.read_text("utf-8") == generated_docs.render(page), (
        "run python -m tests.support.generated_docs"
    )
