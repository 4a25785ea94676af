"""Objects that wait in staging for a later stage, so that no worker has to hold them meanwhile."""

import hashlib
import pickle
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, TypeVar

from pipeline.errors import OperationalError
from pipeline.storage import Folder, read_ahead

T = TypeVar("T")


@dataclass(frozen=True)
class Parked(Generic[T]):
    """An object in a temporary file. Its hash ensures that only what was pickled is unpickled."""

    folder: Folder
    name: str
    digest: bytes

    @classmethod
    def write(cls, folder: Folder, name: str, value: T) -> "Parked[T]":
        """Park an object. The file is named by its hash too, as a task may be run twice."""
        data = pickle.dumps(value, protocol=5)
        digest = hashlib.sha256(data).digest()
        folder.write_bytes(name := f"{name}-{digest[:8].hex()}", data)
        return cls(folder, name, digest)

    def read(self) -> T:
        """The object. Raises OperationalError if its file has been changed."""
        data = self.folder.read_bytes(self.name)
        if hashlib.sha256(data).digest() != self.digest:
            raise OperationalError(f"{self.folder / self.name} is not as it was written.")
        return pickle.loads(data)


@dataclass(frozen=True)
class ByStore(Generic[T]):
    """Something of each store of a band, parked a few stores to a file."""

    files: tuple[Parked[dict[str, T]], ...]

    def read(self) -> dict[str, T]:
        """The values by store, which must not be changed: the band's next block gets them too."""
        return _read_all(self.files)


@lru_cache(maxsize=1)
def _read_all(files: tuple[Parked[dict[str, Any]], ...]) -> dict[str, Any]:
    _read_all.cache_clear()  # the last band's go before these come
    parts = (
        read_ahead(Parked.read, files) if not files[0].folder.is_local else map(Parked.read, files)
    )
    return {store: value for part in parts for store, value in part.items()}
