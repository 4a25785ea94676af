"""Real nights that go wrong: rolling back and giving the right file must leave no trace."""

import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.publishing.layout import published_days
from pipeline.publishing.pruning import prune
from pipeline.publishing.rollback import roll_back
from pipeline.publishing.undo import kept_runs
from pipeline.storage import Folder
from tests.support import network_runs, stored_state
from tests.support.network_runs import run_on, simulated_flows
from tests.support.nights import published_bytes, tables
from tests.support.retail import Shop, assert_same_tables, day, make_sales

SALES = make_sales(days=42)
HISTORY, TONIGHT, TOMORROW = (SALES.query(q) for q in ("day < 40", "day == 40", "day == 41"))


@pytest.fixture(scope="module")
def never_wrong(tmp_path_factory):
    shop = Shop(tmp_path_factory.mktemp("never-wrong"))
    for sales in (HISTORY, TONIGHT, TOMORROW):
        shop.run(sales)
    return shop


@pytest.mark.parametrize("on_s3", [False, True], ids=["disk", "s3"])
def test_phantom_series_are_cleared_even_after_a_retry(never_wrong, tmp_path, request, on_s3):
    out = request.getfixturevalue("s3_bucket") if on_s3 else str(tmp_path / "out")
    shop = Shop(tmp_path, out=out)
    shop.run(HISTORY)
    for _ in range(2):
        shop.run(TONIGHT.replace({"store": {"s01": "S01"}}))
    roll_back(Folder(out))
    assert published_days(Folder(out)) == [day(39)]
    shop.run(TONIGHT)
    assert tables(out, day(40)) == tables(never_wrong.out, day(40))


def test_a_refit_with_one_days_file_is_undone(never_wrong, tmp_path):
    shop = Shop(tmp_path)
    shop.run(HISTORY)
    shop.run(TONIGHT)
    before = published_bytes(shop.out)
    assert "`dlfm rollback`" in " ".join(shop.run(TONIGHT, refit=True).warnings)
    roll_back(Folder(shop.out))
    assert published_bytes(shop.out) == before
    prune(Folder(shop.out), 1)
    shop.run(TOMORROW)
    assert_same_tables(shop.tables(), never_wrong.tables())


def test_keep_states_reaches_runs_and_backfills(tmp_path):
    shop = Shop(tmp_path, keep_states=0)
    shop.run(HISTORY)
    shop.backfill(HISTORY, 38, 38)
    assert kept_runs(Folder(shop.out)) == []


def test_an_output_of_the_first_release_comes_back_as_it_was(tmp_path):
    shop = Shop(tmp_path)
    _, tonight, settings = stored_state.unpack(shop.out)
    before = published_bytes(shop.out)
    with pytest.raises(InputError, match="first release kept none"):
        roll_back(Folder(shop.out))
    shop.run(tonight, **settings)
    first_time = shop.tables()
    roll_back(Folder(shop.out))
    assert published_bytes(shop.out) == before
    shop.run(tonight, **settings)
    prune(Folder(shop.out), 1)
    assert published_days(Folder(shop.out)) == [day(40)]
    assert_same_tables(shop.tables(), first_time)


def test_a_network_run_is_undone_with_the_earlier_date_that_it_revised(tmp_path):
    flows, out = simulated_flows(tmp_path, nodes=3), tmp_path / "out"
    first, rest = flows[flows["time"] < "2025-06-04"], flows[flows["time"] >= "2025-06-04"]
    run_on(first, out)
    before = published_bytes(out)
    wrong = pd.concat([first.tail(5), rest]).assign(count=99)
    assert len(run_on(wrong, out).as_of) == 2
    run_on(wrong, out)
    roll_back(Folder(out))
    assert published_bytes(out) == before
    run_on(rest, out)
    run_on(flows, tmp_path / "replay")
    network_runs.assert_same_tables(out, tmp_path / "replay")


def test_a_network_of_the_first_release_comes_back_as_it_was(tmp_path):
    _, latest = stored_state.unpack_network(tmp_path / "out")
    before = published_bytes(tmp_path / "out")
    run_on(latest, tmp_path / "out")
    roll_back(Folder(tmp_path / "out"))
    assert published_bytes(tmp_path / "out") == before
