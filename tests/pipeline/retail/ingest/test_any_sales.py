"""Any valid small sales table gives finite, ordered forecasts."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.limits import MAX_UNITS
from tests.support.small_sales import days_ago, publish

UNITS = st.one_of(
    st.integers(0, 5),
    st.sampled_from([np.nan, -3, 0.5, 80_000, MAX_UNITS / 20]),
)
PRICES = st.sampled_from([2.0, 2.0, 1.0, 0.0, -1.0, np.nan, 1e-9, 1e9])


@st.composite
def stretches(draw):
    """Some days on which one series repeats a short pattern."""
    end, days = draw(st.integers(0, 30)), draw(st.sampled_from([1, 2, 9, 60]))
    patterns = {
        "units": UNITS,
        "price": PRICES,
        "promo": st.sampled_from([0.0, 1.0, -1e9, np.nan]),
        "in_stock": st.sampled_from([True, True, False]),
    }
    return pd.DataFrame(
        {
            "store": draw(st.sampled_from(["1", "01", "a/../b"])),
            "item": draw(st.sampled_from(["NA", "<script>", "it's"])),
            "date": pd.date_range(end=days_ago(end), periods=days),
        }
        | {
            name: np.resize(draw(st.lists(values, min_size=1, max_size=3)), days)
            for name, values in patterns.items()
        }
    ).astype({"units": float})


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.lists(stretches(), min_size=1, max_size=5),
    st.sets(st.sampled_from(["store", "price", "in_stock"])),
)
def test_forecasts_are_finite_and_ordered(tmp_path_factory, parts, left_out):
    # Two neighbouring days make the table daily, whatever else is drawn.
    anchor = pd.concat([parts[0][:1].assign(date=days_ago(ago)) for ago in (0, 1)])
    sales = pd.concat([*parts, anchor]).drop(columns=list(left_out))
    published = publish(tmp_path_factory.mktemp("any"), sales, covariates=["promo"])

    forecasts = published["forecasts"]
    assert len(forecasts) == 7 * len(sales.filter(["store", "item"]).drop_duplicates())
    assert forecasts["p_zero"].between(0, 1).all()
    for name in ("forecasts", "windows", "totals", "total_windows"):
        statistics = published[name].filter(regex=r"^(mean|sd|q\d+)$")
        assert np.isfinite(statistics).all(axis=None)
        assert (statistics >= 0).all(axis=None)
        assert (np.diff(statistics.filter(regex="^q"), axis=1) >= 0).all()
