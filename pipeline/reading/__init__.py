"""Input tables as people have them in, typed Arrow rows out. docs/files.md has the rules."""

from pipeline.reading.converting import Batch
from pipeline.reading.pieces import Piece, find_pieces
from pipeline.reading.rows import read_piece, read_whole
from pipeline.reading.tables import (
    AGAINST,
    EVENTS,
    FLOWS,
    ITEM_TERMS,
    ITEMS,
    ORDER_TERMS,
    OUT_OF_STOCK,
    OVERRIDES,
    PLAN,
    SALES,
    STOCK,
    STORES,
    Kind,
    ReadOptions,
    Table,
)

__all__ = [
    "AGAINST",
    "EVENTS",
    "FLOWS",
    "ITEMS",
    "ITEM_TERMS",
    "ORDER_TERMS",
    "OUT_OF_STOCK",
    "OVERRIDES",
    "PLAN",
    "SALES",
    "STOCK",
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
