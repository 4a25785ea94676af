"""Files that pass Arrow tables from one stage to the next, readable a part at a time."""

import io
from collections.abc import Iterable
from dataclasses import dataclass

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

    def read_array(self, index: int = 0) -> np.ndarray:
        """Read one part that `spill_arrays` wrote."""
        data = self.read(index)["bytes"].chunk(0).buffers()[1]
        return np.asarray(np.load(pa.BufferReader(data)))


def spill(folder: Folder, name: str, parts: Iterable[pa.Table]) -> Spill:
    """Write some tables as the parts of one temporary file."""
    sink, offsets = pa.BufferOutputStream(), [0]
    for part in parts:
        with pa.ipc.new_stream(sink, part.schema, options=_WRITE) as writer:
            writer.write_table(part)
        offsets.append(sink.tell())
    folder.write_bytes(name, memoryview(sink.getvalue()))
    return Spill(folder, name, np.array(offsets))


def spill_arrays(folder: Folder, name: str, arrays: Iterable[np.ndarray]) -> Spill:
    """Write arrays of any shape, or of records, as the parts of one temporary file."""

    def part(array: np.ndarray) -> pa.Table:
        np.save(sink := io.BytesIO(), array, allow_pickle=False)
        return pa.table({"bytes": np.frombuffer(sink.getbuffer(), np.uint8)})

    return spill(folder, name, map(part, arrays))
