"""What one night leaves for the next.

The models are saved as they stood a look-back before the as-of date, with the cells of the days
since. Every night filters those days again, so a late row needs no special treatment. Of older
days only a digest is kept, which is enough to notice that they have changed.
"""

from dataclasses import asdict, dataclass, fields
from typing import Any

import pandas as pd
import pyarrow as pa

from dlfm.retail import RetailModel
from pipeline.blocks.saved import SavedFile, read_manifest, require_same_settings, write_manifest
from pipeline.errors import InputError
from pipeline.retail.state.checkpoint import Checkpoint, SavedBlock
from pipeline.settings import RetailSettings
from pipeline.storage import Folder

FORMAT_VERSION = 1


@dataclass(frozen=True)
class State:
    checkpoint: Checkpoint
    digests: pd.DataFrame  # of each store and day up to the as-of date, as from `digest_table`
    first_days: dict[str, pd.Series]  # by owner, `store` or `item`: each id's first day with a row
    attributes: dict[str, pd.DataFrame]  # by owner, indexed by id
    attribute_values: pd.DataFrame
    events: pd.DataFrame  # without the public holidays

    @property
    def as_of(self) -> int:
        return self.checkpoint.as_of


def model_settings(settings: RetailSettings) -> dict[str, Any]:
    """The settings that shape what is learned. All others may change from night to night."""
    return {
        "--group": settings.group,
        "--covariate": settings.covariates,
        "--country": settings.country,
        **{f"model.{name}": value for name, value in asdict(settings.retail_model).items()},
    }


def write_state(folder: Folder, state: State, settings: RetailSettings) -> None:
    """Complete the state in the folder that holds its checkpoint's files."""
    checkpoint = state.checkpoint
    frames = {"digests": state.digests, "sightings": state.attribute_values, "events": state.events}
    by_id = {"item-groups": checkpoint.groups.to_frame("group")}
    for owner, first_days in state.first_days.items():
        by_id[f"{owner}-first-days"] = first_days.to_frame("day")
        by_id[f"{owner}-attributes"] = state.attributes[owner]
    for name, frame in by_id.items():
        ids = frame.index.astype("str").rename(_owner(name))
        frames[name] = frame.set_axis(ids).sort_index().reset_index()
    tables = {
        name: _entry(SavedFile.write(folder, f"{name}.parquet", _plain_table(frame)))
        for name, frame in frames.items()
    }
    content = {
        "first_day": int(state.first_days["store"].min()),
        "as_of_day": checkpoint.as_of,
        "checkpoint_day": checkpoint.day,
        "settings": model_settings(settings),
        "tables": tables,
        "stores": {store: _entry(file) for store, file in checkpoint.stores.items()},
        "blocks": [
            [*map(_entry, (block.ids, block.models, block.history)), block.stores, block.items]
            for block in checkpoint.blocks
        ],
    }
    write_manifest(folder, FORMAT_VERSION, content)


def read_state(folder: Folder, settings: RetailSettings) -> State:
    """Open a state, or say why it cannot be continued. The models stay in their files."""
    content = read_manifest(folder, FORMAT_VERSION)
    require_same_settings(folder, content["settings"], model_settings(settings))

    def table(name: str) -> pd.DataFrame:
        return SavedFile(folder, *content["tables"][name]).read().to_pandas()

    def by_id(name: str) -> pd.DataFrame:
        return table(name).set_index(_owner(name))

    return State(
        _checkpoint(folder, content),
        table("digests"),
        {owner: by_id(f"{owner}-first-days")["day"] for owner in ("store", "item")},
        {owner: by_id(f"{owner}-attributes") for owner in ("store", "item")},
        table("sightings"),
        table("events"),
    )


def read_checkpoint(folder: Folder) -> tuple[Checkpoint, RetailModel]:
    """A state's models, to look at, and the settings that they were learned with."""
    content = read_manifest(folder, FORMAT_VERSION)
    model = {
        field.name: content["settings"][f"model.{field.name}"] for field in fields(RetailModel)
    }
    return _checkpoint(folder, content), RetailModel(**model)


def _checkpoint(folder: Folder, content: dict[str, Any]) -> Checkpoint:
    def file(entry: tuple[str, int]) -> SavedFile:
        return SavedFile(folder, *entry)

    blocks = tuple(
        SavedBlock(file(ids), file(models), file(history), tuple(stores), tuple(items))
        for ids, models, history, stores, items in content["blocks"]
    )
    stores = {store: file(entry) for store, entry in content["stores"].items()}
    groups = file(content["tables"]["item-groups"]).read().to_pandas().set_index("item")["group"]
    return Checkpoint(content["checkpoint_day"], content["as_of_day"], blocks, stores, groups)


def days_learned(folder: Folder) -> range:
    """Under whatever settings; empty if the state cannot tell."""
    try:
        content = read_manifest(folder, FORMAT_VERSION)
    except InputError:
        return range(0)
    return range(content["first_day"], content["as_of_day"] + 1)


def _owner(table_name: str) -> str:
    return table_name.partition("-")[0]


def _entry(file: SavedFile) -> tuple[str, int]:
    return file.name, file.checksum


def _plain_table(frame: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
