"""A table's values by role, read and checked."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from floq_tf._src.data.tables import advice, timestamps
from floq_tf._src.data.tables.cells import BadCell, Cells
from floq_tf._src.data.tables.columns import Columns
from floq_tf._src.data.tables.image_columns import CHECKSUM_BYTES, ImageColumn
from floq_tf._src.data.tables.steps import Picks, Steps, in_pieces, whole
from floq_tf._src.utils import memory, progress

LARGEST = math.sqrt(np.finfo(np.float32).max)
_PIECE = 2**22  # Values per piece: checks and conversions need no second copy of a column.


class Table(Columns):
    def __init__(
        self, files: Sequence[Steps], name: str, picks: Picks | None = None, rewarded: bool = True
    ):
        super().__init__(files, name, picks, rewarded)
        self.incomplete = np.zeros(self.rows, bool)  # Of the columns read so far.
        self.image_columns: dict[str, list[ImageColumn]] = {}
        self._holes: list[tuple[str, np.ndarray, np.ndarray]] = []  # Key, rows, values.

    def matrix(self, role: str) -> np.ndarray:
        """A new float32 array [rows, width]. A value that is not there is 0, and `incomplete`.

        It ends with the checksums of the role's `image_columns`.
        """
        numbers, images = self.split(role)
        left, width = 0, sum(map(self._width, numbers))
        result = memory.empty((self.rows, width + CHECKSUM_BYTES * len(images)), np.float32)
        self.image_columns[role] = [
            ImageColumn(
                [file.columns[key] for file in self._files],
                f"{key!r} in {self.report.name}",
                keep=role == "observations",
            )
            for key in images
        ]
        if images:
            result[:, width:] = np.hstack(
                [camera.checksum_bytes() for camera in self.image_columns[role]]
            )
        with progress.bar(f"Reading {role}", result.size, "value") as bar:
            for key in numbers:
                extremes = []
                for top, piece in self._pieces(key):
                    piece = self._without_holes(key, top, piece)
                    result[top : top + len(piece), left : left + piece.shape[1]] = piece
                    if piece.dtype.itemsize >= 4 and piece.dtype != np.float32:
                        extremes += [piece.min(axis=0), piece.max(axis=0)]
                    memory.let_go(result)
                    bar.update(piece.size)
                if extremes and role != "next_observations":
                    self._check_resolution(key, np.array(extremes, np.float64))
                left += self._width(key)
        return result

    def column(self, key: str) -> np.ndarray:
        """Any column: as float64 [rows] or [rows, width] if it holds numbers, and else as text.

        True and false count as numbers, and words such as ON and OFF do not.
        """
        self.check_column(key)
        parts = [file.columns[key] for file in self._files]
        if any(x.has_words() if isinstance(x, Cells) else x.dtype.kind in "SU" for x in parts):
            return self.text(key)
        try:
            values = np.concatenate(
                [x.numbers() if isinstance(x, Cells) else whole(x) for x in parts], dtype=float
            )
        except (BadCell, TypeError):
            return self.text(key)
        return values.reshape(self.rows, -1) if values.size > self.rows else values.ravel()

    def text(self, key: str) -> np.ndarray:
        parts = (self._cells(file, key).text().fill_null("") for file in self._files)
        return np.concatenate([np.array(part.to_pylist(), str) for part in parts])

    def flag(self, role: str) -> np.ndarray:
        """[rows] of bool, all false if there is no such column."""
        if role not in self:
            return np.zeros(self.rows, bool)
        values = self.matrix(role)[:, 0]
        if (bad := (values != 0) & (values != 1)).any():
            row = int(bad.argmax())
            self.report.fail(
                f"{self.name(role)} is {values[row]:g} in {self.report.place(row)}, but must be "
                "0 or 1."
            )
        return values == 1

    def labels(self, role: str) -> list[tuple[np.ndarray, list[str]]]:
        """For each of the role's keys: the rows' numbers by first appearance, and their labels."""
        found = []
        for key in list(self.roles.get(role, ())):
            parts = [self._cells(file, key) for file in self._files]
            kinds = {part.written.type for part in parts}
            are_whole = len(kinds) == 1 and pa.types.is_integer(kinds.pop())
            values = [part.written if are_whole else part.text() for part in parts]
            joined = pa.chunked_array(
                [x for part in values for x in getattr(part, "chunks", [part])]
            )
            if role not in self.picks and joined.null_count > self.rows / 2:
                self.ignore(role, "it is mostly empty", key)
                continue
            labels = pc.unique(joined)
            codes = pc.if_else(pc.is_null(joined), None, pc.index_in(joined, labels)).to_numpy()
            found.append((self._filled(key, codes).astype(np.int64), list(map(str, labels))))
        return found

    def clock(self, role: str) -> np.ndarray | None:
        """[rows] of float64, if it runs. Several columns, as a date and a time, are one text."""
        keys, parts = self.roles.get(role), []
        if not keys:
            return None
        for file, (_, top, _) in zip(self._files, self.report.files, strict=True):
            cells = [self._cells(file, key) for key in keys]
            if len(keys) > 1:
                cells = [Cells(pc.binary_join_element_wise(*(x.text() for x in cells), " "))]
            try:
                parts.append(timestamps.read(cells[0]))
            except BadCell as cell:
                if role in self.picks or self._is_cells(keys[0]):
                    self._refuse(
                        keys[0], top, cell, f" To do without, set {role!r} to None in columns."
                    )
                self.ignore(role, "it holds no times")
                return None
        clock = self._filled(keys[0], np.concatenate(parts))
        return clock if np.ptp(clock) else None

    def recordings(self) -> np.ndarray:
        """[rows]: a number for each file, and for each environment within one."""
        tops, starts = [*(top for _, top, _ in self.report.files), self.rows], np.zeros(self.rows)
        for file, top, bottom in zip(self._files, tops, tops[1:], strict=False):
            starts[top : bottom : file.stream_length or self.rows] = 1
        return np.cumsum(starts, dtype=np.int32)

    def empty(self, role: str) -> np.ndarray:
        """[rows] of bool: where a column of this role, once it is read, lacks a value."""
        holes = [rows for key, rows, _ in self._holes if key in self.roles.get(role, ())]
        return np.isin(np.arange(self.rows), np.concatenate([[], *holes]))

    def require_complete(self, wanted: np.ndarray) -> None:
        for key, rows, values in sorted(self._holes, key=lambda x: len(x[1]) < self.rows / 3):
            if (needed := wanted[rows]).any():
                place, value = self.report.place(rows[needed][0]), values[needed][0]
                why = "too large to square in float32" if np.isfinite(value) else "not finite"
                problem = f"is {value:g} in {place}, which is {why}"
                if np.isnan(value) and self._is_cells(key):
                    problem = f"is empty or NaN in {place}"
                if len(rows) >= max(self.rows / 3, 10):
                    self.report.fail(
                        f"{key!r} {problem}, as in {len(rows):,} rows. {advice.SPARSE}"
                    )
                self.report.fail(
                    f"{key!r} {problem}. To leave out such rows and split their episodes there, "
                    "set Task.drop_incomplete = True, or drop_incomplete=True in Dataset.load."
                )

    def _check_resolution(self, key: str, extremes: np.ndarray) -> None:
        size, span = np.abs(extremes).max(axis=0), np.ptp(extremes, axis=0)
        step = np.spacing(size.astype(np.float32))
        coarse = (span < 256 * step) | ((step > 1) & (span < size / 10))
        if (lost := coarse & (span > 1e-6)).any():
            i = lost.argmax()
            self.report.warn(
                f"{key!r}{f', column {i},' * (len(lost) > 1)} varies by {span[i]:.3g} around "
                f"{size[i]:.3g}, where float32 moves in steps of {step[i]:.3g}, so its values run "
                "together. Subtract an offset, or leave it out if it is a time."
            )

    def _pieces(self, key: str) -> Iterator[tuple[int, np.ndarray]]:
        """(first row, [rows, width]) from top to bottom."""
        step = max(1, _PIECE // self._width(key))
        for file, (_, top, _) in zip(self._files, self.report.files, strict=True):
            array = file.columns[key]
            try:
                array = array.numbers() if isinstance(array, Cells) else array
            except BadCell as cell:
                self._refuse(key, top, cell)
            for piece in in_pieces(array, step):
                yield top, piece.reshape(len(piece), -1)
                top += len(piece)

    def _without_holes(self, key: str, top: int, piece: np.ndarray) -> np.ndarray:
        if piece.dtype.kind != "f" or -LARGEST < float(piece.min()) <= float(piece.max()) < LARGEST:
            return piece
        bad = ~(np.abs(piece.astype(np.float64)) < LARGEST)  # NaN is, too.
        rows = np.flatnonzero(bad.any(axis=1))
        self._holes.append((key, top + rows, piece[rows, bad[rows].argmax(axis=1)]))
        self.incomplete[top + rows] = True
        return np.where(bad, 0, piece)

    def _filled(self, key: str, values: np.ndarray) -> np.ndarray:
        """A row that does not say where it belongs stays behind the one above it."""
        if not (empty := np.isnan(values)).any():
            return values
        self._holes.append((key, np.flatnonzero(empty), values[empty]))
        self.incomplete |= empty
        above = np.maximum.accumulate(np.where(empty, empty.argmin(), np.arange(self.rows)))
        return np.nan_to_num(values[above])

    def _refuse(self, key: str, top: int, cell: BadCell, hint: str = "") -> None:
        place = self.report.place(top + cell.row)
        self.report.fail(f"{key!r} {cell.problem} in {place}.{hint or cell.advice}")

    def _cells(self, file: Steps, key: str) -> Cells:
        if isinstance(column := file.columns[key], Cells):
            return column
        array = whole(column).ravel()
        if array.dtype.kind in "mM":
            array = (array - np.zeros((), array.dtype)) / np.timedelta64(1, "s")
        elif array.dtype.kind == "f":
            array = array.astype(np.float64)
        if array.dtype.kind in "SO":
            array = np.array(
                [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in array]
            )
        return Cells(pa.array(array.astype(array.dtype.newbyteorder("=")), from_pandas=True))
