"""A column as its distinct values: they are few, so work is done on them and not on rows."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.limits import MAX_ID_LENGTH

TEXT = pa.dictionary(pa.int32(), pa.string())
MISSING = "is missing. Fill it in, or remove the row"
ERROR_CELL = r"^#(N/A|[^\s#!?]+[!?])$"  # also #DIV/0!, #NAME?, and the same in other languages
SPREADSHEET_ERROR = "is a spreadsheet's error, and may stand for any value. Mend its formula"
TOTAL = r"(?i)^(grand |sub-?)?(totals?|sum):?$"  # the label of a row of totals

_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}
_PADDING = " \t\r\n\x1a\u2007\u202f\u3000\u200b\ufeff"
_TEXT_TYPES = (
    *(pa.string(), pa.large_string(), pa.string_view()),
    *(pa.binary(), pa.large_binary(), pa.binary_view()),
)


class BadValue(Exception):
    """A cell that cannot be read. Whoever knows the file and the column adds them."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(index, problem)
        self.index = index
        self.problem = problem


def refuse(bad: np.ndarray, problem: str, codes: np.ndarray | None = None) -> None:
    """Raise BadValue for the first bad row, if there is one.

    `bad` is (rows,); or, with each row's `codes`, it has an entry for each distinct value.
    """
    if bad.any():
        raise BadValue(int((bad if codes is None else bad[codes]).argmax()), problem)


def is_text(kind: pa.DataType) -> bool:
    """Whether an Arrow type holds strings or bytes, plain or in a dictionary."""
    return (kind.value_type if pa.types.is_dictionary(kind) else kind) in _TEXT_TYPES


def decoded(column: pa.Array) -> pa.Array:
    """A column's plain values, if it is dictionary-encoded; else the column itself."""
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def as_mask(flags: pa.Array) -> np.ndarray:
    """An Arrow array of booleans without nulls, as a numpy one."""
    return flags.to_numpy(zero_copy_only=False)


def distinct_text(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The values in use, as trimmed text ("" for null), and each row's position among them."""
    if pa.types.is_null(column.type) or column.type in (pa.string_view(), pa.binary_view()):
        column = column.cast(pa.string())
    elif column.type == pa.uuid():
        column = pa.array([str(value or "") for value in column.to_pylist()], pa.string())
    try:
        encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        values = _as_text(encoded.dictionary)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise BadValue(0, "is in a column that is not UTF-8 text. Save it as that") from None
    indices = encoded.indices.cast(pa.int32())
    if indices.null_count:
        indices = indices.fill_null(len(values))
        values = pa.concat_arrays([values, pa.array([""])])
    codes = indices.to_numpy()
    used = np.zeros(len(values), bool)
    used[codes] = True
    tidy = _as_shown(values.fill_null("").filter(used)).dictionary_encode()
    if len(tidy.dictionary) == len(values):
        return tidy.dictionary, codes
    renumbered = np.zeros(len(values), np.int32)
    renumbered[used] = tidy.indices.to_numpy()
    return tidy.dictionary, renumbered[codes]


def rows_matching(column: pa.Array, pattern: str) -> np.ndarray:
    """Which rows' trimmed text ("" for null) a regular expression finds something in: (rows,)."""
    is_encoded = pa.types.is_dictionary(column.type) and not column.null_count
    try:
        values, codes = distinct_text(column.dictionary if is_encoded else column)
    except BadValue:  # reported when the column is read
        return np.zeros(len(column), bool)
    matches = as_mask(pc.match_substring_regex(values, pattern))[codes]
    if not is_encoded:
        return matches
    return matches[column.indices.to_numpy()] if matches.any() else np.zeros(len(column), bool)


def narrowed(values: pa.Array) -> pa.Array:
    """Texts with the full-width digits and signs of East Asian keyboards as ASCII's."""
    if not pc.any(pc.match_substring_regex(values, r"[\x{ff01}-\x{ff5e}]")).as_py():
        return values
    return pa.array([text.translate(_FULL_WIDTH) for text in values.to_pylist()], pa.string())


def _as_shown(values: pa.Array) -> pa.Array:
    """Texts without what a spreadsheet hides: padding, no-break spaces, and the = of ="007"."""
    values = pc.utf8_trim(pc.replace_substring(values, "\u00a0", " "), _PADDING)
    if pc.any(pc.starts_with(values, '="')).as_py():
        return pc.replace_substring_regex(values, '^="(.*)"$', r"\1")
    return values


def _as_text(values: pa.Array) -> pa.Array:
    """Values of any type as text.

    Whole numbers are written as integers: pandas saves 7 as 7.0, and Spark as 7.000000000.
    """
    if pa.types.is_decimal(values.type):
        digits = [None if value is None else f"{value:f}" for value in values.to_pylist()]
        return pc.replace_substring_regex(
            pa.array(digits, pa.string()), r"(\.\d*[1-9])0+$|\.0+$", r"\1"
        )
    if not pa.types.is_floating(values.type):
        return values.cast(pa.string())
    numbers = values.to_numpy(zero_copy_only=False)
    whole = (np.abs(numbers) <= 2 ** (np.finfo(numbers.dtype).nmant + 1)) & (
        numbers == np.floor(numbers)
    )
    integers = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
    others = pa.array(numbers, from_pandas=True).cast(pa.string())
    return pc.if_else(whole, integers, others)


def read_text(column: pa.Array, *, may_be_empty: bool) -> pa.DictionaryArray:
    """A column of ids, attributes or names as text: as written but for padding, null if empty."""
    values, codes = distinct_text(column)
    lengths = pc.utf8_length(values).to_numpy()
    refuse(lengths > MAX_ID_LENGTH, f"is beyond the limit of {MAX_ID_LENGTH:,} characters", codes)
    refuse(as_mask(pc.match_substring(values, "\0")), "holds a zero byte. Save it again", codes)
    # What a spreadsheet leaves of a barcode: distinct items would be merged.
    rounded = r"e\+" if pa.types.is_floating(column.type) else r"^\d[.,]\d+[Ee]\+\d\d$"
    refuse(
        as_mask(pc.match_substring_regex(values, rounded)),
        "is an id that was saved as a float and has lost digits. Export it as text",
        codes,
    )
    empty = lengths == 0
    if not empty.any():
        return pa.DictionaryArray.from_arrays(codes, values, safe=False)
    if not may_be_empty:
        refuse(empty, MISSING, codes)
    indices = pa.array((np.cumsum(~empty, dtype=np.int32) - 1)[codes], mask=empty[codes])
    return pa.DictionaryArray.from_arrays(indices, values.filter(~empty), safe=False)


def constant(text: str | None, rows: int) -> pa.DictionaryArray:
    """A text column with the same value, or null, in every row."""
    if text is None:
        return pa.nulls(rows, TEXT)
    return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), pa.array([text]), safe=False)
