"""A replay buffer with TF-Agents' interface that lives on the device and compiles under XLA."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from floq_tf._src.data.replay.variables import assign_rows, empty_table
from floq_tf._src.utils import hardware, memory
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.graphs import traced

_MAX_DRAWS = 10_000


class BufferInfo(NamedTuple):
    ids: tf.Tensor  # How many items had been added to the row before each sampled one.
    probabilities: tf.Tensor | None  # Of each uniform draw, before any window is redrawn.


class ReplayBuffer:
    """A ring of `max_length` items for each of `batch_size` environments, sampled uniformly.

    It has the methods of TF-Agents' `TFUniformReplayBuffer`, but no lock, and is no `tf.Module`:
    save it with `gather_all` and `add_sequence`. Leaves are numeric or bool. Under XLA, sampling
    ignores the global seed, and an empty buffer raises no error.

    Args:
      data_spec: a nest of `tf.TensorSpec` that describes one item.
      batch_size: the leading dimension of what `add_batch` takes.
      max_length: items kept per environment. Beyond it the oldest are overwritten.
      is_last: maps items to true where one is the last of its episode. With it, no window
        continues past such an item. For TF-Agents trajectories: `lambda t: t.is_boundary()`.
      permanent: items that come before all others and are never overwritten, such as a dataset.
        Leaves are [batch_size, T, ...].

    >>> ring = floq_tf.ReplayBuffer({"reward": tf.TensorSpec([])}, batch_size=1, max_length=3)
    >>> ring.add_sequence({"reward": np.float32([[1, 2, 3, 4]])})
    >>> ring.gather_all()["reward"].numpy().tolist()
    [[2.0, 3.0, 4.0]]
    >>> windows, info = ring.get_next(sample_batch_size=8, num_steps=2)
    >>> windows["reward"].shape
    TensorShape([8, 2])
    """

    def __init__(
        self,
        data_spec: Any,
        batch_size: int = 1,
        max_length: int = 1000,
        *,
        is_last: Callable[[Any], tf.Tensor] | None = None,
        permanent: Any = None,
    ):
        if batch_size < 1 or max_length < 1:
            raise InputError(
                f"batch_size and max_length must be positive: {batch_size}, {max_length}."
            )
        # A sliced assign compiles anew for each row under XLA, so this scatters. See variables.py.
        self._add = traced(self._scatter, xla=True) if hardware.gpus() else self._scatter
        self._data_spec, self._specs = data_spec, tf.nest.flatten(data_spec)
        self._rows, self._max_length, self._is_last = batch_size, max_length, is_last
        leaves, self._num_permanent = ([], 0) if permanent is None else self._sequence(permanent)
        # Both count per row. As variables, they let compiled code serve data of another size.
        self._permanent = tf.Variable(self._num_permanent, dtype=tf.int64, trainable=False)
        self._added = tf.Variable(0, dtype=tf.int64, trainable=False)  # To the ring.
        self._tables = list(map(self._new_table, self._specs))  # [capacity, ...]
        for table, leaf in zip(self._tables, leaves, strict=False):
            self._copy(leaf, table, 0, range(self.capacity))

    @property
    def data_spec(self) -> Any:
        """The nest of specs that describes one item."""
        return self._data_spec

    @property
    def capacity(self) -> int:
        """The most items that it can hold, over all environments."""
        return self._rows * (self._num_permanent + self._max_length)

    def num_frames(self) -> tf.Tensor:
        """The items that it holds, over all environments."""
        return self._length() * self._rows

    def add_batch(self, items: Any) -> None:
        """Adds one item per environment: leaves are [batch_size, ...]."""
        leaves = [tf.convert_to_tensor(x, dtype_hint=s.dtype) for x, s in self._leaves(items)]
        self._check_shapes(leaves, (self._rows,))
        self._add(leaves)

    def add_sequence(self, items: Any) -> None:
        """Adds many items at once, oldest first: leaves are [batch_size, T, ...]."""
        leaves, length = self._sequence(items)
        ring = range(self._rows * self._num_permanent, self.capacity)
        skipped = max(length - self._max_length, 0)
        first = self._rows * ((int(self._added) + skipped) % self._max_length)
        for table, leaf in zip(self._tables, leaves, strict=True):
            self._copy(leaf[:, skipped:], table, first, ring)
        self._added.assign_add(length)

    def replace_newest(self, items: Any) -> None:
        """Overwrites the newest T items, as when an episode's return is known at its end."""
        if (length := self._sequence(items)[1]) > min(int(self._added), self._max_length):
            raise InputError(f"The buffer holds fewer than {length} items that may be replaced.")
        self._added.assign_sub(length)
        self.add_sequence(items)

    def get_next(
        self,
        sample_batch_size: int | None = None,
        num_steps: int | None = None,
        time_stacked: bool = True,
        *,
        seed: tf.Tensor | None = None,
        starts: tf.Tensor | None = None,
    ) -> tuple[Any, BufferInfo]:
        """Draws items, or windows of `num_steps`: leaves are [sample_batch_size, num_steps, ...].

        Args:
          sample_batch_size: the number of draws. With None, that dimension is left out.
          num_steps: the length of each window. With None, that dimension is left out.
          time_stacked: with False, a window is a tuple with one nest for each step.
          seed: a pair of integers that repeats a draw.
          starts: your own choice of first items, in place of a uniform draw. They are numbered from
            0, the oldest, to `num_frames()` less 1. A window that reaches the end of its episode
            or of the data then repeats its last item, as its `ids` show.

        Returns:
          The items, and a `BufferInfo` with their `ids` and `probabilities`.
        """
        size, steps = 1 if sample_batch_size is None else sample_batch_size, num_steps or 1
        if size < 1 or (num_steps is not None and num_steps < 1):
            raise InputError(f"Cannot draw {sample_batch_size} windows of {num_steps} steps.")
        if starts is None:
            rows, offsets, probabilities = self._draw_windows(size, steps, seed)
            probabilities = probabilities[0] if sample_batch_size is None else probabilities
        else:
            rows, offsets = self._windows_from(tf.reshape(starts, [size]), steps)
            probabilities = None
        items, ids = self._read(rows, offsets), self._ids(offsets)

        def shaped(nest: Any, step: int | slice) -> Any:
            batch = 0 if sample_batch_size is None else slice(None)
            return tf.nest.map_structure(lambda leaf: leaf[batch, step], nest)

        if num_steps is None or time_stacked:
            items, ids = shaped((items, ids), 0 if num_steps is None else slice(None))
        else:
            items, ids = zip(*(shaped((items, ids), step) for step in range(steps)), strict=True)
        return items, BufferInfo(ids, probabilities)

    def as_dataset(
        self,
        sample_batch_size: int | None = None,
        num_steps: int | None = None,
        num_parallel_calls: int | None = None,
    ) -> tf.data.Dataset:
        """An endless stream of `get_next` results, which sees later additions."""
        return tf.data.Dataset.counter().map(
            lambda _: self.get_next(sample_batch_size, num_steps), num_parallel_calls
        )

    def gather_all(self) -> Any:
        """Everything stored, oldest first: leaves are [batch_size, T, ...]."""
        return self._read(tf.range(self._rows, dtype=tf.int64)[:, None], tf.range(self._length()))

    def clear(self) -> None:
        """Forgets every item but the permanent ones."""
        self._added.assign(0)

    def _new_table(self, spec: tf.TensorSpec) -> tf.Variable:
        # TensorFlow keeps int32 variables on the host, out of reach of a step compiled for a GPU.
        # Nor can a GPU scatter into bool ones.
        dtype = tf.int64 if spec.dtype in (tf.int32, tf.bool) else spec.dtype
        return empty_table((self.capacity, *spec.shape), dtype.as_numpy_dtype)

    def _scatter(self, leaves: list[tf.Tensor]) -> None:
        slots = self._slots(tf.range(self._rows, dtype=tf.int64), self._permanent + self._added)
        for table, leaf in zip(self._tables, leaves, strict=True):
            if table.shape.num_elements():  # Scatters refuse a leaf of width 0.
                table.scatter_nd_update(slots[:, None], tf.cast(leaf, table.dtype))
        self._added.assign_add(1)

    def _length(self) -> tf.Tensor:
        return self._permanent + tf.minimum(self._added, self._max_length)

    def _ids(self, offsets: tf.Tensor) -> tf.Tensor:
        """Of the items that lie `offsets` after the oldest one."""
        overwritten = tf.maximum(self._added - self._max_length, 0)
        return tf.where(offsets < self._permanent, offsets, offsets + overwritten)

    def _slots(self, rows: tf.Tensor, ids: tf.Tensor) -> tf.Tensor:
        permanent = self._permanent.read_value()
        in_ring = permanent + (ids - permanent) % self._max_length
        return tf.where(ids < permanent, ids, in_ring) * self._rows + rows

    def _read(self, rows: tf.Tensor, offsets: tf.Tensor) -> Any:
        slots = self._slots(rows, self._ids(offsets))
        pairs = zip(self._tables, self._specs, strict=True)
        leaves = [tf.cast(tf.gather(table, slots), spec.dtype) for table, spec in pairs]
        return tf.nest.pack_sequence_as(self._data_spec, leaves)

    def _locate(self, starts: tf.Tensor, steps: int) -> tuple[tf.Tensor, tf.Tensor]:
        """Rows [size, 1] and offsets [size, steps], of windows that go on whatever they meet."""
        starts = tf.cast(starts, tf.int64)[:, None]
        return starts % self._rows, starts // self._rows + tf.range(steps, dtype=tf.int64)

    def _ends_window(self, rows: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
        ends = (offsets == self._permanent - 1) | (offsets >= self._length() - 1)
        if self._is_last is None:
            return ends
        return ends | tf.cast(self._is_last(self._read(rows, offsets)), tf.bool)

    def _windows_from(self, starts: tf.Tensor, steps: int) -> tuple[tf.Tensor, tf.Tensor]:
        rows, offsets = self._locate(starts, steps)
        if tf.executing_eagerly():  # In a graph, the check would only slow the tracing.
            is_held = (offsets[:, 0] >= 0) & (offsets[:, 0] < tf.maximum(self._length(), 1))
            tf.debugging.assert_equal(is_held, True, "starts must lie below num_frames().")
        window, has_ended = [offsets[:, 0]], False
        for ends in tf.unstack(self._ends_window(rows, offsets), axis=1)[:-1] if steps > 1 else ():
            has_ended |= ends
            window.append(window[-1] + tf.cast(~has_ended, tf.int64))
        return rows, tf.stack(window, axis=1)

    def _draw_windows(self, size: int, steps: int, seed: tf.Tensor | None) -> tuple[tf.Tensor, ...]:
        """Rows, offsets and probabilities. Redrawing costs the same at any capacity."""
        if seed is None:
            seed = tf.random.uniform([2], maxval=tf.int32.max, dtype=tf.int32)
        choices = (self._length() - steps + 1) * self._rows
        tf.debugging.assert_positive(choices, f"The buffer holds no run of {steps} items.")

        def redraw(attempt: tf.Tensor, starts: tf.Tensor, bad: tf.Tensor) -> tuple:
            key = tf.random.fold_in(tf.cast(seed, tf.int32), attempt, alg="philox")
            fresh = tf.random.stateless_uniform([size], key, 0, choices, tf.int64, alg="philox")
            starts = tf.where(bad, fresh, starts)
            ends = self._ends_window(*self._locate(starts, steps))
            return attempt + 1, starts, tf.reduce_any(ends[:, :-1], axis=1)

        state = redraw(tf.constant(0), tf.zeros([size], tf.int64), tf.ones([size], tf.bool))
        if steps > 1 and (self._is_last or self._num_permanent):
            state = tf.while_loop(
                lambda n, _, bad: (n < _MAX_DRAWS) & tf.reduce_any(bad), redraw, state
            )
            tf.debugging.assert_equal(state[2], False, f"Hardly any episode has {steps} items.")
        return *self._locate(state[1], steps), tf.fill([size], 1 / tf.cast(choices, tf.float32))

    def _copy(self, leaf: np.ndarray, table: tf.Variable, first: int, ring: range) -> None:
        """Writes [rows, T, ...] from the ring's slot `first` on. TensorFlow copies each piece."""
        piece = max(1, memory.PIECE_BYTES // max(1, leaf[:, :1].nbytes))
        for begin in range(0, leaf.shape[1] if leaf.size else 0, piece):
            rows = leaf[:, begin : begin + piece].swapaxes(0, 1).reshape(-1, *table.shape[1:])
            assign_rows(table, ring[(first + begin * self._rows) % len(ring)], rows, ring)

    def _sequence(self, items: Any) -> tuple[list[np.ndarray], int]:
        """The checked leaves [batch_size, T, ...], and T."""
        leaves = [np.asarray(leaf) for leaf, _ in self._leaves(items)]
        length = leaves[0].shape[1] if leaves[0].ndim > 1 else 0
        self._check_shapes(leaves, (self._rows, length))
        return leaves, length

    def _leaves(self, items: Any) -> list[tuple[Any, tf.TensorSpec]]:
        try:
            leaves = tf.__internal__.nest.flatten_up_to(self._data_spec, items)
        except (TypeError, ValueError) as error:
            raise InputError(f"The items do not have the structure of data_spec: {error}") from None
        return list(zip(leaves, self._specs, strict=True))

    def _check_shapes(self, leaves: list[Any], outer: tuple[int, ...]) -> None:
        for leaf, spec in zip(leaves, self._specs, strict=True):
            if not tf.TensorShape([*outer, *spec.shape]).is_compatible_with(leaf.shape):
                raise InputError(
                    f"Expected shape {(*outer, *spec.shape)} for {spec}, got {leaf.shape}."
                )
