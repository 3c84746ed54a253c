"""CSV and its kin, as people save them. CleverCSV finds the delimiter, and pyarrow parses it."""

import collections
import csv
import functools
import gzip
import re
from pathlib import Path
from typing import Any

import clevercsv
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from floq_tf._src.data.readers import arrow_tables
from floq_tf._src.data.tables.cells import GROUPED
from floq_tf._src.data.tables.steps import Steps
from floq_tf._src.utils import files, memory, progress
from floq_tf._src.utils.errors import InputError

_HEAD_LINES = 300
_NUMERIC = re.compile(r"\s*[-+\u2212]?[.,]*\d[\d.,]*([eE][-+]?\d+)?\s*")
_QUOTED_HEADER = re.compile(rb'(?:[^"\r\n]*"[^"]{0,200}")+')
_MOST_SWELLING = 200  # Of gzip. Logs reach about 20.
_COPIES = 6  # Of a text, that reading it holds at once.


def decoded(path: Path) -> bytes:
    """Its text as UTF-8."""
    room = max(memory.available() // _COPIES, memory.PIECE_BYTES)
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        data = stream.read(min(room, _MOST_SWELLING * path.stat().st_size + memory.PIECE_BYTES))
        if stream.read(1):
            raise InputError(
                f"The dataset {path} holds over {len(data) / 1e9:.1f} GB of text: too much for the "
                "free memory, or for a file of its size. Use fewer rows, or Parquet."
            )
    if data.startswith(b"version https://git-lfs"):
        raise InputError(f"The dataset {path} is only a pointer to its file. Run git lfs pull.")
    if data.startswith(b"\x80"):
        raise InputError(
            f"The dataset {path} is a pickle, which could run code and is never opened. Save its "
            "arrays with numpy.savez."
        )
    if not data.isascii():
        data = files.decoded(data).replace("\ufeff", "").encode()
    if not data.strip(b"\0\x1a \t\r\n"):
        raise InputError(f"The dataset {path} is empty.")
    if data.count(b"\0", 0, 1000) > 1:
        raise InputError(
            f"The dataset {path} is in none of the formats of docs/log-formats.md. If it is text, "
            "save it as UTF-8."
        )
    return data.rstrip(b"\0\x1a")


def read(data: bytes, path: Path) -> Steps:
    data, folded = data.rstrip(b"\r\n") + b"\n", 0
    if (header := _QUOTED_HEADER.match(data[: 2**20])) and (folded := header[0].count(b"\n")):
        data = re.sub(rb"\r?\n", b" ", header[0]) + data[header.end() :]
    head = data[: 2**22].decode(errors="ignore").replace("\r\n", "\n").replace("\r", "\n")
    lines = head.split("\n", _HEAD_LINES)[:-1]
    if len(lines) == 1 and not any(map(_NUMERIC.fullmatch, re.split(r"[,;\t| ]", lines[0]))):
        return Steps({}, str(path))  # A header alone.
    delimiter = _delimiter(lines, path)
    sample = [_split(line, delimiter) for line in lines]
    top, names = _header(sample, path)
    sample = sample[top + 1 :]
    if delimiter == " ":
        data = re.sub(rb"(?m)^[ #]+| +(?=[ \r\n])", b"", data)
    elif f'{delimiter} "' in head:
        data = data.replace(f'{delimiter} "'.encode(), f'{delimiter}"'.encode())
    skipped: list[Any] = []

    def skip(row: Any) -> str:
        skipped.append(row)
        return "skip"

    numbers = list(map(str, range(len(names))))
    reader = pyarrow.csv.open_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=2**24, skip_rows=top + 1, column_names=numbers
        ),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False,
            invalid_row_handler=skip,
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(numbers, pa.string()), null_values=[""],
            strings_can_be_null=True,
        ),
    )  # fmt: skip
    batches = []
    with progress.bar(f"Reading {path.name}", data.count(b"\n"), "row") as bar:
        for batch in reader:
            batches.append(batch)
            bar.update(len(batch))
    table = pa.Table.from_batches(batches, reader.schema).rename_columns(names)
    for row in skipped:
        if row.text.strip(f' \t"{delimiter}') and not row.text.lstrip().startswith("#"):
            raise InputError(
                f"In {path}: line {row.number} has {row.actual_columns} cells, but the header in "
                f"line {top + 1} has {row.expected_columns}. It begins {row.text[:40]!r}."
            )
    if b'"' in data:
        _check_quotes(table, delimiter, path)
    origins = np.arange(len(table) + len(skipped)) + top + 2
    origins = np.delete(origins, [row.number - top - 2 for row in skipped])
    if not (real := _real_rows(table)).all():
        table, origins = table.filter(real), origins[real]
    has_units = [any(map(_NUMERIC.fullmatch, row)) for row in sample[:2]] == [False, True]
    if has_units := has_units and int(origins[0]) == top + 2:
        table, origins = table[1:], origins[1:]
    steps = arrow_tables.steps_of(table, str(path), _decimal_mark(sample, delimiter))
    steps.lines = origins + folded
    steps.notes += [f"Line {top + 2} holds no numbers, and is taken for units."] * has_units
    return steps


def _delimiter(lines: list[str], path: Path) -> str:
    """From the last of these lines, which lie below any title. A space is the last resort."""
    sample = "\n".join(line[:2000].strip(" ") for line in lines[-40:])
    candidates = [mark for mark in ",;\t|" if sample.count(mark) >= min(len(lines), 40) / 2]
    if len(candidates) < 2:
        return next(iter(candidates), " ")
    dialect = clevercsv.Detector().detect(sample, candidates, method="consistency")
    if not (dialect and dialect.delimiter):
        raise InputError(f"In {path}: any of {candidates} may separate the cells.")
    return dialect.delimiter


def _header(rows: list[list[str]], path: Path) -> tuple[int, list[str]]:
    """The first line of names that is as wide as the data, and its index. A title is not as wide.

    Without one, columns go by their positions, and the index is that of the line before the data.
    """
    is_data = [any(map(_NUMERIC.fullmatch, row)) for row in rows]
    widths = collections.Counter(len(row) for row, data in zip(rows, is_data, strict=True) if data)
    width = max(widths, key=widths.__getitem__, default=0)
    positions = list(map(str, range(width)))
    for top, row in enumerate(rows if width > 1 else ()):
        names = [name for name in row if name and not _NUMERIC.fullmatch(name)]
        if row == positions:  # As pandas names them.
            return top, positions
        if is_data[top] and len(row) == width and len(names) <= width / 2 < sum(map(bool, row)):
            return top - 1, positions
        if len(names) > max(1, width / 2) and abs(len(row) - width) <= 1:
            below = next(
                (x for x, data in zip(rows[top + 1 :], is_data[top + 1 :], strict=True) if data),
                [""],
            )
            if len(row) == width or not (row[-1] and below[-1]):  # One of them ends in a delimiter.
                return top, [row[0].lstrip("# "), *row[1:], ""][:width]
    raise InputError(
        f"The dataset {path} is no table that can be read: it needs rows with equally many cells, "
        "between commas, semicolons or tabs."
    )


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip(" #") if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _check_quotes(table: pa.Table, delimiter: str, path: Path) -> None:
    """A quote that is never closed would take the rows below it for its own text."""
    a_row = r"[\r\n]" + rf"[^\r\n]*[{delimiter}]" * (table.num_columns - 1)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pc.any(pc.match_substring(column, delimiter)).as_py():
            row = pc.index(pc.match_substring_regex(column, a_row), True).as_py()
            if row >= 0:
                raise InputError(f"In {path}: a quote in {name!r}, row {row}, is not closed.")


def _real_rows(table: pa.Table) -> np.ndarray:
    """Not empty ones or comments, nor the header again where files were joined."""
    real = np.ones(len(table), bool)
    first = next(i for i, name in enumerate(table.column_names) if name)
    cells = pc.utf8_trim_whitespace(table.column(first)).fill_null("")
    again = np.flatnonzero(pc.equal(cells, table.column_names[first]).to_numpy())
    for name, column in zip(table.column_names, table.columns, strict=True) if len(again) else ():
        same = pc.equal(pc.utf8_trim_whitespace(column.take(again)).fill_null(""), name)
        again = again[same.to_numpy()]
    real[again] = False
    real[pc.starts_with(cells, "# ").to_numpy()] = False
    if len(unsure := np.flatnonzero(pc.equal(cells, "").to_numpy())):
        lengths = (pc.utf8_length(pc.utf8_trim_whitespace(x)) for x in table.take(unsure).columns)
        real[unsure] = functools.reduce(np.add, (x.fill_null(0).to_numpy() for x in lengths)) > 0
    return real


def _decimal_mark(rows: list[list[str]], delimiter: str) -> str | None:
    """From the numbers in which a mark cannot be between thousands."""
    votes = {".": 0, ",": 0}
    cells = [
        cell.replace("\u2212", "-") for row in rows for cell in row if _NUMERIC.fullmatch(cell)
    ]
    for mark, other in ".,", ",.":
        grouped = re.compile(GROUPED % (re.escape(mark), re.escape(other)))
        decimal = re.compile(rf"[^{mark}]*[{mark}][^.,]*")
        votes[mark] = sum(bool(decimal.fullmatch(x) and not grouped.match(x)) for x in cells)
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    return "," if delimiter == ";" and any("," in cell for cell in cells) else None
