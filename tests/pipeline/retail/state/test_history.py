import numpy as np
import pandas as pd
import pytest

from pipeline.retail.state.saved import read_checkpoint
from pipeline.storage import Folder
from tests.support.retail import Shop, make_sales


def saved_history(shop):
    checkpoint, _ = read_checkpoint(Folder(next(shop.out.glob("_state/*"))))
    parts = [
        pd.DataFrame(block.read_history().T, pd.MultiIndex.from_frame(ids))
        for block in checkpoint.blocks
        for ids in [block.ids.read().to_pandas().astype(str)]
    ]
    return pd.concat(parts).sort_index()


@pytest.mark.parametrize("look_back", [7, 60])
def test_the_state_has_the_last_eight_weeks_however_they_were_delivered(tmp_path, look_back):
    sales = make_sales(days=90).query("item != 'i0' or day > 72").query("day % 9 > 0")
    sales.loc[sales["day"] == 50, "units"] = np.nan
    shop = Shop(tmp_path, look_back=look_back)
    shop.run(sales.query("day <= 70"), block_size=3)
    shop.run(sales.query("70 < day <= 85").assign(units=lambda s: s["units"] + (s["day"] == 85)))
    shop.run(sales.query("day >= 85"), block_size=2)  # corrects day 85

    cells = sales.set_index(["store", "item", "day"])["units"].unstack(fill_value=-1)
    expected = cells.reindex(columns=range(34, 90), fill_value=-1)
    found = saved_history(shop)
    assert list(found.index) == list(expected.index)
    np.testing.assert_array_equal(found, expected)
