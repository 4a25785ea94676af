"""The pandas type of ids and other text."""

import numpy as np
import pandas as pd
import pyarrow as pa

# What pandas 3 calls "str". In pandas 2 that name would turn a null into the text "nan".
STRINGS = pd.StringDtype(na_value=np.nan)


def to_frame(table: pa.Table) -> pd.DataFrame:
    """A table with its text as STRINGS, where pandas 2 would give objects."""
    return table.to_pandas(types_mapper={pa.string(): STRINGS, pa.large_string(): STRINGS}.get)
