"""A table's image columns: checked, and held once."""

import math
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from floq_tf._src.data.tables.cells import BadCell, Cells
from floq_tf._src.data.tables.steps import StoredArray, in_pieces
from floq_tf._src.utils import images, memory, progress
from floq_tf._src.utils.errors import InputError

CHECKSUM_BYTES = 4


class ImageColumn:
    """One camera's frames, from one column of each file. Reading it takes one pass.

    `checksums` [rows] tell which frames are the same.
    """

    def __init__(self, columns: Sequence[Any], name: str, keep: bool):
        self._columns, self._name = columns, name
        self._shape = images.frame_shape(tuple(columns[0].shape[1:]), name)
        rows = sum(column.shape[0] for column in columns)
        self.checksums = np.empty(rows, np.uint32)
        self.frames = self._in_place()
        copy = (
            memory.empty((rows, *self._shape), np.uint8) if keep and self.frames is None else None
        )
        with progress.bar(f"Reading {name}", rows, "frame") as bar:
            for place, piece in self._pieces():
                self.checksums[place] = list(map(zlib.crc32, piece))
                if copy is not None:
                    copy[place] = piece
                    memory.let_go(copy)
                bar.update(len(piece))
        self.frames = self.frames if copy is None else copy

    def checksum_bytes(self) -> np.ndarray:
        """[rows, CHECKSUM_BYTES], which stand in for the frames wherever rows are compared."""
        return self.checksums.view(np.uint8).reshape(-1, CHECKSUM_BYTES)

    def take(self, rows: np.ndarray) -> np.ndarray:
        if self.frames is not None:
            return memory.take(self.frames, rows)
        taken = memory.empty((len(rows), *self._shape), np.uint8)
        for place, piece in self._pieces():
            inside = (rows >= place.start) & (rows < place.stop)
            taken[inside] = piece[rows[inside] - place.start]
        return taken

    def _in_place(self) -> np.ndarray | None:
        """The source itself, if it needs no conversion. A small file is safer in memory."""
        column, *others = self._columns
        if others or column.dtype != np.uint8 or isinstance(column, Cells):
            return None
        if isinstance(column, StoredArray):
            if not column.mapped or memory.is_small(math.prod(column.shape)):
                return None
            column = column.mapped()
        return images.cleaned(column, self._name)

    def _pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        top, step = 0, max(memory.PIECE_BYTES // math.prod(self._shape), 1)
        for column in self._columns:
            if isinstance(column, Cells):
                try:
                    column = column.numbers().reshape(column.shape)
                except BadCell as cell:
                    raise InputError(
                        f"{self._name} {cell.problem} in row {top + cell.row}."
                    ) from None
            for piece in in_pieces(column, step):
                name = f"{self._name}, within rows {top} to {top + len(piece) - 1},"
                piece = np.ascontiguousarray(images.cleaned(piece, name))
                yield slice(top, top := top + len(piece)), piece
