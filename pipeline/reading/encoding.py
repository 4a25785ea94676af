"""From the bytes of a text file to its characters."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading.files import File

ASSUMED_CODE_PAGE = "cp1252"

_BLOCK_BYTES = 1 << 20
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda raw: io.BufferedReader(pa.CompressedInputStream(raw, "zstd")),
}
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Western text has accents one or two at a time, and five bytes have no meaning in it.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_ACCENT_IN_UTF8 = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf]")


@contextmanager
def open_text(file: File, encoding: str) -> Iterator[TextIO]:
    """Open a file as text, unpacked if it is compressed. Lines end in \\n, however saved."""
    with _open_bytes(file) as stream:
        try:
            yield io.TextIOWrapper(stream, encoding)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{file.name} is not {encoding} throughout (see {_nearby(error)!r}). "
                "Save it as UTF-8, or name its encoding with --encoding."
            ) from None


def detect_encoding(file: File, stated: str | None) -> str:
    """The name of a text file's encoding.

    It is what the file's byte order mark says; else UTF-8, if its first bytes beyond ASCII are
    that; else `stated`, or Windows-1252. A file that shows its own encoding keeps it, since
    --encoding holds for all of a run's files.
    """
    with _open_bytes(file) as stream:
        block = stream.read(_BLOCK_BYTES)
        if marked := _marked_encoding(block):
            return marked
        if block[:1000].count(0) > 2:
            raise InputError(f"{file.name} is not Parquet, CSV or xlsx. Save it as one of them.")
        while block.isascii() and (b"\n" in block or b"\r" in block):  # an endless line is refused
            block = stream.read(_BLOCK_BYTES)
        rest = stream.readline(_BLOCK_BYTES)
        block += rest
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block, final=len(rest) < _BLOCK_BYTES)
    except UnicodeDecodeError as error:
        if not stated and (_NOT_WESTERN.search(block) or _ACCENT_IN_UTF8.search(block)):
            raise InputError(
                f"{file.name} is neither UTF-8 nor Western European text (see {_nearby(error)!r}). "
                "Save it as UTF-8, or name its encoding, for example --encoding cp1251."
            ) from None
        return stated or ASSUMED_CODE_PAGE
    return "utf-8"


def _nearby(error: UnicodeDecodeError) -> bytes:
    return bytes(error.object[max(error.start - 20, 0) : error.end + 20])


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and separators is zero.
    even, odd = head[:1000:2], head[1:1000:2]
    if odd.count(0) > max(len(odd) / 3, 4 * even.count(0)):
        return "utf-16-le"
    if even.count(0) > max(len(even) / 3, 4 * odd.count(0)):
        return "utf-16-be"
    return None


@contextmanager
def _open_bytes(file: File) -> Iterator[Any]:
    with file.open(read_ahead=True) as stream:
        raw = io.BufferedReader(stream)  # fsspec's own files lack peek and readline(size)
        magic = raw.peek(8)
        unpack = next((fn for mark, fn in _DECOMPRESSORS.items() if magic.startswith(mark)), None)
        yield unpack(raw) if unpack else raw
