"""`--delta DIR`: a Delta Lake table for each published one, partitioned by `as_of`.

A data file's name begins with the edition that it was copied from, so no bookkeeping can be lost.
"""

import json
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.delta_lake import address, errors_explained, require_deltalake
from pipeline.errors import InputError
from pipeline.publishing import layout
from pipeline.publishing.commit import PublishingError
from pipeline.publishing.copies import Copy, Edition
from pipeline.publishing.files import flush
from pipeline.runner import Runner
from pipeline.schemas import TABLES
from pipeline.storage import Folder, refuse_keys_in_url

_WHERE = "_delta.json"  # in the output: where its Delta tables are
_WHOSE = "_dlfm.json"  # beside the Delta tables: the output that they follow
_AS_OF = pa.field("as_of", pa.date32())


def find_delta_copy(out: Folder, given: str | None) -> "DeltaCopy | None":
    """An output's Delta tables: in the folder given, or else in the one that it last had.

    Refuses, before any work is done, a folder whose tables are not this output's to change.
    """
    if given:
        refuse_keys_in_url(given)
        _refuse_unusable(out, folder := Folder(given))
    elif note := layout.read_note(out, _WHERE):
        folder = Folder(note["delta"])
        if _owner(folder) != str(out):  # the tables were deleted, or this output is a copy
            return None
    else:
        return None
    require_deltalake(f"Keeping the Delta tables in {folder}")
    address(folder.fs, folder.path())  # which refuses a path that deltalake would misread
    return DeltaCopy(out, folder)


class DeltaCopy(Copy):
    """A folder of Delta tables. A `Copy`, in which each table's date is one transaction."""

    kind = "delta"

    def __init__(self, out: Folder, folder: Folder) -> None:
        self._out, self._folder = out, folder
        self._tables: dict[str, _DeltaTable] = {}

    def editions(self) -> dict[tuple[str, date], str]:
        self._folder.write_json(_WHOSE, {"out": self._out})
        self._out.write_json(_WHERE, {"delta": self._folder})
        present = TABLES.keys() & self._folder.list()
        self._tables = {name: _DeltaTable(self._folder / name) for name in present}
        return {
            (name, as_of): edition
            for name, table in self._tables.items()
            for as_of, edition in table.editions().items()
        }

    def replace(self, as_of: date, tables: Mapping[str, Edition | None], runner: Runner) -> None:
        copies = {}
        for name, edition in tables.items():
            if name not in self._tables:
                self._tables[name] = _DeltaTable(self._folder / name)
            if edition:
                target = layout.partition(self._folder, name, as_of)
                prefix = f"{edition.name}-{uuid.uuid4().hex[:8]}-"
                copies[name] = [
                    runner.submit(_copy, edition.folder, file, target, prefix)
                    for file in edition.files
                ]
        for name, futures in copies.items():
            self._tables[name].replace(as_of, runner.gather(futures))
        self.remove({name: [as_of] for name in tables.keys() - copies.keys()})

    def remove(self, dates: Mapping[str, list[date]]) -> None:
        for name, days in dates.items():
            self._tables[name].remove(days)


def _owner(folder: Folder) -> str | None:
    return (layout.read_note(folder, _WHOSE) or {}).get("out")


def _refuse_unusable(out: Folder, folder: Folder) -> None:
    top, _, inside = f"{folder}/".partition(f"{out}/")
    if not top and (not inside or inside.startswith("_") or inside.split("/")[0] in TABLES):
        raise InputError(
            f"--delta {folder} would mix with the tables of --out. "
            f"Give it a folder of its own, such as {out / 'delta'}."
        )
    if (owner := _owner(folder)) not in (None, str(out)):
        raise InputError(
            f"--delta {folder} follows another output, {owner}. Give another folder; or, if that "
            f"output has moved here, change its name in {folder / _WHOSE}."
        )
    if owner is None and (taken := TABLES.keys() & folder.list()):
        raise InputError(
            f"--delta {folder} already has a `{min(taken)}` that dlfm does not keep, and would "
            "replace. Give another folder."
        )
    try:
        folder.write_bytes(probe := f"_probe-{uuid.uuid4().hex}", b"")
    except (NotADirectoryError, FileExistsError, FileNotFoundError, PermissionError) as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write to --delta {folder}: {reason}.") from None
    folder.remove(probe)


@dataclass(frozen=True)
class _Copied:
    name: str
    rows: int
    size: int
    schema: pa.Schema


def _copy(source: Folder, file: Mapping[str, Any], target: Folder, prefix: str) -> _Copied:
    """Copy a published file to a Delta table as it is: `as_of` is in the log, not in the rows."""
    try:
        data = source.read_bytes(file["name"])
        schema = pq.read_schema(pa.BufferReader(data))
    except (FileNotFoundError, pa.ArrowInvalid):
        raise InputError(
            f"{source / file['name']} is missing or damaged, so the Delta tables are behind. "
            "Publish that date again, or prune it."
        ) from None
    target.write_bytes(name := prefix + file["name"], data)
    if target.is_local:  # or a power cut could leave the log naming an empty file
        flush(target.path(name))
        flush(target.path())
    return _Copied(name, file["rows"], len(data), schema)


class _DeltaTable:
    """One Delta table, which need not exist yet."""

    def __init__(self, folder: Folder) -> None:
        from deltalake import DeltaTable

        self._folder = folder
        self._url, self._options = address(folder.fs, folder.path())
        self._table: DeltaTable | None = None
        if not any(name.endswith(".json") for name in (folder / "_delta_log").list()):
            return
        with errors_explained(str(folder), "opened"):
            self._table = DeltaTable(self._url, storage_options=self._options)

    def editions(self) -> dict[date, str]:
        """Each date's label, which fits no edition if a file is another's or not as written."""
        if not self._table:
            return {}
        sizes, found = self._folder.sizes(), dict[date, list[str]]()
        with errors_explained(str(self._folder), "opened"):
            added = pa.table(self._table.get_add_actions()).select(["path", "size_bytes"])
        for file in added.to_pylist():
            partition, name = file["path"].split("/")[-2:]
            is_whole = sizes.get(unquote(file["path"])) == file["size_bytes"]
            own = found.setdefault(date.fromisoformat(partition.removeprefix("as_of=")), [])
            own.append(name.partition("-")[0] * is_whole)
        return {day: f"{own[0]}/{len(own)}" * (len({*own}) == 1) for day, own in found.items()}

    def replace(self, as_of: date, files: Sequence[_Copied]) -> None:
        """Commit one date's files in place of those it had, with any columns that are new."""
        from deltalake import DeltaTable, Schema
        from deltalake.transaction import AddAction, create_table_with_add_actions

        sizes = (partition := self._folder / f"as_of={as_of}").sizes()
        actions = []
        for file in files:
            if sizes.get(file.name) != file.size:
                raise PublishingError(
                    f"A worker wrote {partition / file.name}, and this command cannot see it. "
                    "Workers need the same mounts for --delta as for --out."
                )
            path, rows = f"as_of={as_of}/{file.name}", json.dumps({"numRecords": file.rows})
            now = int(1000 * time.time())
            actions.append(AddAction(path, file.size, {"as_of": str(as_of)}, now, True, rows))
        with errors_explained(str(self._folder), "written"):
            schema = Schema.from_arrow(self._merged([file.schema for file in files]))
            if self._table:
                self._overwrite([as_of], actions, schema)
                return
            create_table_with_add_actions(
                self._url, schema, actions, partition_by="as_of", storage_options=self._options
            )
            self._table = DeltaTable(self._url, storage_options=self._options)

    def remove(self, days: Sequence[date]) -> None:
        """Take some dates out. Their files stay for earlier versions, until a vacuum."""
        assert self._table
        with errors_explained(str(self._folder), "written"):
            self._overwrite(days, [], self._table.schema())

    def _overwrite(self, days: Sequence[date], actions: list[Any], schema: Any) -> None:
        assert self._table
        only = [("as_of", "in", [str(day) for day in days])]
        self._table.create_write_transaction(actions, "overwrite", schema, "as_of", only)
        self._table.update_incremental()

    def _merged(self, schemas: Sequence[pa.Schema]) -> pa.Schema:
        """The table's columns, and then the new ones. Any may be null, as other dates lack it."""
        fields = (
            {f.name: f for f in pa.schema(self._table.schema().to_arrow())} if self._table else {}
        )
        for field in (field for schema in schemas for field in schema):
            about = (field.metadata or {}).get(b"description")
            new = pa.field(field.name, field.type, metadata=about and {"comment": about})
            if (old := fields.setdefault(field.name, new)).type != field.type:
                raise InputError(
                    f"`{field.name}` is {old.type} in the Delta table {self._folder}, and now "
                    f"{field.type}. Delete that table, and the next run writes it afresh."
                )
        fields.setdefault(_AS_OF.name, _AS_OF)
        return pa.schema(fields.values())
