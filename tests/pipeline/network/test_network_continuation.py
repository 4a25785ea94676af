import datetime as dt
import shutil

import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.publishing.steps import SetDate
from pipeline.status import read_status
from pipeline.storage import Folder
from tests.support import stored_state
from tests.support.network_runs import (
    assert_same_tables,
    one_trip_a_row,
    run_on,
    simulated_flows,
    table,
)
from tests.support.retail import Shop, make_sales

JUNE_2, JUNE_3, JUNE_4 = (dt.date(2025, 6, day) for day in (2, 3, 4))


@pytest.fixture(scope="module")
def flows(tmp_path_factory):
    """N1 opens on the second day, which renumbers every other node."""
    flows = simulated_flows(tmp_path_factory.mktemp("flows"))
    touches = (flows["origin"] == "N1") | (flows["destination"] == "N1")
    return flows[~touches | (flows["time"] >= "2025-06-03 16:00")]


@pytest.fixture(scope="module")
def replay(flows, tmp_path_factory):
    out = tmp_path_factory.mktemp("replay") / "out"
    run_on(flows, out)
    return out


def between(flows, since, until):
    return flows[(flows["time"] >= f"2025-06-{since}") & (flows["time"] < f"2025-06-{until}")]


def test_new_rows_alone_continue_as_a_replay_would(flows, replay, tmp_path):
    cuts = ["02", "02 09:00", "03 05:00", "03 20:00", "05"]
    published = [
        run_on(between(flows, *cuts[i : i + 2]), tmp_path / "out", block_size=2 + 3 * (i % 2)).as_of
        for i in range(4)
    ]
    assert published == [(JUNE_2,), (JUNE_3,), (JUNE_3,), (JUNE_4,)]
    assert_same_tables(replay, tmp_path / "out")


def test_the_stored_state_of_the_first_release_is_continued(tmp_path):
    flows, latest = stored_state.unpack_network(tmp_path / "out")
    run_on(latest, tmp_path / "out")
    run_on(flows, tmp_path / "replay")
    # The state may come from another kind of processor, whose last digits differ.
    columns = ["origin", "destination", "time", "count", "mean"]
    now, replayed = (table(tmp_path / out, "flow_forecasts")[columns] for out in ("out", "replay"))
    pd.testing.assert_frame_equal(now, replayed, rtol=1e-5)


def test_a_growing_file_and_a_repeated_run_count_nothing_twice(flows, replay, tmp_path):
    for until in ("03", "04", "05", "05"):
        summary = run_on(between(flows, "02", until), tmp_path / "out")
        assert (len(summary.as_of), summary.warnings) == (1, [])
    assert_same_tables(replay, tmp_path / "out")


def test_trips_may_be_cut_in_the_middle_of_a_step(flows, replay, tmp_path):
    trips = one_trip_a_row(flows)
    run_on(between(trips, "02", "03 08:20"), tmp_path / "out")
    for _ in range(2):
        run_on(between(trips, "03 08:20", "03 17:40"), tmp_path / "out")
    assert run_on(between(trips, "03 17:40", "05"), tmp_path / "out").as_of == (JUNE_3, JUNE_4)
    assert_same_tables(replay, tmp_path / "out")


def test_late_and_corrected_rows_are_learned_and_published_again(flows, replay, tmp_path):
    late, wrong = between(flows, "03 08:00", "03 09:00").index[:2]
    first = between(flows, "02", "04").drop(late)
    first.loc[wrong, "count"] += 100
    run_on(first, tmp_path / "out")
    summary = run_on(
        pd.concat([flows.loc[[late, wrong]], between(flows, "04", "05")]), tmp_path / "out"
    )
    assert summary.as_of == (JUNE_3, JUNE_4)
    assert "1 counts changed and 1 are new" in summary.warnings[0]
    assert_same_tables(replay, tmp_path / "out")


def test_rows_that_are_too_late_are_reported_and_refit_takes_them(flows, replay, tmp_path):
    run_on(between(flows, "02", "03").drop(flows.index[40]), tmp_path / "out")
    run_on(between(flows, "03", "04"), tmp_path / "out")
    (warning,) = run_on(flows, tmp_path / "out").warnings
    assert warning.startswith("1 steps before 2025-06-03 00:00 differ from what was learned")
    assert run_on(flows, tmp_path / "out", refit=True).as_of == (JUNE_2, JUNE_3, JUNE_4)
    assert_same_tables(replay, tmp_path / "out")


def test_a_refit_that_is_cut_short_overlaps_nothing_and_is_completed(
    flows, replay, tmp_path, monkeypatch
):
    out, carry_out = tmp_path / "out", SetDate.carry_out
    run_on(between(flows, "02", "02 09:00").assign(count=1), out)
    run_on(between(flows, "02 09:00", "04"), out)

    def only_the_first(step, site):
        if step.as_of > str(JUNE_2):
            raise KeyboardInterrupt
        carry_out(step, site)

    monkeypatch.setattr(SetDate, "carry_out", only_the_first)
    with pytest.raises(KeyboardInterrupt):
        run_on(between(flows, "02", "04"), out, refit=True)
    monkeypatch.undo()
    assert not table(out, "flow_totals").duplicated(["node", "direction", "time"]).any()
    status = read_status(Folder(out))
    assert (status.published, status.state_day) == ([JUNE_2, JUNE_3], JUNE_3)
    assert status.unfinished == [
        "Publishing 2025-06-02, 2025-06-03 was cut short, and has now been completed."
    ]
    run_on(between(flows, "04", "05"), out)
    assert_same_tables(replay, out)


def test_a_refit_of_the_first_release_that_was_cut_short_is_not_continued(flows, replay, tmp_path):
    out = tmp_path / "out"
    run_on(between(flows, "02", "03"), out)
    run_on(between(flows, "03", "04"), out)
    shutil.rmtree(out / "_state")
    Folder(out).write_json("_state/as_of=2025-06-02/void.json", {"reason": "…"})
    status = read_status(Folder(out))
    assert status.state_day is None
    assert status.unfinished[0].startswith("A --refit was cut short: the dates after 2025-06-02")
    with pytest.raises(InputError, match="cut short"):
        run_on(between(flows, "04", "05"), out)
    assert run_on(flows, out).as_of == (JUNE_2, JUNE_3, JUNE_4)
    assert_same_tables(replay, out)


def test_unknown_counts_continue_as_a_replay_would(flows, tmp_path):
    flows = flows.assign(count=flows["count"].mask(flows.index % 7 == 0))
    run_on(flows, tmp_path / "replay")
    for since, until in (("02", "03"), ("03", "04"), ("04", "05")):
        run_on(between(flows, since, until), tmp_path / "out", block_size=3)
    assert_same_tables(tmp_path / "replay", tmp_path / "out")


def test_only_old_rows_change_nothing(flows, replay, tmp_path):
    for since, until in (("02", "04"), ("04", "05"), ("02", "03")):
        run_on(between(flows, since, until), tmp_path / "out")
    assert_same_tables(replay, tmp_path / "out")


def test_a_missing_day_is_pointed_out(flows, tmp_path):
    run_on(between(flows, "02", "03"), tmp_path / "out")
    (warning,) = run_on(between(flows, "04", "05"), tmp_path / "out").warnings
    assert "no rows between 2025-06-02 23:00 and 2025-06-04 00:00" in warning
    assert table(tmp_path / "out", "flow_totals")["time"].nunique() == 72


def test_a_state_is_not_continued_under_other_terms(flows, tmp_path):
    run_on(between(flows, "02", "03 04:00"), tmp_path / "out")
    with pytest.raises(InputError, match="was 3600 and is now 7200"):
        run_on(flows, tmp_path / "out", step="2h")
    with pytest.raises(InputError, match="has a time zone, unlike"):
        run_on(flows.assign(time=flows["time"].dt.tz_localize("UTC")), tmp_path / "out")
    with pytest.raises(InputError, match="published up to 2025-06-03"):
        run_on(between(flows, "02", "03"), tmp_path / "out", refit=True)
    next((tmp_path / "out/_state").glob("*/nodes.parquet")).write_bytes(b"")
    with pytest.raises(InputError, match="damaged"):
        run_on(flows, tmp_path / "out")


def test_a_late_trip_alone_does_not_wipe_out_its_step(flows, replay, tmp_path):
    trips = one_trip_a_row(flows)
    run_on(trips, tmp_path / "out")
    (warning,) = run_on(between(trips, "04 08:00", "04 09:00").head(1), tmp_path / "out").warnings
    assert warning.startswith("1 counts are lower than the saved ones, which were kept")
    assert_same_tables(replay, tmp_path / "out")


def test_without_a_state_the_latest_rows_are_not_taken_for_the_history(flows, replay, tmp_path):
    out = shutil.copytree(replay, tmp_path / "out", ignore=shutil.ignore_patterns("_state"))
    with pytest.raises(InputError, match="no saved state"):
        run_on(between(flows, "04", "05"), out)
    (warning,) = run_on(between(flows, "04", "05"), out, refit=True).warnings
    assert "had been published from 2025-06-02" in warning


def test_retail_runs_leave_a_networks_output_alone(replay, tmp_path):
    shop, sales = Shop(tmp_path), make_sales()
    shutil.copytree(replay, shop.out)
    before = shop.files()
    for refit in (False, True):
        with pytest.raises(InputError, match="holds network forecasts"):
            shop.run(sales, refit=refit)
    with pytest.raises(InputError, match="holds network forecasts"):
        shop.backfill(sales, 40, 40)
    assert shop.files() == before
