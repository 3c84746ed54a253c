"""All that an agent learns from: its dataset and its online transitions, in one `ReplayBuffer`."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from floq_tf._src.data.replay.observations import DatasetObservations, Frames, Observations
from floq_tf._src.data.replay.replay_buffer import ReplayBuffer
from floq_tf._src.data.replay.returns import Returns
from floq_tf._src.data.replay.settings import Replay
from floq_tf._src.data.tables.streams import next_ids
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.utils.observations import History
from floq_tf._src.utils.spec import Transition

_OUTCOME = "actions", "rewards", "masks", "ends"
_UNTIL_THE_END = {"next_ids": 0, "floors": -np.inf, "gains": 0.0}  # Of an online row's episode.


class Experience:
    """The dataset is the buffer's permanent part, so checkpoints need only the rest.

    An item holds no observations. They are looked up by its place and its `next_ids`. With
    `returns`, it has `floors` and `gains`, as `ReturnToGo` describes them.
    """

    def __init__(
        self,
        dataset: Dataset,
        settings: Replay,
        online_steps: int = 0,
        returns: Returns | None = None,
        history: History = History(),  # noqa: B008 (it is immutable)
        stored: DatasetObservations | None = None,
    ):
        self.settings, self.history, self._returns = settings, history, returns
        self.capacity = min(settings.capacity, max(online_steps, 1))  # For online rows.
        streams, apart = dataset.streams()
        items = self._items(dataset) | {"next_ids": next_ids(apart)[None]}
        self.buffer = ReplayBuffer(
            {name: tf.TensorSpec(x.shape[2:], x.dtype) for name, x in items.items()},
            max_length=self.capacity, is_last=lambda item: item["ends"], permanent=items,
        )  # fmt: skip
        stored = stored or DatasetObservations(streams)
        self.observations = Observations(stored, self.capacity, history)
        self._shapes = Transition.shapes(stored.vector_size, dataset.actions.shape[1])
        self.dataset_size = tf.Variable(len(dataset), dtype=tf.int64, trainable=False)
        self.collected = tf.Variable(0, dtype=tf.int64, trainable=False)  # Online rows, ever.
        self.changes = 0  # After each, an update draws other rows.
        self._episode_steps = 0

    def add(self, transition: Transition, frames: Frames = ((), ())) -> None:
        self.changes, self._episode_steps = self.changes + 1, self._episode_steps + 1
        self.observations.frames.extend([frames] if frames[0] else [])
        self._add_row(tf.constant(np.hstack(transition, dtype=np.float32)))
        if transition.ends:
            if self._returns:
                self.buffer.replace_newest(self._items(self.newest(self._episode_steps)))
            self._episode_steps = 0

    def end_episode(self) -> None:
        """Makes the newest row an episode's last, so that no window runs on from it."""
        rows = self.newest(self._episode_steps)
        rows.ends[-1:] = 1
        self.buffer.replace_newest(self._items(rows))
        self.changes, self._episode_steps = self.changes + 1, 0

    def newest(self, count: int) -> Transition:
        """Up to `count` online rows, in time order."""
        held = int(self.observations.online.num_frames())
        if not (count := min(count, held)):
            return Transition(*(np.zeros((0, *shape), np.float32) for shape in self._shapes))
        rows = tf.range(held - count, held, dtype=tf.int64)
        items = self.buffer.get_next(count, starts=self.dataset_size + rows)[0]
        pairs = self.observations.online.get_next(count, starts=rows)[0].numpy()
        outcome = {name: items[name].numpy() for name in _OUTCOME}
        return Transition(observations=pairs[:, 0], next_observations=pairs[:, 1], **outcome)

    def snapshot(self) -> tuple[Transition, list[Frames], int]:
        """The arguments of `restore`. It ends the episode in progress, which will not go on."""
        self.end_episode()
        return self.newest(self.capacity), list(self.observations.frames), int(self.collected)

    def restore(
        self, rows: Transition | None = None, frames: Sequence[Frames] = (), collected: int = 0
    ) -> None:
        """Replaces the online rows by these, which are the newest of all that were `collected`."""
        rows = rows or self.newest(0)
        pairs = np.stack([rows.observations, rows.next_observations], axis=1)[None]
        for buffer, items in (self.buffer, self._items(rows)), (self.observations.online, pairs):
            buffer.clear()
            buffer.add_sequence(items)
        self.observations.frames.clear()
        self.observations.frames.extend(frames)
        self.collected.assign(max(collected, len(rows.ends)))
        self._episode_steps = len(rows.ends) - _ended(rows.ends)
        self.changes += 1

    def _items(self, rows: Transition | Dataset) -> dict[str, np.ndarray]:
        """As the buffer takes a sequence."""
        items = {name: np.asarray(getattr(rows, name), np.float32) for name in _OUTCOME}
        items["next_ids"] = np.zeros(len(rows.ends), np.int64)
        if self._returns:
            ended = _ended(rows.ends)
            to_go = self._returns.to_go(rows.rewards[:ended], rows.masks[:ended], rows.ends[:ended])
            for name, known in ("floors", to_go.floor), ("gains", to_go.gain):
                padding = 0, len(rows.ends) - ended
                items[name] = np.pad(known, padding, constant_values=_UNTIL_THE_END[name])
        return {name: column[None] for name, column in items.items()}

    @functools.cached_property
    def _add_row(self) -> Callable[[tf.Tensor], None]:
        """Takes a transition as one vector, since each argument of a call has its cost."""
        spec, pairs, shapes = self.buffer.data_spec, self.observations.online, self._shapes
        widths = [int(np.prod(shape)) for shape in shapes]

        # Not under XLA, whose older code generator rewrites the whole buffer to change one row.
        @tf.function(autograph=False)
        def add(vector: tf.Tensor) -> None:
            fields = zip(tf.split(vector, widths), shapes, strict=True)
            row = Transition(*(tf.reshape(x, [1, *shape]) for x, shape in fields))
            item = {name: [value] for name, value in _UNTIL_THE_END.items()} | row._asdict()
            self.buffer.add_batch({name: item[name] for name in spec})
            pairs.add_batch(tf.stack([row.observations, row.next_observations], axis=1))
            self.collected.assign_add(1)

        return add.get_concrete_function(tf.TensorSpec([sum(widths)]))


def _ended(ends: np.ndarray) -> int:
    """The number of rows whose episode is over."""
    return int(np.flatnonzero(ends).max(initial=-1)) + 1
