"""The command, `pipeline` and the Prefect flows, as a client of the first release uses them.

Flags, keys and columns are spelled out, not looked up, so that none can go unnoticed. Later
versions may add to them and give other numbers. Never remove or rename anything here.
"""

import json
import re
import shutil
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import pipeline
from flows.cli import app
from tests.support.processes import dlfm

READING = "--column --timezone --date-format --decimal --encoding --config"
TABLES = "--sales --items --stores --events"
CHAIN = f"{TABLES} --plan --country --group --level --covariate {READING}"
CLUSTER = "--out --workers --scheduler --block-size"
SAMPLING = "--quantiles --samples --seed"
RETAIL = f"{CHAIN} {CLUSTER} {SAMPLING} --day-one --horizon --windows --copula --save-paths"
FLAGS = {
    "demo": "--out --workers --scheduler --direct",
    "check": f"{CHAIN} --day-one --as-of",
    "run": f"{RETAIL} --as-of --look-back --refit --direct",
    "backfill": f"{RETAIL} --from --to --every --direct",
    "score": f"{READING} {CLUSTER} {TABLES} --day-one --from --to --direct",
    "network": f"{READING} {CLUSTER} {SAMPLING} --flows --step --refit --direct",
    "status": "--out --config",
    "report": "--out --store --item --config",
    "serve": f"{RETAIL} --look-back --cron --name",
}

# A column without a type is a double.
COLUMNS = {
    "forecasts": "store:text item:text date:date horizon:int32 mean sd p_zero q025 q500 q975",
    "windows": "store:text item:text days:int32 mean sd q025 q500 q975",
    "totals": "level:text state:text dept:text date:date horizon:int32 mean sd q025 q500 q975",
    "total_windows": "level:text state:text dept:text days:int32 mean sd q025 q500 q975",
    "series": """store:text item:text group:text status:text first_sale:date last_sale:date
        price_elasticity price_elasticity_sd promo_effect promo_effect_sd level_loading
        level_loading_sd weekly_loading weekly_loading_sd calendar_loading calendar_loading_sd
        shock_loading shock_loading_sd dispersion""",
    "factors": "store:text group:text date:date factor:text mean sd",
    "alerts": """store:text item:text group:text date:date kind:text log_bayes_factor observed
        expected units_at_stake rank:int32""",
    "paths": "store:text item:text date:date samples:int32s",
}
SCORE_COLUMNS = {"scores": "level:text horizon:int32 metric:text value"}
NETWORK_COLUMNS = {
    "flow_forecasts": "origin:text destination:text time:time count:int64 mean q025 q500 q975",
    "flow_totals": "node:text direction:text time:time count:int64 mean q025 q500 q975",
    "flow_scores": "node:text time:time flows:int32 log_density_joint log_density_decoupled",
    "flow_alerts": """node:text direction:text origin:text destination:text time:time kind:text
        log_bayes_factor observed expected units_at_stake rank:int32""",
}
ARROW_TYPES = {"text": "string", "date": "date32", "time": "timestamp", "": "double"}
ARROW_TYPES |= {"int32": "int32", "int64": "int64", "int32s": "list<element: int32"}
RECORD = "format_version dlfm_version as_of published_at tables settings notes warnings timings"
MEASURES = """
    outcomes pinball rmsse weighted_pinball weighted_rmsse bias zape coverage_95 pit_q025
    pit_coverage_95 weighted_pinball_weekday_quantiles weighted_pinball_seasonal_naive
"""

# Settings under their flags' names.
READ = {
    "timezone": "Europe/Berlin",
    "date-format": "%d/%m/%Y",
    "decimal": ",",
    "encoding": "cp1251",
}
READ_SALES = READ | {"column": {"units": "Menge"}, "day-one": "2025-01-01"}
LEARN = {"country": "DE", "group": "dept", "level": ["all", "state,dept"], "covariate": ["promo"]}
SAMPLE = {"quantiles": [0.025, 0.5, 0.975], "samples": 20, "seed": 3, "block-size": 3}
FORECAST = SAMPLE | {"horizon": 5, "windows": [2, 5], "copula": "t", "save-paths": True}
MODEL = {
    "sale_discount": 0.99,
    "units_discount": 0.98,
    "short_term": True,
    "learn_dispersion": True,
    "shock": True,
    "correlate_groups": False,
    "monitor": True,
    "monthly_harmonics": 1,
    "yearly_harmonics": 0,
}
AS_OF = "2025-02-12"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Simulated sales of two items in two stores, and the tables that go with them."""
    folder, days = tmp_path_factory.mktemp("inputs"), pd.date_range("2025-01-01", "2025-02-19")
    keys = [["north", "south"], ["чай", "jam"], days.strftime("%d/%m/%Y")]
    sales = pd.MultiIndex.from_product(keys, names=["store", "item", "date"]).to_frame(False)
    rng = np.random.default_rng(0)
    sales["price"], sales["promo"] = 2.5, rng.integers(0, 2, len(sales))
    tables = {
        "sales": sales.assign(Menge=rng.poisson(6, len(sales))),
        "plan": sales,
        "items": pd.DataFrame({"item": keys[1], "dept": ["drinks", "food"]}),
        "stores": pd.DataFrame({"store": keys[0], "state": ["BY", "BE"]}),
        "events": pd.DataFrame({"date": ["20/01/2025"], "event": ["fair"]}),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", sep=";", decimal=",", encoding="cp1251", index=False)
    return {name: str(folder / f"{name}.csv") for name in tables}


@pytest.fixture(scope="module")
def retail(inputs):
    """The settings that `run`, `backfill` and `serve` share."""
    return inputs | READ_SALES | LEARN | FORECAST


@pytest.fixture(scope="module")
def cluster(dask_client):
    return {"scheduler": dask_client.scheduler.address, "direct": True}


@pytest.fixture(scope="module")
def night(retail, tmp_path_factory):
    """The output of the installed command, with every setting as a flag."""
    out = tmp_path_factory.mktemp("night") / "out"
    own = {"out": out, "as-of": AS_OF, "look-back": 8, "refit": True, "workers": 1, "direct": True}
    config = as_config(out.parent, {"model": MODEL})
    done = dlfm("run", *as_flags(retail | own | config))
    assert done.returncode == 0, done.stderr
    return out


def as_flags(settings):
    words = []
    for name, value in settings.items():
        if name in ("quantiles", "windows"):
            value = ",".join(map(str, value))
        if isinstance(value, dict):
            value = [f"{ours}={theirs}" for ours, theirs in value.items()]
        for each in value if isinstance(value, list) else [value]:
            words += [f"--{name}"] if each is True else [f"--{name}", str(each)]
    return words


def as_config(folder, settings):
    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
        return json.dumps(value, default=str)

    path = folder / "dlfm.toml"
    path.write_text("\n".join(f"{key} = {toml(value)}" for key, value in settings.items()))
    return {"config": str(path)}


def command(name, settings):
    """What the command prints. It runs in this process, which spares its imports."""
    return succeeds(name, *as_flags(settings))


def succeeds(*words):
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def assert_columns(out, as_of, released):
    for table, columns in released.items():
        schema = pq.read_schema(next((out / table / f"as_of={as_of}").glob("*.parquet")))
        kinds = dict(column.partition(":")[::2] for column in columns.split())
        assert [name for name in schema.names if name in kinds] == list(kinds), table
        for name, kind in kinds.items():
            assert str(schema.field(name).type).startswith(ARROW_TYPES[kind]), (table, name)
    assert set(RECORD.split()) <= set(json.loads((out / "_runs" / f"{as_of}.json").read_text()))


def assert_same_tables(out, night):
    for table in COLUMNS:
        assert_frame_equal(pipeline.read_latest(out, table), pipeline.read_latest(night, table))


def published_dates(out):
    return sorted(path.stem for path in (out / "_runs").glob("*.json"))


@pytest.mark.parametrize("name", FLAGS)
def test_each_command_has_its_flags(name):
    listed = re.findall(r"^ +(--[a-z-]+)", succeeds(name, "--help"), re.M)
    assert set(FLAGS[name].split()) <= set(listed)


def test_help_version_and_the_exit_status_of_bad_input(tmp_path):
    assert "backfill" in succeeds("-h")
    assert succeeds("--version").startswith("dlfm ")
    assert dlfm("status", "--config", tmp_path / "missing.toml").returncode == 2


def test_run_publishes_the_tables(night):
    assert_columns(night, AS_OF, COLUMNS)
    assert "fingerprint" in json.loads((night / "_runs" / f"{AS_OF}.json").read_text())
    forecasts = pd.read_parquet(night / "forecasts" / f"as_of={AS_OF}")
    assert (set(forecasts["item"]), len(forecasts)) == ({"чай", "jam"}, 2 * 2 * 5)
    assert set(pd.read_parquet(night / "windows")["days"]) == {2, 5}
    assert set(pd.read_parquet(night / "totals")["level"]) == {"all", "state,dept"}
    factors = pd.read_parquet(night / "factors")["factor"]
    assert {"level", "weekly", "calendar", "shock"} <= set(factors)


def test_run_takes_every_setting_from_a_config(retail, cluster, night, tmp_path):
    own = {"out": tmp_path / "out", "as-of": AS_OF, "look-back": 8, "refit": True, "model": MODEL}
    command("run", as_config(tmp_path, retail | cluster | own | {"require_as_of_sales": True}))
    assert_same_tables(tmp_path / "out", night)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_pipeline(retail, night, tmp_path):
    assert {"InputError", "forecast", "read_latest"} <= set(pipeline.__all__)
    own = {"as-of": AS_OF, "look-back": 8, "refit": True, "model": MODEL}
    keywords = {name.replace("-", "_"): value for name, value in (retail | own).items()}
    sales = pd.read_csv(keywords.pop("sales"), sep=";", decimal=",", encoding="cp1251")
    tables = pipeline.forecast(sales, out=tmp_path, **keywords)
    for table in COLUMNS:
        assert_frame_equal(tables[table], pipeline.read_latest(out=night, table=table))
    assert set(tables["forecasts"]["as_of"]) == {pd.Timestamp(AS_OF)}
    assert published_dates(tmp_path) == [AS_OF]
    with pytest.raises(pipeline.InputError, match="horizon"):
        pipeline.forecast(sales=sales, horizon=0)


def test_check(inputs, tmp_path):
    assert "units <- Menge" in command("check", inputs | READ_SALES | LEARN | {"as-of": AS_OF})
    (tmp_path / "wide.csv").write_text("item,d_1,d_2,d_3\njam,1,0,2\n")
    wide = {"sales": tmp_path / "wide.csv", "day-one": "2020-03-01"}
    assert "2020-03-03" in command("check", as_config(tmp_path, wide))


def test_backfill_and_score(inputs, retail, cluster, night, tmp_path):
    out = tmp_path / "out"
    dates = {"out": out, "from": "2025-02-05", "to": AS_OF}
    config = as_config(tmp_path, {"model": MODEL})
    command("backfill", retail | cluster | dates | {"every": 7} | config)
    assert published_dates(out) == ["2025-02-05", AS_OF]
    assert_same_tables(out, night)

    tables = {name: inputs[name] for name in ("sales", "items", "stores", "events")}
    command("score", tables | READ_SALES | cluster | dates | {"block-size": 3} | config)
    assert_columns(out, AS_OF, SCORE_COLUMNS)
    scores = pipeline.read_latest(out, "scores")
    metrics = {span + name for span in ("", "overall_", "window_") for name in MEASURES.split()}
    assert metrics <= set(scores["metric"])
    assert {"all", "state,dept", "store,item"} == set(scores["level"])


def test_status_and_report(night, tmp_path):
    assert AS_OF in command("status", {"out": night})
    command("report", {"store": ["north"], "item": ["jam"]} | as_config(tmp_path, {"out": night}))
    assert "jam" in (night / "report.html").read_text("utf8")


def test_network(cluster, tmp_path):
    hours = pd.date_range("2025-02-11", periods=30, freq="h").strftime("%d/%m/%Y %H:%M")
    keys, names = [["a", "b"], ["a", "b"], hours], ["origin", "destination", "time"]
    flows = pd.MultiIndex.from_product(keys, names=names).to_frame(False)
    flows["Fahrten"] = np.random.default_rng(0).poisson(9, len(flows))
    flows.to_csv(tmp_path / "flows.csv", index=False)
    own = {"flows": tmp_path / "flows.csv", "step": "1h", "column": {"count": "Fahrten"}}
    config = as_config(tmp_path, {"model": {"threshold": 6.0, "outlier": 4.0}})
    out = tmp_path / "out"
    command("network", own | READ | SAMPLE | cluster | config | {"out": out, "refit": True})
    assert_columns(out, AS_OF, NETWORK_COLUMNS)


def test_serve_takes_its_settings_up_to_the_schedule(retail, cluster, tmp_path):
    """Settings are checked before the schedule is. A whole `serve` runs in tests/flows."""
    own = {"out": tmp_path, "look-back": 8, "name": "shop", "scheduler": cluster["scheduler"]}
    with pytest.raises(pipeline.InputError, match="needs --cron"):
        command("serve", retail | own)


def test_the_flows_take_the_parameters_that_prefect_has_stored(
    inputs, cluster, night, prefect_api, tmp_path
):
    from prefect.flows import load_flow_from_entrypoint
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from flows.orchestration import flush_reports

    # `dlfm serve` stored its settings as JSON under these names, which are not all the flags'.
    stored = inputs | {
        "scheduler": cluster["scheduler"],
        "columns": {"units": "Menge"},
        "timezone": "Europe/Berlin",
        "date_format": "%d/%m/%Y",
        "decimal": ",",
        "encoding": "cp1251",
        "day_one": "2025-01-01",
        "country": "DE",
        "group": "dept",
        "levels": ["all", "state,dept"],
        "covariates": ["promo"],
        "quantiles": [0.025, 0.5, 0.975],
        "samples": 20,
        "seed": 3,
        "horizon": 5,
        "windows": [2, 5],
        "copula": "t",
        "save_paths": True,
        "block_size": 3,
        "model": MODEL,
    }
    nightly = {"timezone": "Europe/Berlin", "as_of": AS_OF, "settings": stored | {"look_back": 8}}
    backfill = {"from_date": AS_OF, "to_date": AS_OF, "every": 7, "settings": stored}
    for name, parameters in [("nightly", nightly), ("backfill", backfill)]:
        flow = load_flow_from_entrypoint(f"flows.deployments.{name}")
        assert flow.name == f"dlfm-{name}"
        with temporary_settings({PREFECT_API_URL: prefect_api}):
            flow(**parameters, **as_config(tmp_path, {"out": tmp_path / name}))
        flush_reports()
        assert_same_tables(tmp_path / name, night)


@pytest.mark.parametrize(
    ("fixture", "table", "as_of"),
    [
        ("state-1", "forecasts", date(2024, 2, 9)),
        ("network-state-1", "flow_forecasts", date(2025, 6, 3)),
    ],
)
def test_output_that_the_release_wrote(fixture, table, as_of, tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "fixtures" / fixture / "out", tmp_path / "o")
    assert set(pipeline.read_latest(out, table)["as_of"]) == {pd.Timestamp(as_of)}
    assert f"State: as of {as_of}" in command("status", {"out": out})
