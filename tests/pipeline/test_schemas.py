import numpy as np
import pytest

from pipeline.schemas import WINDOWS, quantile_level, quantile_name


@pytest.mark.parametrize(
    ("level", "name"), [(0.005, "q005"), (0.5, "q500"), (0.9995, "q9995"), (1e-5, "q00001")]
)
def test_a_quantiles_column_is_named_by_its_decimals(level, name):
    assert (quantile_name(level), quantile_level(name)) == (name, level)


@pytest.mark.parametrize("bad", [np.nan, np.inf, None])
def test_a_table_cannot_be_built_with_a_statistic_missing(bad):
    row = {"store": ["s"], "item": ["i"], "days": [7], "steps": [7], "mean": [1.0], "sd": [1.0]}
    with pytest.raises(ArithmeticError, match=r"windows\.q500"):
        WINDOWS.build(**row, quantiles={"q500": [bad]})
