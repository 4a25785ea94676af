"""Input tables as people have them in, typed Arrow rows out. docs/input.md has the rules."""

from pipeline.reading.pieces import Piece, find_pieces
from pipeline.reading.rows import Batch, read_piece, read_whole
from pipeline.reading.tables import (
    EVENTS,
    FLOWS,
    ITEMS,
    PLAN,
    SALES,
    STORES,
    Kind,
    ReadOptions,
    Table,
)

__all__ = [
    "EVENTS",
    "FLOWS",
    "ITEMS",
    "PLAN",
    "SALES",
    "STORES",
    "Batch",
    "Kind",
    "Piece",
    "ReadOptions",
    "Table",
    "find_pieces",
    "read_piece",
    "read_whole",
]
