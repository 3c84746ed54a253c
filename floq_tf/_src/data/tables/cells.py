"""A column of a step table as numbers, however its cells were written."""

import contextlib
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from floq_tf._src.data.tables import advice

_BLANKS = r"- na n/a #n/a <na> nan nat none null \n #div/0! #value! #num!"
_EMPTY = pa.array(["", *_BLANKS.split()])
_WORDS = {
    "1": pa.array(["true", "t", "yes", "y", "on", "wahr", "ja", "vrai", "oui", "verdadero"]),
    "0": pa.array(["false", "f", "no", "n", "off", "falsch", "nein", "faux", "non", "falso"]),
}
_NUMBER = r"^-?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
# A list in one cell, as pandas saves it.
_VECTOR = re.compile(r"\s*(\[[\s\[]*|\((?=.*, ))([-\d.]|np\.|nan|True|False)")
GROUPED = r"^[-+]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?$"  # By a thousands mark, with a decimal mark.


class BadCell(Exception):
    def __init__(self, row: int, problem: str, advice: str = ""):
        super().__init__(problem)
        self.row, self.problem, self.advice = int(row), problem, advice


class Cells:
    """An Arrow column. `decimal` is its file's mark, or None where the file does not show it."""

    dtype = np.dtype(np.float64)

    def __init__(self, values: Any, decimal: str | None = "."):
        if pa.types.is_dictionary(values.type):
            values = values.cast(values.type.value_type)
        self.written, self.decimal = values, decimal
        first = _first(values)
        if isinstance(first, str) and _VECTOR.match(first):
            inner = pc.replace_substring_regex(values, r"np\.\w+|[\[\](),]", " ")
            values = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(inner))
            first = _first(values)
        self.values = values
        self.shape: tuple[int, ...] = (len(values),)
        while isinstance(first, list):
            self.shape, first = (*self.shape, len(first)), next(iter(first), None)

    def numbers(self) -> np.ndarray:
        """[rows, width], with NaN for an empty cell."""
        if len(self.shape) == 1:
            return self._scalars(self.values)[:, None]
        lengths = pc.list_value_length(self.values).fill_null(0).to_numpy()
        if (odd := (lengths != self.shape[1]) & (lengths > 0)).any():
            row = odd.argmax()
            raise BadCell(row, f"has {lengths[row]} values, and not {self.shape[1]} as before,")
        rows, width = np.flatnonzero(lengths), int(np.prod(self.shape[1:]))
        flat = pc.list_flatten(self.values, recursive=True)
        if len(flat) != len(rows) * width:
            raise BadCell(0, "holds lists of different shapes, beginning")
        try:
            found = self._scalars(flat).reshape(-1, width)
        except BadCell as cell:
            raise BadCell(rows[cell.row // width], cell.problem) from None
        if len(rows) == len(lengths):
            return found
        numbers = np.full((len(lengths), width), np.nan)
        numbers[rows] = found
        return numbers

    def has_words(self) -> bool:
        """Whether it holds some that `numbers` takes for 0 and 1, other than true and false."""
        if not is_text(self.values.type):
            return False
        words = {*_WORDS["0"].to_pylist(), *_WORDS["1"].to_pylist()} - {"true", "false"}
        return bool(pc.any(pc.is_in(pc.utf8_lower(self.text()), pa.array(words))).as_py())

    def text(self) -> Any:
        try:
            text = pc.utf8_trim_whitespace(self.written.cast(pa.string()))
        except pa.ArrowException:  # Bytes, a UUID or a list.
            text = pa.array([x if x is None else str(x) for x in self.written.to_pylist()])
        return pc.if_else(pc.equal(text, ""), None, text)

    def _scalars(self, values: Any) -> np.ndarray:
        kind = values.type
        if is_text(kind):
            values = _parse(values.cast(pa.string()), self.decimal)
        elif pa.types.is_boolean(kind) or pa.types.is_null(kind) or pa.types.is_decimal(kind):
            values = values.cast(pa.float64() if pa.types.is_decimal(kind) else pa.float32())
        elif not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
            raise BadCell(0, f"has the type {str(kind)[:60]}, which is no number,")
        return values.to_numpy(zero_copy_only=False)


def _first(values: Any) -> Any:
    row = pc.index(pc.is_valid(values), True).as_py()
    return values[row].as_py() if row >= 0 else None


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _parse(written: Any, decimal: str | None) -> Any:
    if decimal != ",":
        with contextlib.suppress(pa.ArrowInvalid):
            return written.cast(pa.float64())
    text = pc.utf8_lower(pc.utf8_trim_whitespace(written))
    text = pc.replace_substring(pc.utf8_ltrim(text, "+'"), "\N{MINUS SIGN}", "-")
    text = pc.if_else(pc.is_in(text, _EMPTY), None, text)
    for digit, words in _WORDS.items():
        text = pc.if_else(pc.is_in(text, words), digit, text)
    if decimal:
        point, marks = (",", ".") if decimal == "," else (r"\.", ",")
        marks = f"[{marks} '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\u202f]"
        grouped = pc.match_substring_regex(text, GROUPED % (marks, point))
        if decimal == ",":  # Beside 1.25 in one column, 1.250 is no thousand.
            pointed = pc.and_not(pc.match_substring(text, "."), grouped)
            grouped = pc.and_not(grouped, pc.any(pointed))
        if pc.any(grouped).as_py():
            text = pc.if_else(grouped, pc.replace_substring_regex(text, marks, ""), text)
        text = pc.replace_substring(text, decimal, ".")
    if (
        row := pc.index(are_numbers := pc.match_substring_regex(text, _NUMBER), False).as_py()
    ) >= 0:
        cell = written[row].as_py()
        unclear = "," in cell and cell.strip("+- ").replace(",", "").isdigit()
        why = "where the comma may mark decimals or thousands" if unclear else "which is no number"
        hint = "" if unclear else advice.for_text(cell, 1 - pc.mean(are_numbers).as_py())
        raise BadCell(row, f"is {cell[:40]!r}, {why},", hint)
    return text.cast(pa.float64())
