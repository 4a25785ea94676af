"""What earlier nights have read, as far as reading tonight's input needs it."""

from dataclasses import dataclass

import pandas as pd

from pipeline.blocks.saved import SavedFile
from pipeline.retail.timing import Timing


@dataclass(frozen=True)
class KnownInput:
    """The part of a saved state that is about the input, and not about the models.

    Dictionaries are by owner, which is `store` or `item`.
    """

    timing: Timing
    last_tick: int  # of the sales that were taken in
    series: tuple[SavedFile, ...]  # tables of `store` and `item`
    digests: pd.DataFrame  # of each store and tick up to then, as from `digest_table`
    first_ticks: dict[str, pd.Series]  # each id's first tick with a row
    attributes: dict[str, pd.DataFrame]  # indexed by id; null where unknown
    attribute_values: pd.DataFrame  # as from `attribute_values.find`
    events: pd.DataFrame  # as from `event_table`, without the public holidays
