"""Parquet and Arrow files, and tables in Python."""

import sys
import unicodedata
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from floq_tf._src.data.tables.cells import Cells
from floq_tf._src.data.tables.steps import Steps, Unreadable
from floq_tf._src.utils import memory, progress
from floq_tf._src.utils.errors import InputError


def steps_of(table: pa.Table, name: str, decimal: str | None = ".") -> Steps:
    columns: dict[str, Any] = {}
    for title, column in zip(table.column_names, table.columns, strict=True):
        for key, values in _leaves(unicodedata.normalize("NFC", title[:1000]).strip(), column):
            if key in columns:
                columns[key] = Unreadable("is the name of two columns. Rename one.")
            elif key:
                columns[key] = Cells(values, decimal)
    return Steps(columns, name)


def read_file(path: Path, without: tuple[str, ...] = ()) -> Steps | None:
    """None if it is of another kind."""
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith(b"PAR1"):
        table = _read_parquet(path, without)
    elif magic == b"ARROW1":
        table = pyarrow.feather.read_table(path)
    elif magic.startswith(b"\xff" * 4):
        table = pa.ipc.open_stream(path.read_bytes()).read_all()
    else:
        return None
    return steps_of(table, str(path))


def add_partitions(steps: Steps, folder: Path) -> None:
    """A partitioned table keeps a column in the names of its folders, as key=value."""
    for key, equals, value in (part.partition("=") for part in folder.parts):
        if equals and isinstance(first := next(iter(steps.columns.values()), None), Cells):
            same = pa.repeat(urllib.parse.unquote(value), first.shape[0])
            steps.columns.setdefault(key, Cells(same))


def from_python(table: Any) -> Steps:
    if (pandas := sys.modules.get("pandas")) and isinstance(table, pandas.DataFrame):
        if isinstance(table.index, pandas.DatetimeIndex) and not table.index.name:
            table = table.rename_axis("timestamp")
        if any(table.index.names) and not set(table.index.names) & set(table.columns):
            table = table.reset_index()
        table = pa.table([array_of(x) for _, x in table.items()], list(map(str, table.columns)))
    elif not hasattr(table, "__arrow_c_stream__"):
        raise InputError(
            f"Cannot read a {type(table).__name__}. Pass a path, a list of paths, a dict of "
            "arrays, or a pandas or Arrow table."
        )
    return steps_of(pa.table(table), "the table")


def array_of(values: Any) -> pa.Array:
    """As text if its cells are of mixed types."""
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        cells = [cell.tolist() if hasattr(cell, "tolist") else cell for cell in values]
    try:
        return pa.array(cells, from_pandas=True)  # Arrow takes no array of several axes.
    except (pa.ArrowException, OverflowError):
        return pa.array([None if cell is None else str(cell) for cell in cells])


def _read_parquet(path: Path, without: tuple[str, ...]) -> pa.Table:
    file = pyarrow.parquet.ParquetFile(path)
    names = [name for name in file.schema_arrow.names if name not in without]
    groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    if (needed := 8 * sum(chunk.num_values for chunk in chunks)) > memory.available():
        raise InputError(
            f"In {path}: the {file.metadata.num_rows:,} rows need {needed / 1e9:,.1f} GB of "
            "memory, which is more than is available. Use fewer rows."
        )
    parts = [file.schema_arrow.empty_table().select(names)]
    with progress.bar(f"Reading {path.name}", file.metadata.num_rows, "row") as bar:
        for i, group in enumerate(groups):
            parts.append(file.read_row_group(i, names))
            bar.update(group.num_rows)
    return pa.concat_tables(parts)


def _leaves(key: str, column: pa.ChunkedArray) -> Iterator[tuple[str, pa.ChunkedArray]]:
    if pa.types.is_struct(column.type):
        for field, inner in zip(column.type, column.flatten(), strict=True):
            yield from _leaves(f"{key}/{field.name}", inner)
    else:
        yield key, column
