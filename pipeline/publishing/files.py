"""Moving, copying and flushing files, as a commit needs them done."""

import errno
import os
import shutil
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from pipeline.storage import Folder, for_each, retried


def rename(source: str, target: str) -> None:
    """Rename a file or a folder on a file system."""
    try:
        retried(os.replace, source, target)
    except FileNotFoundError:
        # A network file system can carry out a rename and still report an error.
        if not os.path.exists(target):
            raise


def copy_files(source: Folder, target: Folder, names: Iterable[str]) -> None:
    """Copy files between two folders of one output, by their paths from those.

    On a file system the copies are hard links, which take no time and no space. That is safe
    because dlfm never changes a file in place.
    """
    names = list(names)
    copy = link if source.is_local else source.copy_object
    for_each(partial(retried, copy), map(source.path, names), map(target.path, names))


def link(source: str, target: str) -> None:
    """Give a file a second name, or copy it where the file system cannot."""
    os.makedirs(os.path.dirname(target), exist_ok=True)
    try:
        os.link(source, target)
    except FileExistsError:  # from a try whose answer was lost, or a copy that was cut short
        os.remove(target)
        link(source, target)
    except OSError:
        shutil.copy2(source, target)


def flush_tree(folder: Folder) -> None:
    """Make all that is in a folder outlast a power cut. Object stores see to that themselves."""
    if folder.is_local and folder.exists():
        inside = (path for path in Path(folder.path()).rglob("*") if not path.is_symlink())
        for_each(flush, [*inside, folder.path()])


def flush(path: str | Path) -> None:
    """Make a file, or a folder's list of names, outlast a power cut."""
    if os.name != "posix":
        return
    descriptor = retried(os.open, path, os.O_RDONLY)
    try:
        os.fsync(descriptor)  # never retried: a lost write is reported once, and then forgotten
    except OSError as error:
        if error.errno != errno.EINVAL:  # how some file systems say that they cannot flush this
            raise
    finally:
        os.close(descriptor)
