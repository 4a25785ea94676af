"""Numbers and yes-or-no cells, however they are spelled."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.reading.values import BadValue, as_mask, decoded, distinct_text, is_text, refuse

_EMPTY = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n"]
_YES = ["true", "t", "yes", "y"]
_NO = ["false", "f", "no", "n"]
_CURRENCY = (
    r"(?:(?:us|[acr]|au|ca|nz|hk)?\p{Sc}|usd|eur|gbp|chf|cad|aud|nzd|jpy|cny|inr|sek|nok|dkk|pln"
    r"|czk|huf|brl|mxn|zar|kr\.?|zł|kč|rs\.?)"
)
_SPELLINGS = [  # applied in order, to lower case
    (r"[\x{2009}\x{202f}]", " "),
    (r"^'", ""),  # a spreadsheet's mark for text
    (r"[−–]", "-"),
    (rf"^([-+(]?) *{_CURRENCY} *(.)", r"\1\2"),
    (rf"(\d) *{_CURRENCY}([-)]?)$", r"\1\2"),
    (r"^\((.*)\)$", r"-\1"),  # accountants' negatives
    (r"^(.*\d)-$", r"-\1"),
    (r"^\+(.)", r"\1"),
]


def _pattern(decimal: str) -> str:
    other = "," if decimal == "." else r"\."
    grouped = rf"[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}"
    return rf"^-?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d{{1,3}})?$"


def parse_numbers(values: pa.Array, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Parse texts (n,) as numbers with the given decimal mark.

    Returns the numbers (n,), NaN where a text is empty or unreadable, and which are unreadable
    (n,).
    """
    text = pc.utf8_lower(values)
    if not pc.all(pc.match_substring_regex(text, r"^-?[\d.,]*$")).as_py():
        for spelling, plain in _SPELLINGS:
            text = pc.replace_substring_regex(text, spelling, plain)
    readable = pc.match_substring_regex(text, _pattern(decimal))
    digits = pc.replace_substring_regex(text, rf"[^-+\de{decimal}]", "")
    digits = pc.if_else(readable, pc.replace_substring(digits, ",", "."), "nan")
    numbers = digits.cast(pa.float64()).to_numpy()
    empty, yes, no = (as_mask(pc.is_in(text, pa.array(words))) for words in (_EMPTY, _YES, _NO))
    return np.select([yes, no], [1.0, 0.0], numbers), ~(as_mask(readable) | empty | yes | no)


def read_numbers(column: pa.Array, decimal: str, limit: float, *, flags: bool) -> np.ndarray:
    """A column of any type as float64 (rows,), NaN where a cell is empty.

    With `flags`, yes is 1 and no is 0. Raises BadValue for a cell that is no number, or whose size
    is beyond `limit`.
    """
    if is_text(column.type):
        numbers = _read_spelled(column, decimal, flags)
    else:
        numbers = _read_typed(decoded(column))
    if len(numbers) and (np.fmax.reduce(numbers) > limit or np.fmin.reduce(numbers) < -limit):
        refuse(np.abs(numbers) > limit, f"is beyond the limit of {limit:,.0f}. Mend the row")
    return numbers


def _read_spelled(column: pa.Array, decimal: str, flags: bool) -> np.ndarray:
    values, codes = distinct_text(column)
    numbers, unreadable = parse_numbers(values, decimal)
    if not flags:
        unreadable |= as_mask(pc.is_in(pc.utf8_lower(values), pa.array(_YES + _NO)))
    refuse(
        unreadable,
        f"is not a number (with {decimal!r} as the decimal mark: see --decimal)"
        f"{', true or false' if flags else ''}. Mend it, or leave it empty",
        codes,
    )
    return numbers[codes]


def _read_typed(column: pa.Array) -> np.ndarray:
    types = pa.types
    if types.is_decimal(column.type):  # by way of text, which rounds as a CSV file's cell would
        column = column.cast(pa.string())
    elif not any(
        test(column.type)
        for test in (types.is_integer, types.is_floating, types.is_boolean, types.is_null)
    ):
        raise BadValue(0, f"is of type {column.type}, not a number. Name another with --column")
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
