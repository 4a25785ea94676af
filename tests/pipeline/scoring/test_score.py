import shutil

import numpy as np
import pandas as pd
import pytest

from dlfm.retail import DAY
from pipeline.errors import InputError
from pipeline.runner import InProcessRunner
from pipeline.scoring import baselines, score
from pipeline.settings import ScoreSettings
from tests.support.retail import Shop, day, make_events, make_items, make_sales, mentions
from tests.support.scoring import reference_scores

SERIES, AS_OF = "store,item", 380


def run_score(shop, sales, runner=None, **settings):
    sales.drop(columns="day").to_parquet(path := shop.folder / "outcomes.parquet")
    return score(ScoreSettings(sales=path, out=shop.out, **settings), runner or InProcessRunner())


def scores_of(shop, as_of):
    rows = pd.read_parquet(shop.out / "scores" / f"as_of={day(as_of)}")
    assert list(rows) == ["level", "horizon", "metric", "value"]
    assert np.isfinite(rows["value"]).all()
    values = rows.set_index(["level", "horizon", "metric"])["value"]
    assert values.index.is_unique
    return values


def test_scores_equal_a_derivation_with_pandas(tmp_path, dask_runner):
    sales = make_sales(stores=3, items=4, days=AS_OF + 14)
    sales["units"] *= np.where(sales.item == "i3", 1, 3)
    sales = sales.query("not (store == 's01' and item == 'i2' and day < 300)")  # a later launch
    is_closed = (sales.store == "s00") & sales.day.isin([AS_OF - 9, AS_OF + 2])
    is_undelivered = (sales.store == "s02") & sales.day.isin([AS_OF - 20, AS_OF + 9])
    is_unknown = (sales.store == "s01") & (sales.item == "i0") & sales.day.isin([350, AS_OF + 5])
    sales["units"] = sales.units.mask(is_unknown | is_undelivered).mask(is_closed, 0)
    given = sales[~is_undelivered & ~is_closed & (sales.units != 0)]  # zeros have no rows
    given = pd.concat([given, sales[sales.day.isin([0, 300]) & (sales.units == 0)]])
    shop = Shop(tmp_path, horizon=10, windows=(3, 7, 10), levels=["all", "store,dept", "item"])
    closures = make_events((AS_OF - 9, "closed", "s00"), (AS_OF + 2, "closed", "s00"))
    shop.run(given, as_of=day(AS_OF), items=make_items(), events=closures, block_size=2)

    run_score(shop, given, dask_runner, block_size=6)

    tables, expected = shop.tables(), {}
    sales = sales.assign(closed=is_closed, revenue=sales.units * sales.price).merge(make_items())
    for level in [SERIES, "all", "store,dept", "item"]:

        def keyed(rows, level=level):
            rows = rows[rows.level == level] if "level" in rows else rows
            return rows.assign(key=rows.assign(all="")[level.split(",")].sum(axis=1))

        by_day = keyed(sales).groupby(["day", "key"])
        in_windows = by_day.units.agg(lambda units: units.to_numpy().sum()).unstack()
        units = in_windows.mask(by_day.closed.all().unstack(fill_value=False))
        revenue = by_day.revenue.sum().unstack().loc[AS_OF - 27 : AS_OF].sum()
        names = ("forecasts", "windows") if level == SERIES else ("totals", "total_windows")
        published = (keyed(tables[name]) for name in names)
        expected |= reference_scores(level, units, in_windows, revenue, *published, AS_OF)
    found = scores_of(shop, AS_OF)
    assert found[~found.index.get_level_values(2).str.contains("pit_")].to_dict() == pytest.approx(
        expected, rel=1e-6, abs=1e-9
    )
    assert found[SERIES, 10, "overall_outcomes"] == 12 * 10 - 4 - 4 - 1


@pytest.fixture(scope="module")
def _published(tmp_path_factory):
    shop = Shop(tmp_path_factory.mktemp("shop"), levels=["all", "dept"])
    shop.backfill(make_sales(days=70), 48, 62, every=14, items=make_items())
    return shop


@pytest.fixture
def shop(_published, tmp_path):
    """Published as of days 48 and 62."""
    shutil.copytree(_published.out, tmp_path / "out")
    return Shop(tmp_path)


def test_partial_outcomes_score_the_same_days_alike_and_later_dates_wait(shop):
    summary = run_score(shop, make_sales(days=70).query("day <= 52"))
    early = scores_of(shop, 48)
    assert summary.waiting == (day(62),)
    assert "scores" in shop.record(48)["tables"]
    assert "scores" not in shop.record(62)["tables"]
    assert early[SERIES, 4, "overall_outcomes"] == 8 * 4
    assert early.index.get_level_values("horizon").max() == 4

    assert run_score(shop, make_sales(days=70)).waiting == ()
    early = early[~early.index.get_level_values("metric").str.startswith("overall_")]
    assert scores_of(shop, 48)[early.index].to_numpy() == pytest.approx(early.to_numpy())


def test_without_outcomes_nothing_is_written(shop):
    before = shop.files()
    summary = run_score(shop, make_sales(days=70).query("day <= 48"))
    assert (len(summary.scores), summary.waiting) == (0, (day(48), day(62)))
    assert shop.files() == before


def test_dates_can_be_chosen(shop):
    summary = run_score(shop, make_sales(days=70), from_date=day(50))
    assert set(summary.scores["as_of"]) == {day(62)}
    with pytest.raises(InputError, match="No published date lies within"):
        run_score(shop, make_sales(days=70), to_date=day(3))


def test_sales_without_history_give_no_scaled_scores_and_a_warning(shop):
    summary = run_score(shop, make_sales(days=70).query("day > 64"))
    found = scores_of(shop, 62)
    assert found[SERIES, 7, "overall_outcomes"] == 8 * 5
    assert not found.index.get_level_values("metric").str.contains("pinball|rmsse|window").any()
    assert mentions(summary.warnings, "too few for sound scales")


def test_series_that_the_sales_lack_are_not_scored_as_zeros(shop):
    summary = run_score(shop, make_sales(days=70).query("item != 'i0'"))
    found = scores_of(shop, 48)
    assert found[SERIES, 7, "overall_outcomes"] == 6 * 7
    assert found["dept", 7, "overall_outcomes"] == 7  # toys; food is mostly i0
    assert "all" not in found
    assert mentions(summary.warnings, "2 series have forecasts but no row")


def test_totals_whose_members_changed_are_left_out(shop):
    make_items().assign(dept="food").to_parquet(items := shop.folder / "items.parquet")
    summary = run_score(shop, make_sales(days=70), items=items)
    assert set(summary.scores["level"]) == {SERIES, "all"}
    assert mentions(summary.warnings, "2 totals were left out")


def test_an_item_that_was_not_forecast_is_no_part_of_a_total(shop):
    sales = make_sales(days=70)
    alone = run_score(shop, sales).scores
    launch = sales.query("item == 'i0' and day > 63").assign(item="i00")
    pd.testing.assert_frame_equal(run_score(shop, pd.concat([sales, launch])).scores, alone)


def test_a_small_unknown_part_of_a_total_counts_at_its_usual_size(tmp_path):
    sales = make_sales(stores=1, items=2).assign(units=lambda rows: 2 + 98 * (rows.item == "i0"))
    shop = Shop(tmp_path)
    shop.run(sales, as_of=day(50))
    run_score(shop, sales.assign(units=sales.units.mask((sales.item == "i1") & (sales.day == 51))))
    found = scores_of(shop, 50)
    assert (found[SERIES, 1, "outcomes"], found["all", 1, "outcomes"]) == (1, 1)
    mean = shop.tables()["totals"].query("level == 'all' and horizon == 1")["mean"].item()
    assert found["all", 1, "bias"] == pytest.approx(mean / 102 - 1)


def test_a_weekly_closing_day_is_no_outcome_and_does_not_spoil_its_windows(tmp_path):
    sales = make_sales(days=98).query("day % 7 != 6").rename(columns={"units": "Menge"})
    shop = Shop(tmp_path, columns={"units": "Menge"}, levels=[SERIES])
    shop.run(sales, as_of=day(86))
    run_score(shop, sales)
    found = scores_of(shop, 86)[SERIES]
    assert (found[7, "overall_outcomes"], found[7, "window_outcomes"]) == (8 * 6, 8)
    assert 4 not in found


def test_a_planned_launch_is_scored_from_the_day_it_was_to_go_on_sale(tmp_path):
    sales = make_sales().query("item != 'i1' or day > 55")
    shop = Shop(tmp_path, windows=())
    shop.run(sales, as_of=day(50), plan=make_sales().query("item == 'i1' and day > 52"))
    run_score(shop, sales)
    assert scores_of(shop, 50).xs((SERIES, "outcomes"), level=[0, 2]).tolist() == [6, 6] + [8] * 5


def test_a_table_that_has_moved_is_asked_for_by_its_flag(tmp_path):
    shop = Shop(tmp_path, levels=["dept"])
    shop.run(make_sales(), as_of=day(50), items=make_items())
    moved = next(tmp_path.glob("items-*")).rename(tmp_path / "moved")
    with pytest.raises(InputError, match="Give --items to say where"):
        run_score(shop, make_sales())
    assert "dept" in set(run_score(shop, make_sales(), items=moved).scores["level"])


def test_a_damaged_forecast_stops_the_scoring_of_every_date(shop):
    next((shop.out / "windows" / f"as_of={day(62)}").iterdir()).write_bytes(b"nothing")
    with pytest.raises(InputError, match="missing or damaged"):
        run_score(shop, make_sales(days=70))
    assert not (shop.out / "scores").exists()


def test_a_folder_without_forecasts_is_refused_and_not_made(tmp_path):
    with pytest.raises(InputError, match="has no forecasts to score"):
        run_score(Shop(tmp_path), make_sales())
    assert not (tmp_path / "out").exists()


def test_baselines_of_a_new_series_go_by_the_days_it_has():
    past = np.full((2, 364), np.nan)
    past[0, -2:] = 2, 6
    levels = np.array([0.25, 0.5])
    days = baselines.for_steps(DAY, past, 7, levels)
    assert days["seasonal_naive"].mean.tolist() == [[6, 6, 6, 6, 6, 2, 6], [0] * 7]
    assert days["weekday_quantiles"].quantiles[:, 0].tolist() == [[3, 4], [0, 0]]
    windows = baselines.for_windows(DAY, past, np.array([7, 366]), levels)
    assert windows["weekday_quantiles"].mean.tolist() == [[28, 4 * 366], [0, 0]]


def test_a_covariates_column_in_a_shared_config_is_no_cause_for_a_warning(tmp_path):
    sales, columns = make_sales().assign(Aktion=0), {"offer": "Aktion"}
    shop = Shop(tmp_path, covariates=["offer"], columns=columns)
    shop.run(sales, as_of=day(50))
    assert not run_score(shop, sales, columns=columns).warnings
