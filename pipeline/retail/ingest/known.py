"""What earlier nights have read, as far as reading tonight's input needs it."""

from dataclasses import dataclass, replace

import pandas as pd

from pipeline.blocks.saved import SavedFile
from pipeline.retail.ingest import attribute_values
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.text_covariates import TextValues
from pipeline.retail.timing import Timing


@dataclass(frozen=True)
class KnownInput:
    """The part of a saved state that is about the input, and not about the models.

    Dictionaries are by owner, which is `store` or `item`.
    """

    timing: Timing
    last_tick: int  # of the sales that were taken in
    first_open_tick: int  # after the checkpoint: rows from here on may still change
    series: tuple[SavedFile, ...]  # tables of `store` and `item`
    digests: pd.DataFrame  # of each store and tick up to then, as from `digest_table`
    first_ticks: dict[str, pd.Series]  # each id's first tick with a row
    attributes: dict[str, pd.DataFrame]  # indexed by id; null where unknown
    attribute_values: pd.DataFrame  # as from `attribute_values.find`
    events: pd.DataFrame  # as from `event_table`, without the public holidays
    holidays: pd.DataFrame | None  # as from `holiday_table`; None in a state of format 1
    text_values: TextValues
    replacements: Replacements

    def following(self, replacements: Replacements) -> "KnownInput":
        """What is known, under the ids that its items have after tonight's replacements.

        The files of `series` keep the earlier ids.
        """
        first_ticks, values = self.first_ticks["item"], self.attribute_values
        if not replacements.concerning(first_ticks.index):
            return self
        newest = pd.Index(replacements.newest(first_ticks.index), first_ticks.index.dtype)
        ids = values["id"].mask(values["owner"] == "item", replacements.newest(values["id"]))
        return replace(
            self,
            first_ticks=self.first_ticks | {"item": first_ticks.groupby(newest).min()},
            attributes=self.attributes | {"item": replacements.inherited(self.attributes["item"])},
            attribute_values=attribute_values.combine(values.assign(id=ids)),
        )
