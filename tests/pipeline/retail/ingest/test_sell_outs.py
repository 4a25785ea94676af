"""A day on which the stock ran out says that demand was at least what was sold."""

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.retail.ingest import digests, sell_outs
from tests.support.retail import (
    assert_same_tables,
    day,
    given_to_model,
    make_sales,
    mentions,
    spy_on,
)

SALES = make_sales(days=42).assign(in_stock=lambda s: (s["day"] % 5 > 0) | (s["item"] == "i2"))


def lines(*rows):
    """One series, from (day, units, in_stock), after a first week of ones."""
    rows = [(number, 1, True) for number in range(7)] + list(rows)
    table = pd.DataFrame(rows, columns=["day", "units", "in_stock"])
    return table.assign(item="a", date=table["day"].map(day))


def test_the_model_is_given_the_units_of_a_sell_out_and_no_units_of_an_empty_shelf(
    shop, monkeypatch
):
    calls = spy_on(monkeypatch, "tally")
    in_lines = [(10, 2, True), (10, 1, False), (11, 4, True), (11, 0, False), (12, 3, True)]
    returned = [(13, 1, False), (13, -1, True)]
    summary = shop.run(lines((7, 5, False), (8, 0, False), (9, None, False), *in_lines, *returned))
    sales = given_to_model(calls)
    np.testing.assert_array_equal(sales.units[-7:, 0], [5, np.nan, np.nan, 3, 4, 3, np.nan])
    np.testing.assert_array_equal(sales.sold_out[-7:, 0], [1, 0, 0, 1, 1, 0, 0])
    assert mentions(summary.notes, "3 series-days sold out")


def test_a_week_is_a_sell_out_only_if_all_that_was_seen_of_it_is(shop, monkeypatch):
    calls = spy_on(monkeypatch, "tally")
    partly = [(7 + n, 1, True) for n in range(6)] + [(13, 3, False)]
    wholly = [(14 + n, 2 * (n < 3), False) for n in range(7)]
    shop.run(lines(*partly, *wholly, *((21 + n, 0, False) for n in range(7))), step="week")
    sales = given_to_model(calls)
    np.testing.assert_array_equal(sales.units[-4:, 0], [7, 9, 6, np.nan])
    np.testing.assert_array_equal(sales.sold_out[-4:, 0], [0, 0, 1, 0])


def test_lines_that_are_added_later_keep_a_sell_out(shop, fresh):
    first, further = lines((7, 2, False), (8, 2, True)), lines((7, 1, True), (8, 3, False))[7:]
    shop.run(first)
    shop.run(further, add=True)
    assert_same_tables(shop.tables(), fresh(pd.concat([first, further])))


def test_nights_equal_a_replay(shop, fresh):
    for days in ("day < 30", "30 <= day < 36", "day >= 20"):
        shop.run(SALES.query(days), block_size=3)
    assert_same_tables(shop.tables(), fresh(SALES))


def test_a_change_to_the_units_of_an_old_sell_out_is_noticed(shop):
    shop.run(SALES)
    changed = SALES.assign(units=SALES["units"] + (SALES["day"] == 5) * (SALES["item"] == "i0"))
    with pytest.raises(InputError, match="earlier store-days are new or different"):
        shop.run(changed.query("day >= 3"))


def test_the_first_digest_sees_cells_as_the_first_release_did():
    units = sell_outs.mark(np.array([2.4, 5, 1]), np.array([False, True, False]))
    now = np.array([units, [2, 2, 2], [1, 0, np.nan]], np.float32)[..., None]
    then = np.array([[2, np.nan, 1], [2, 2, 2], [1, 0, 0]], np.float32)[..., None]
    zero, ids = np.zeros(1, int), np.array(["a"])
    now, then = (
        digests.digest_table(digests.digest_cells(cells, zero, 1, zero, ids), ids, 0)
        for cells in (now, then)
    )
    assert len(digests.differing(now, then)) == 3
    assert digests.differing(now, then.assign(detail=digests.NO_DETAIL)).empty
