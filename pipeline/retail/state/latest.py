"""What a night learned: the models at its as-of date, and what their series lend each other.

The next night starts from the checkpoint, and reads none of this. It is kept so that a scenario, an
explanation or a report need not learn the look-back again.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from pipeline.blocks.saved import SavedFile
from pipeline.retail.state.checkpoint import Checkpoint, SavedBlock, SavedCorrection, SavedStores

MARK = ".latest"  # ends the names of its files, before their type


class BlockPools(NamedTuple):
    """The files with the sums that a block's series belong to: see `stages/pooling.py`."""

    by_item: SavedFile
    by_store_group: SavedFile
    by_group: SavedFile


class LatestBlock(NamedTuple):
    """All that a block was forecast from, beside its stores' M0."""

    saved: SavedBlock  # with the plan beside the models, and the groups beside the ids
    pools: BlockPools
    overrides: SavedFile | None  # the rows that were dealt to it
    likes: SavedFile | None = None  # the profiles that its new items start from


@dataclass(frozen=True)
class Latest:
    """The files of every model as it stood at the as-of date."""

    blocks: tuple[LatestBlock, ...]
    stores: dict[str, SavedStores]
    chain: SavedStores | None
    correction: SavedCorrection | None

    @property
    def files(self) -> list[SavedFile]:
        """Each of the files, once."""
        of_stores = [saved.file for saved in (*self.stores.values(), self.chain) if saved]
        of_blocks = (
            file
            for saved, pools, *others in self.blocks
            for file in (saved.ids, saved.models, *pools, *others)
        )
        files = *of_stores, *of_blocks, self.correction.fit if self.correction else None
        return list({file.name: file for file in files if file}.values())

    def in_place_of(self, checkpoint: Checkpoint) -> Checkpoint:
        """The same night's checkpoint, had its look-back been 0."""
        blocks = tuple(block.saved for block in self.blocks)
        return replace(
            checkpoint,
            step=checkpoint.as_of,
            blocks=blocks,
            stores=self.stores,
            chain=self.chain,
            correction=self.correction,
        )
