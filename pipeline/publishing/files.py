"""Moving, copying and flushing files, as a commit needs them done."""

import errno
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from pipeline.runner import Runner
from pipeline.storage import Folder, for_each, retried

T = TypeVar("T")

_FILES_PER_CALL = 500


def _share_out(
    runner: Runner | None, work: Callable[[Sequence[T]], None], files: Sequence[T]
) -> None:
    """Do some work on each of the files: on the workers if there are many, and otherwise here."""
    if runner is None or len(files) <= _FILES_PER_CALL:
        work(files)
        return
    starts = range(0, len(files), _FILES_PER_CALL)
    calls = ((work, files[start : start + _FILES_PER_CALL]) for start in starts)
    for error in filter(None, runner.map(_error_of, calls, len(starts))):
        raise error


def _error_of(work: Callable[[Sequence[T]], None], files: Sequence[T]) -> OSError | None:
    """Do the work, and return its error, if any.

    A task that raised it would be run again, and a flush must not be.
    """
    try:
        work(files)
    except OSError as error:
        return error
    return None


def rename(source: str, target: str) -> None:
    """Rename a file or a folder on a file system."""
    try:
        retried(os.replace, source, target)
    except FileNotFoundError:
        # A network file system can carry out a rename and still report an error.
        if not os.path.exists(target):
            raise


def move_files(
    source: Folder, target: Folder, names: Mapping[str, str], runner: Runner | None
) -> None:
    """Move files on a file system. `names` maps each path from `target` to one from `source`."""
    # Made here: a worker that was given up for lost must not make one after its files have left.
    for folder in sorted({name.rpartition("/")[0] for name in names}):
        retried(os.makedirs, target.path(folder), exist_ok=True)
    _share_out(runner, partial(_move, source, target), [*names.items()])


def _move(source: Folder, target: Folder, names: Sequence[tuple[str, str]]) -> None:
    for new, old in names:
        rename(source.path(old), target.path(new))


def copy_files(
    source: Folder, target: Folder, names: Iterable[str], runner: Runner | None = None
) -> None:
    """Copy files between two folders of one output, by their paths from those.

    On a file system the copies are hard links, which take no time and no space. That is safe
    because dlfm never changes a file in place.
    """
    copy_as(source, target, {name: name for name in names}, runner)


def copy_as(
    source: Folder, target: Folder, names: Mapping[str, str], runner: Runner | None
) -> None:
    """Like `copy_files`, under new names, which are given as for `move_files`."""
    _share_out(runner, partial(_copy, source, target), [*names.items()])


def _copy(source: Folder, target: Folder, names: Sequence[tuple[str, str]]) -> None:
    copy = link if source.is_local else source.copy_object
    for_each(lambda pair: retried(copy, source.path(pair[1]), target.path(pair[0])), names)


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


def flush_tree(folder: Folder, runner: Runner | None) -> None:
    """Make all that is in a folder outlast a power cut. Object stores see to that themselves."""
    if folder.is_local and folder.exists():
        _share_out(runner, partial(for_each, flush), [*_tree(folder.path())])


def _tree(folder: str) -> Iterator[str]:
    """The paths of a folder and of all in it but symbolic links."""
    for entry in retried(lambda: list(os.scandir(folder))):
        if entry.is_dir(follow_symlinks=False):
            yield from _tree(entry.path)
        elif not entry.is_symlink():
            yield entry.path
    yield folder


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
