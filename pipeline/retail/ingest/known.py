"""What earlier nights have read, as far as reading tonight's input needs it."""

from dataclasses import dataclass

import pandas as pd

from dlfm.retail import Period
from pipeline.blocks.saved import SavedFile


@dataclass(frozen=True)
class KnownInput:
    """The part of a saved state that is about the input, and not about the models.

    Dictionaries are by owner, which is `store` or `item`.
    """

    period: Period
    as_of: int
    series: tuple[SavedFile, ...]  # tables of `store` and `item`
    digests: pd.DataFrame  # of each store and step up to `as_of`, as from `digest_table`
    first_steps: dict[str, pd.Series]  # each id's first step with a row
    attributes: dict[str, pd.DataFrame]  # indexed by id; null where unknown
    attribute_values: pd.DataFrame  # as from `attribute_values.find`
    events: pd.DataFrame  # as from `event_table`, without the public holidays
