"""Files that pass Arrow tables from one stage to the next, readable a part at a time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import overload

import numpy as np
import pyarrow as pa

from pipeline.storage import Folder

_WRITE = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_READ = pa.ipc.IpcReadOptions(use_threads=False)


@dataclass(frozen=True)
class Spill:
    """A temporary file of Arrow tables: part i is the bytes from offsets[i] to offsets[i + 1]."""

    folder: Folder
    name: str
    offsets: np.ndarray
    labels: np.ndarray | None = None  # a number for each part, which says whom it is for

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def part(self, index: int) -> "Spill":
        """One part as a spill of its own, which is small enough to send to a task."""
        return Spill(self.folder, self.name, self.offsets[index : index + 2])

    def read(self, index: int = 0) -> pa.Table:
        """Read one part, fetching only its bytes."""
        start, end = self.offsets[index : index + 2].tolist()
        data = self.folder.read_bytes(self.name, start, end)
        return pa.ipc.open_stream(data, options=_READ).read_all()


@dataclass(frozen=True)
class Parts(Sequence[Spill]):
    """Some parts of the spills in one folder. They are in arrays, because there can be millions."""

    folder: Folder
    names: np.ndarray  # (parts,)
    bounds: np.ndarray  # (parts, 2) in bytes

    def __len__(self) -> int:
        return len(self.names)

    @overload
    def __getitem__(self, chosen: int) -> Spill: ...
    @overload
    def __getitem__(self, chosen: slice) -> "Parts": ...
    def __getitem__(self, chosen: int | slice) -> "Spill | Parts":
        kind = Parts if isinstance(chosen, slice) else Spill
        return kind(self.folder, self.names[chosen], self.bounds[chosen])  # type: ignore[arg-type]


def by_label(spills: Sequence[Spill]) -> dict[int, Parts]:
    """The parts of some labelled spills of one folder, by ascending label and then in order."""
    if not spills:
        return {}
    labels = np.concatenate([np.asarray(file.labels) for file in spills])
    names = np.array([file.name for file in spills], object).repeat([*map(len, spills)])
    starts = np.concatenate([file.offsets[:-1] for file in spills])
    ends = np.concatenate([file.offsets[1:] for file in spills])
    order = np.argsort(labels, kind="stable")
    parts = Parts(spills[0].folder, names[order], np.column_stack([starts, ends])[order])
    found, first = np.unique(labels[order], return_index=True)
    spans = pairwise([*first.tolist(), len(order)])
    return {label: parts[a:b] for label, (a, b) in zip(found.tolist(), spans, strict=True)}


class SpillWriter:
    """Gathers the parts of a spill, compressed, until it is written."""

    def __init__(self) -> None:
        self._sink, self._offsets = pa.BufferOutputStream(), [0]
        self._labels: list[int] = []

    def add(self, part: pa.Table, label: int | None = None) -> None:
        """Add a part. Give a label to all or to none."""
        with pa.ipc.new_stream(self._sink, part.schema, options=_WRITE) as writer:
            writer.write_table(part)
        self._offsets.append(self._sink.tell())
        self._labels += [] if label is None else [label]

    def write(self, folder: Folder, name: str) -> Spill:
        """Write the file."""
        folder.write_bytes(name, memoryview(self._sink.getvalue()))
        labels = np.array(self._labels) if self._labels else None
        return Spill(folder, name, np.array(self._offsets), labels)


def spill(folder: Folder, name: str, parts: Iterable[pa.Table]) -> Spill:
    """Write some tables as the parts of one temporary file."""
    writer = SpillWriter()
    for part in parts:
        writer.add(part)
    return writer.write(folder, name)
