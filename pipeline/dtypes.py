"""The pandas type of ids and other text."""

import numpy as np
import pandas as pd

# What pandas 3 calls "str". In pandas 2 that name would turn a null into the text "nan".
STRINGS = pd.StringDtype(na_value=np.nan)
