"""What one night leaves for the next.

The models are saved as they stood a look-back before the as-of date, with the cells of the steps
since. Every night learns those steps again, so a late row needs no special treatment. Of older
steps only a digest is kept, which is enough to notice that they have changed.
"""

import datetime as dt
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import pandas as pd
import pyarrow as pa

from dlfm.retail import RetailModel, Spec
from pipeline.blocks.saved import SavedFile, read_manifest, require_same_settings, write_manifest
from pipeline.dtypes import STRINGS, to_frame
from pipeline.errors import InputError
from pipeline.retail.ingest.known import KnownInput
from pipeline.retail.ingest.replacements import Replacements
from pipeline.retail.ingest.text_covariates import TextValues
from pipeline.retail.state import deliveries
from pipeline.retail.state.checkpoint import (
    Checkpoint,
    SavedBlock,
    SavedCorrection,
    SavedRehearsal,
    SavedStores,
)
from pipeline.retail.state.latest import BlockPools, Latest, LatestBlock
from pipeline.retail.state.migrations import FORMAT_VERSION, MIGRATIONS, present_table, written_in
from pipeline.retail.timing import Timing
from pipeline.settings import Affects, RetailSettings, flag_name
from pipeline.storage import Folder


@dataclass(frozen=True)
class State:
    """All that one night leaves the next: the models, and what is known of the input."""

    checkpoint: Checkpoint
    known: KnownInput
    deliveries: pd.DataFrame  # of the cells since the checkpoint: see `deliveries.py`
    latest: Latest | None  # None before format 3
    lacks_parts: bool = False  # of the model, since it was saved in format 1

    def following(self, replacements: Replacements) -> "State":
        """The state with its items under the ids that they have after tonight's replacements."""
        if not (due := replacements.concerning(self.known.first_ticks["item"].index)):
            return self
        blocks = tuple(replace(block, replacements=due) for block in self.checkpoint.blocks)
        groups = due.inherited(self.checkpoint.groups)
        checkpoint = replace(self.checkpoint, blocks=blocks, groups=groups)
        return replace(self, checkpoint=checkpoint, known=self.known.following(due))


def model_settings(settings: RetailSettings) -> dict[str, Any]:
    """The settings that shape what is learned. All others may change from night to night."""
    names = settings.affecting(Affects.LEARNING) - {"model"}
    return {
        **{flag_name(name): getattr(settings, name) for name in sorted(names)},
        **{f"model.{name}": value for name, value in asdict(settings.retail_model).items()},
    }


def write_state(folder: Folder, state: State, settings: RetailSettings) -> None:
    """Complete the state in the folder that holds its checkpoint's files."""
    checkpoint = state.checkpoint
    frames = {
        "digests": state.known.digests,
        "deliveries": state.deliveries,
        "sightings": state.known.attribute_values,
        "events": state.known.events,
        "holidays": state.known.holidays,
        "replacements": pd.DataFrame(
            sorted(state.known.replacements.heirs.items()), columns=["item", "heir"], dtype=STRINGS
        ),
    }
    by_id = {"item-groups": checkpoint.groups.to_frame("group")}
    for owner, first_ticks in state.known.first_ticks.items():
        by_id[f"{owner}-first-days"] = first_ticks.to_frame("day")
        by_id[f"{owner}-attributes"] = state.known.attributes[owner]
    for name, frame in by_id.items():
        ids = frame.index.astype(STRINGS).rename(_owner(name))
        frames[name] = frame.set_axis(ids).sort_index().reset_index()
    tables = {
        name: _entry(SavedFile.write(folder, f"{name}.parquet", _plain_table(frame)))
        for name, frame in frames.items()
    }
    content = {
        "timing": state.known.timing.for_record(),
        "first_tick": int(state.known.first_ticks["store"].min()),
        "as_of": checkpoint.as_of,
        "last_tick": checkpoint.last_tick,
        "checkpoint_step": checkpoint.step,
        "settings": model_settings(settings),
        "text_values": state.known.text_values.first_ticks,
        "tables": tables,
        **_describe_shared(checkpoint),
        "blocks": [*map(_describe_block, checkpoint.blocks)],
        "latest": state.latest and _describe_latest(state.latest),
    }
    write_manifest(folder, FORMAT_VERSION, content)


def read_state(folder: Folder, settings: RetailSettings) -> State:
    """Open a state, or say why it cannot be continued. The models stay in their files."""
    content = read_manifest(folder, FORMAT_VERSION, MIGRATIONS)
    # A setting that is younger than the state is of a part that it has not learned yet.
    now = model_settings(settings)
    require_same_settings(folder, now | content["settings"], now)

    def table(name: str) -> pd.DataFrame:
        saved = to_frame(SavedFile(folder, *content["tables"][name]).read())
        return present_table(written_in(content), name, saved)

    def by_id(name: str) -> pd.DataFrame:
        return table(name).set_index(_owner(name))

    checkpoint = _checkpoint(folder, content)
    known = KnownInput(
        Timing.of_record(content),
        checkpoint.last_tick,
        Timing.of_record(content).first_tick(checkpoint.step + 1),
        tuple(block.ids for block in checkpoint.blocks),
        table("digests"),
        {owner: by_id(f"{owner}-first-days")["day"] for owner in ("store", "item")},
        {owner: by_id(f"{owner}-attributes") for owner in ("store", "item")},
        table("sightings"),
        table("events"),
        table("holidays") if "holidays" in content["tables"] else None,
        TextValues(content["text_values"]),
        Replacements(
            dict(table("replacements").values) if "replacements" in content["tables"] else {}
        ),
    )
    given = table("deliveries") if "deliveries" in content["tables"] else deliveries.none()
    return State(checkpoint, known, given, _latest(folder, content), written_in(content) == 1)


def read_checkpoint(folder: Folder) -> tuple[Checkpoint, Spec]:
    """A state's models, to look at, and the settings that they were learned with."""
    content = read_manifest(folder, FORMAT_VERSION, MIGRATIONS)
    model = {
        field.name: content["settings"].get(f"model.{field.name}", field.default)
        for field in fields(RetailModel)
    }
    return _checkpoint(folder, content), Spec(
        RetailModel(**model), Timing.of_record(content).period, _covariates(content)
    )


def _covariates(content: dict[str, Any]) -> tuple[str, ...]:
    return TextValues(content["text_values"]).model_names(content["settings"]["--covariate"])


def _describe_shared(models: Checkpoint | Latest) -> dict[str, Any]:
    return {
        "stores": _describe_stores(models.stores),
        "chain": models.chain and _entry(models.chain.file),
        "correction": models.correction and _describe_correction(models.correction),
    }


def _describe_stores(stores: dict[str, SavedStores]) -> dict[str, Any]:
    return {store: _entry(saved.file) for store, saved in stores.items()}


def _describe_correction(saved: SavedCorrection) -> dict[str, Any]:
    content = {"began": saved.began, "fit_date": saved.fit_date, "fit": _entry(saved.fit)}
    if not (own := saved.rehearsal):
        return content
    series = own.series and _describe_block(own.series)
    rehearsal = [own.first_step, series, _describe_stores(own.m0), _entry(own.arrays)]
    return content | {"rehearsal": rehearsal}


def _describe_block(block: SavedBlock) -> list[Any]:
    history = block.history and _entry(block.history)
    return [_entry(block.ids), _entry(block.models), history, block.stores, block.items]


def _describe_latest(latest: Latest) -> dict[str, Any]:
    blocks = [
        [_describe_block(saved), [*map(_entry, pools)], *(file and _entry(file) for file in others)]
        for saved, pools, *others in latest.blocks
    ]
    return {**_describe_shared(latest), "blocks": blocks}


class _Files:
    """Turns the entries of a manifest back into the files of its models."""

    def __init__(self, folder: Folder, content: dict[str, Any]) -> None:
        self._folder, self._as_written = folder, (_covariates(content), written_in(content))
        self._earlier_m0 = content["stores"] if written_in(content) < FORMAT_VERSION else {}

    def file(self, entry: tuple[str, int]) -> SavedFile:
        return SavedFile(self._folder, *entry)

    def block(self, entry: list[Any]) -> SavedBlock:
        ids, models, history, stores, items = entry
        files = self.file(ids), self.file(models), history and self.file(history)
        m0 = {
            s: self.file(own) for s, own in self._earlier_m0.items() if stores[0] <= s <= stores[1]
        }
        return SavedBlock(*files, tuple(stores), tuple(items), *self._as_written, m0)

    def stores(self, entries: dict[str, Any]) -> dict[str, SavedStores]:
        return {s: SavedStores(self.file(entry), *self._as_written) for s, entry in entries.items()}

    def chain(self, entry: tuple[str, int] | None) -> SavedStores | None:
        return SavedStores(self.file(entry), *self._as_written) if entry else None

    def correction(self, entry: dict[str, Any] | None) -> SavedCorrection | None:
        if not entry:
            return None
        rehearsal = None
        if "rehearsal" in entry:
            first_step, series, m0, arrays = entry["rehearsal"]
            files = series and self.block(series), self.stores(m0), self.file(arrays)
            rehearsal = SavedRehearsal(first_step, *files)
        return SavedCorrection(
            entry["began"], entry["fit_date"], self.file(entry["fit"]), rehearsal
        )


def _checkpoint(folder: Folder, content: dict[str, Any]) -> Checkpoint:
    files = _Files(folder, content)
    groups = files.file(content["tables"]["item-groups"]).read().to_pandas().set_index("item")
    steps = content["checkpoint_step"], content["as_of"], content["last_tick"]
    blocks = tuple(map(files.block, content["blocks"]))
    m0 = files.stores(content["stores"]), files.chain(content["chain"])
    correction = files.correction(content.get("correction"))
    return Checkpoint(*steps, blocks, *m0, groups["group"], correction)


def _latest(folder: Folder, content: dict[str, Any]) -> Latest | None:
    if not (latest := content.get("latest")):
        return None
    files = _Files(folder, content)
    blocks = tuple(
        LatestBlock(
            files.block(saved),
            BlockPools(*map(files.file, pools)),
            *(entry and files.file(entry) for entry in others),
        )
        for saved, pools, *others in latest["blocks"]
    )
    m0 = files.stores(latest["stores"]), files.chain(latest["chain"])
    return Latest(blocks, *m0, files.correction(latest["correction"]))


def saved_attributes(folder: Folder, owner: str) -> pd.DataFrame:
    """The attributes that a state remembers of each store, or of each item."""
    entry = read_manifest(folder, FORMAT_VERSION, MIGRATIONS)["tables"][f"{owner}-attributes"]
    return to_frame(SavedFile(folder, *entry).read()).set_index(owner)


def dates_learned(folder: Folder) -> tuple[dt.date, dt.date] | None:
    """The first and last date that a state has learned, under any settings; None if unreadable."""
    try:
        content = read_manifest(folder, FORMAT_VERSION, MIGRATIONS)
    except InputError:
        return None
    grain = Timing.of_record(content).grain
    return grain.date_of(content["first_tick"]), grain.date_of(content["last_tick"])


def _owner(table_name: str) -> str:
    return table_name.partition("-")[0]


def _entry(file: SavedFile) -> tuple[str, int]:
    return file.name, file.checksum


def _plain_table(frame: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
