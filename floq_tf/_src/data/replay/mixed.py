"""What training samples from: the dataset, and the transitions collected since."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import tensorflow as tf

from floq_tf._src.data.replay.return_table import ReturnTable
from floq_tf._src.data.replay.returns import Returns
from floq_tf._src.data.replay.storage import Ring, Store, StoredDataset, histories, windows
from floq_tf._src.utils.changes import ALWAYS, UNTIL_ONLINE
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.observations import History, Observation
from floq_tf._src.utils.settings import Count, Settings
from floq_tf._src.utils.spec import Sample, Transition

_CHUNK_CANDIDATES = 8  # Starts drawn per chunk, to find one that no time limit cuts short.
# Each prioritised row is picked among so many uniform ones. No row is then drawn more than this
# many times as often as it would be without, so one lucky episode cannot fill the batches.
_PRIORITY_CANDIDATES = 32


Frames = tuple[Sequence[np.ndarray], Sequence[np.ndarray]]


class OnlineData(NamedTuple):
    """A ring's content, on the host."""

    rows: Transition
    frames: list[Frames]
    forgotten: int  # The rows that had left the ring.


class Replay(Settings):
    """Where the dataset is kept, and how online data joins it: see docs/replay.md.

    Args:
      capacity: the number of online transitions that are kept.
      balanced: draws half of each batch from the online data. Otherwise every transition is equally
        likely.
      overwrite_offline: keeps only the newest `capacity` transitions of the dataset and the online
        data together.
      storage: keeps the dataset's observations on the 'device' or on the 'host'. 'auto' goes by
        their size. See docs/images.md#where-the-data-is-kept.

    >>> replay = floq_tf.Replay(capacity=100_000, balanced=True)  # For `fit(replay=replay)`.
    """

    capacity: Annotated[Count, UNTIL_ONLINE] = 2_000_000
    balanced: Annotated[bool, UNTIL_ONLINE] = False
    overwrite_offline: Annotated[bool, UNTIL_ONLINE] = False
    storage: Annotated[Literal["auto", "device", "host"], ALWAYS] = "auto"


class MixedReplay:
    """Samples a dataset and an online ring as one buffer. Checkpoints need only the ring."""

    def __init__(
        self,
        offline: StoredDataset,
        replay: Replay,
        online_steps: int = 0,
        returns: Returns | None = None,
        history: History = History(),  # noqa: B008 (it is immutable)
    ):
        """`returns` allows prioritised sampling, and gives samples their floors."""
        self._replay, self._history = replay, history
        self._offline = offline
        tables = offline.tables
        shapes = Transition.shapes(offline.shapes[0][0], tables.actions.shape[1])
        self.capacity = min(replay.capacity, max(online_steps, 1))
        self._online = Ring(Transition(*map(tf.TensorSpec, shapes)), max_length=self.capacity)
        # For each row of the ring, each camera's frame and next frame. Rows share those arrays.
        self.frames: collections.deque[Frames] = collections.deque(maxlen=self.capacity)
        self.changes = 0  # Of the ring, after which an update draws other rows.
        # Online rows that had left the ring when it was restored.
        self._forgotten = tf.Variable(0, dtype=tf.int64, trainable=False)
        self._return_table: ReturnTable | None = None
        if returns:
            to_go = returns.to_go(*offline.outcomes())
            self._return_table = ReturnTable(returns, to_go, self.capacity)

    @property
    def on_device(self) -> bool:
        return self._offline.on_device

    def add(self, transition: Transition, frames: Frames = ((), ())) -> None:
        self.changes += 1
        self.frames.extend([frames] if frames[0] else [])
        self._add_row(tf.constant(np.hstack(transition, dtype=np.float32)))
        if self._return_table:
            self._return_table.add(transition.rewards, transition.masks, transition.ends)

    @functools.cached_property
    def dataset_only(self) -> "MixedReplay":
        return MixedReplay(self._offline, Replay(), history=self._history)

    def newest(self, count: int) -> Transition:
        """Up to `count` online rows, in time order."""
        rows = tf.range(tf.maximum(self._online.size - count, 0), self._online.size)
        return Transition(*(field.numpy() for field in self._online.read(rows)))

    def restore(self, online_data: Transition, forgotten: int = 0) -> None:
        self.changes += 1
        self._forgotten.assign(forgotten)
        self._online.clear()
        self._online.add_sequence(Transition(*(field[None] for field in online_data)))
        if self._return_table:
            self._return_table.restore(online_data.rewards, online_data.masks, online_data.ends)

    def copy_out(self) -> OnlineData:
        """With its newest row as an episode's last, since that episode will not go on."""
        self.end_episode()
        return OnlineData(self.newest(self.capacity), list(self.frames), int(self._forgotten))

    def reset(self, data: OnlineData | None = None) -> None:
        """Replaces the online rows by these, or by none."""
        rows, frames, forgotten = data or (self.newest(0), [], 0)
        self.restore(rows, forgotten)
        self.frames.clear()
        self.frames.extend(frames)

    def end_episode(self) -> None:
        """Makes the newest row an episode's last, so that no window runs on from it."""
        rows = self.newest(self.capacity)
        rows.ends[-1:] = 1
        self.restore(rows, int(self._forgotten + self._online.num_overwritten()))

    def sample(
        self,
        noise: Noise,
        size: int,
        chunk_length: int,
        horizons: Sequence[int] = (),
        focus: float = 0.0,
    ) -> Sample:
        """Windows as long as the furthest of `horizons`, and then one chunk.

        A horizon is the number of steps after which a TD target bootstraps. By default, a chunk's.
        The sample's `observations` are ids, which `observe` replaces: [B, 1 + horizons, steps].
        From 0 on they are the dataset's. ~(2 * i) is row i of the ring, and ~(2 * i + 1) its next.
        """
        starts = self._draw(noise, "replay", size, 1 if chunk_length == 1 else _CHUNK_CANDIDATES)
        if focus and self._return_table:
            starts = self._prioritize(noise, starts, round(focus * size))
        start = starts[:, 0] if chunk_length == 1 else self._first_whole(starts, chunk_length)
        floors = self._return_table.read(self._ids(start)).floor if self._return_table else None
        horizons = horizons or [chunk_length]
        observation_ids = self._in_either(
            start, lambda store, rows: _observation_ids(store, rows, horizons, self._history.length)
        )
        return Sample(*self._windows(start, max(horizons) + chunk_length), observation_ids, floors)

    def fetch(self, observation_ids: np.ndarray) -> list[np.ndarray]:
        """What the host holds of these observations: for each part [..., steps, *shape]."""
        ids = self._ids_by_part(observation_ids)
        vectors, *cameras = self._offline.observe([np.maximum(x, 0) for x in ids])
        for index in zip(*np.nonzero(ids[-1] < 0), strict=True) if cameras else ():
            row, is_next = divmod(~int(ids[-1][index]), 2)
            for camera, frame in zip(cameras, self.frames[row][is_next], strict=True):
                camera[index] = frame
        return [vectors, *cameras]

    def observe(self, sample: Sample, fetched: Sequence[tf.Tensor] = ()) -> Sample:
        """With observations in place of their ids. What is on the host needs `fetch` first."""
        ids = self._ids_by_part(sample.observations)
        vectors, *cameras = fetched or self._offline.observe([tf.maximum(x, 0) for x in ids])
        in_ring = tf.maximum(-1 - ids[0], 0)
        rows, is_next = self._online.read(in_ring // 2), in_ring[..., None] % 2 == 1
        online = tf.where(is_next, rows.next_observations, rows.observations)
        steps = Observation(tf.where(ids[0][..., None] < 0, online, vectors), tuple(cameras))

        def stacked(time: int) -> Observation:
            return steps.map(lambda x: tf.concat(tf.unstack(x[:, time], axis=1), axis=-1))

        times = range(sample.observations.shape[1])
        return sample._replace(observations=tuple(map(stacked, times)))

    def _ids_by_part(self, ids: Any) -> list[Any]:
        return [ids[..., -length:] for length in self._history.lengths(len(self._offline.shapes))]

    @functools.cached_property
    def _add_row(self) -> Callable[[tf.Tensor], None]:
        """Takes a transition as one vector, since each argument of a call has its cost."""
        shapes = [spec.shape for spec in self._online.data_spec]
        widths = [shape.num_elements() for shape in shapes]

        # Not under XLA, whose older code generator rewrites the whole ring to change one row.
        @tf.function(autograph=False)
        def add(row: tf.Tensor) -> None:
            fields = zip(tf.split(row, widths), shapes, strict=True)
            self._online.add_batch(Transition(*(tf.reshape(x, [1, *s]) for x, s in fields)))

        return add.get_concrete_function(tf.TensorSpec([sum(widths)]))

    def _prioritize(self, noise: Noise, starts: tf.Tensor, count: int) -> tf.Tensor:
        """Redraws the first start of `count` rows, in proportion to its gain among a few rows."""
        assert self._return_table is not None
        candidates = self._draw(noise, "focus", count, _PRIORITY_CANDIDATES)
        gains = self._return_table.read(self._ids(candidates)).gain
        exponentials = -tf.math.log(
            noise.uniform("focus_race", candidates.shape)
        )  # Exponential, above 0.
        winners = tf.gather(candidates, tf.argmax(gains / exponentials, axis=1), batch_dims=1)
        # From the middle, which keeps a balanced batch's halves.
        first = starts.shape[0] // 2 - count // 2
        column = tf.concat([starts[:first, 0], winners, starts[first + count :, 0]], axis=0)
        return tf.concat([column[:, None], starts[:, 1:]], axis=1)

    def _first_whole(self, starts: tf.Tensor, chunk_length: int) -> tf.Tensor:
        window, valid = self._windows(starts, chunk_length)
        # A chunk cut short by a time limit has no true target. One that ends the task has.
        usable = valid[..., -1] | tf.reduce_any(window.masks == 0, axis=-1)
        return tf.gather(starts, tf.argmax(tf.cast(usable, tf.float32), axis=1), batch_dims=1)

    def _ids(self, positions: tf.Tensor) -> tf.Tensor:
        is_online = tf.cast(positions >= self._offline.size, tf.int64)
        return positions + is_online * self._online.num_overwritten()

    def _draw(self, noise: Noise, name: str, size: int, count: int) -> tf.Tensor:
        """[size, count] positions in the dataset followed by the ring."""
        offline, online = self._offline.size.read_value(), self._online.size
        low, high = tf.constant(0, tf.int64), offline + online
        if self._replay.overwrite_offline:
            collected = online + self._online.num_overwritten() + self._forgotten
            room = tf.maximum(self._replay.capacity - offline, 0)
            low = tf.clip_by_value(collected - room, 0, offline)
        if self._replay.balanced:
            from_online = ((tf.range(size) >= size // 2)[:, None] & (online > 0)) | (low == offline)
            low, high = tf.where(from_online, offline, low), tf.where(from_online, high, offline)
        return low + noise.integers(name, [size, count], tf.int64.max) % (high - low)

    def _windows(self, starts: tf.Tensor, length: int) -> tuple[Transition, tf.Tensor]:
        def read(store: Store, starts: tf.Tensor) -> tuple[Transition, tf.Tensor]:
            rows, valid = windows(store, starts, length)
            return store.read(rows)._replace(observations=(), next_observations=()), valid

        return self._in_either(starts, read)

    def _in_either(self, starts: tf.Tensor, read: Callable[[Store, tf.Tensor], Any]) -> Any:
        """`read` from the dataset or from the ring, whichever each start lies in."""
        offline = self._offline.size.read_value()

        def pick(old: tf.Tensor, new: tf.Tensor) -> tf.Tensor:
            is_old = tf.reshape(
                starts < offline, [*starts.shape, *[1] * (old.shape.rank - starts.shape.rank)]
            )
            return tf.where(is_old, old, new)

        old = read(self._offline, starts)
        return tf.nest.map_structure(pick, old, read(self._online, starts - offline))


def _observation_ids(
    store: Store, starts: tf.Tensor, horizons: Sequence[int], steps: int
) -> tf.Tensor:
    """As `MixedReplay.sample` gives them."""
    window = windows(store, starts, max(horizons))[0]
    lasts = tf.gather(window, [0, *(horizon - 1 for horizon in horizons)], axis=1)
    rows, last = histories(store, lasts, steps), lasts[:, 1:, None]
    if isinstance(store, Ring):
        ids, following = -1 - 2 * rows, -2 - 2 * last
    else:
        ids, following = rows, store.read(last).next_observations
    return tf.concat([ids[:, :1], tf.concat([ids[:, 1:, 1:], following], axis=2)], axis=1)
