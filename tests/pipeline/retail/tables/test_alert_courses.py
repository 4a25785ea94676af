"""How long an alert has been so, and what was at stake in all."""

import numpy as np
import pytest

from tests.support.retail import Shop, day, make_sales


@pytest.fixture(scope="module")
def alerts(tmp_path_factory):
    sales = make_sales(stores=3, items=10, days=70).assign(price=2.0)
    rate = np.where(sales.eval("store == 's01' and day >= 65"), 12, 30)
    rate *= ~sales.eval("store == 's00' and item == 'i0' and day >= 65").to_numpy()
    sales["units"] = np.random.default_rng(0).poisson(rate).astype(float)
    shop = Shop(tmp_path_factory.mktemp("alerts"))
    shop.run(sales.query("store != 's02' or day < 67"))
    return shop.tables()["alerts"]


@pytest.mark.parametrize(
    ("which", "lost"),
    [
        ("store == 's00' and item == 'i0'", 5 * 30),
        ("store == 's01' and item.isna()", 5 * 180),
        ("store == 's02' and item.isna()", 3 * 300),
    ],
)
def test_what_goes_on_is_staked_at_all_its_days(alerts, which, lost):
    own = alerts.query(which)
    assert {*own["lasted_until"]} == {day(69)}
    assert own["units_in_all"].max() == pytest.approx(lost, rel=0.3)
