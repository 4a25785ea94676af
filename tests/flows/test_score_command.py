import re

import pandas as pd

from flows.scoring import SCORE
from pipeline.runner import InProcessRunner
from pipeline.scoring import score
from pipeline.settings import ScoreSettings
from tests.support.nights import run_here, tiny_chain
from tests.support.processes import dlfm


def test_the_command_prints_the_scores_that_it_writes(tmp_path, dask_client):
    sales, out = tiny_chain(tmp_path).sales, tmp_path / "out"
    run_here(sales, out, as_of="2025-06-12")
    cluster = ["--scheduler", dask_client.scheduler.address]
    printed = dlfm("score", "--sales", sales, "--out", out, "--direct", *cluster).stdout

    assert "Scored 2025-06-12" in printed
    scores = pd.read_parquet(out / "scores").set_index(["level", "metric"])["value"].sort_index()
    for span, title in {"overall": "days", "window": "7-day sums"}.items():
        rivals = ["", "_seasonal_naive", "_weekday_quantiles"]
        values = [scores["store,item"][f"{span}_weighted_pinball{rival}"] for rival in rivals]
        assert re.search(" +".join(["store,item", title, *(f"{v:.3f}" for v in values)]), printed)


def test_with_no_outcomes_it_says_so(tmp_path):
    sales = tiny_chain(tmp_path).sales
    settings = ScoreSettings(sales=sales, out=run_here(sales, tmp_path / "out"))
    report = SCORE.report(score(settings, InProcessRunner()))
    assert report.headline.startswith("No outcomes yet: the sales, which end on 2025-06-22")
    assert not report.rows
