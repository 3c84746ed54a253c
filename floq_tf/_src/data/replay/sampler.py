"""Which windows of its replay buffer an update learns from, and the batch that they make."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from floq_tf._src.data.replay.experience import Experience
from floq_tf._src.utils.noise import Noise

_CHUNK_CANDIDATES = 8  # Starts drawn per chunk, to find one that no time limit cuts short.
# Each prioritised row is picked among so many uniform ones. No row is then drawn more than this
# many times as often as it would be without, so one lucky episode cannot fill the batches.
_PRIORITY_CANDIDATES = 32


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A horizon is the number of steps after which a TD target, or a floor under it, bootstraps."""

    experience: Experience
    batch_size: int
    chunk_length: int = 1
    horizons: Sequence[int] = (1,)
    focus: float = 0.0
    dataset_only: bool = False

    def batch(self, noise: Noise, fetched: Sequence[tf.Tensor] = ()) -> dict[str, Any]:
        """As `Agent.update` takes one, with the further keys that models/agent/batches.py lists.

        Observations that lie on the host must be `fetched` first, by their `observation_ids`.
        """
        window, rows = self._windows(self._starts(noise), max(self.horizons) + self.chunk_length)
        now, *later = self.experience.observations.look_up(self._ids(window, rows), fetched)
        valid, length = _is_new(rows), self.chunk_length
        batch, *longer = (
            {
                "observations": now,
                "actions": window["actions"][:, :length],
                "rewards": window["rewards"][:, :steps],
                "terminals": 1 - window["masks"][:, :steps],
                "next_observations": then,
                "next_actions": window["actions"][:, steps : steps + length],
                "valid": valid[:, : steps + length],
            }
            | ({"floors": window["floors"][:, 0]} if "floors" in window else {})
            for steps, then in zip(self.horizons, later, strict=True)
        )
        return batch | {"longer": longer}

    def observation_ids(self, noise: Noise) -> tf.Tensor:
        """[B, 1 + horizons, steps]: of the history at a window's start, and after each horizon."""
        return self._ids(*self._windows(self._starts(noise), max(self.horizons)))

    def _windows(self, starts: tf.Tensor, steps: int) -> tuple[dict[str, tf.Tensor], tf.Tensor]:
        """The items [*starts.shape, steps, ...], and the rows that they lie in."""
        count = starts.shape.num_elements()
        items, info = self.experience.buffer.get_next(count, steps, starts=starts)
        rows = tf.reshape(starts, [-1, 1]) + info.ids - info.ids[:, :1]
        return tf.nest.map_structure(
            lambda x: tf.reshape(x, [*starts.shape, *x.shape[1:]]), (items, rows)
        )

    def _starts(self, noise: Noise) -> tf.Tensor:
        candidates = 1 if self.chunk_length == 1 else _CHUNK_CANDIDATES
        starts = self._uniform(noise, "replay", self.batch_size, candidates)
        if self.focus:
            starts = self._prioritize(noise, starts, round(self.focus * self.batch_size))
        if self.chunk_length == 1:
            return starts[:, 0]
        # A chunk cut short by a time limit has no true target. One that ends the task has.
        chunks, rows = self._windows(starts, self.chunk_length)
        usable = _is_new(rows)[..., -1] | tf.reduce_any(chunks["masks"] == 0, axis=-1)
        return tf.gather(starts, tf.argmax(tf.cast(usable, tf.float32), axis=1), batch_dims=1)

    def _uniform(self, noise: Noise, name: str, size: int, count: int) -> tf.Tensor:
        """[size, count] rows, among those that the `Replay` settings allow."""
        experience, settings = self.experience, self.experience.settings
        offline = experience.dataset_size.read_value()
        low, high = tf.constant(0, tf.int64), experience.buffer.num_frames()
        if self.dataset_only:
            return noise.integers(name, [size, count], tf.int64.max) % offline
        if settings.overwrite_offline:
            room = tf.maximum(settings.capacity - offline, 0)
            low = tf.clip_by_value(experience.collected - room, 0, offline)
        if settings.balanced:
            second_half = tf.range(size)[:, None] >= size // 2
            is_online = (second_half & (high > offline)) | (low == offline)
            low, high = tf.where(is_online, offline, low), tf.where(is_online, high, offline)
        return low + noise.integers(name, [size, count], tf.int64.max) % (high - low)

    def _prioritize(self, noise: Noise, starts: tf.Tensor, count: int) -> tf.Tensor:
        """Redraws the first start of `count` rows, in proportion to its gain among a few rows."""
        candidates = self._uniform(noise, "focus", count, _PRIORITY_CANDIDATES)
        gains = self._windows(candidates, 1)[0]["gains"][..., 0]
        exponentials = -tf.math.log(noise.uniform("focus_race", candidates.shape))
        winners = tf.gather(candidates, tf.argmax(gains / exponentials, axis=1), batch_dims=1)
        # From the middle, which keeps a balanced batch's halves.
        first = starts.shape[0] // 2 - count // 2
        column = tf.concat([starts[:first, 0], winners, starts[first + count :, 0]], axis=0)
        return tf.concat([column[:, None], starts[:, 1:]], axis=1)

    def _ids(self, window: dict[str, tf.Tensor], rows: tf.Tensor) -> tf.Tensor:
        offline = self.experience.dataset_size.read_value()
        steps = [0, *(horizon - 1 for horizon in self.horizons)]
        history = self._history(tf.gather(rows, steps, axis=1))
        ids = tf.where(history < offline, history, -1 - 2 * (history - offline))
        lasts = ids[:, 1:, -1]
        following = tf.where(lasts < 0, lasts - 1, tf.gather(window["next_ids"], steps[1:], axis=1))
        return tf.concat([ids[:, :1], tf.concat([ids[:, 1:, 1:], following[..., None]], 2)], 1)

    def _history(self, lasts: tf.Tensor) -> tf.Tensor:
        """The rows up to each of `lasts`. An episode's first stands for those before it."""
        rows = [lasts]
        for _ in range(self.experience.history.length - 1):
            earlier = tf.maximum(rows[0] - 1, 0)
            leads_here = self._windows(earlier, 2)[1][..., 1] == rows[0]
            rows.insert(0, tf.where(leads_here, earlier, rows[0]))
        return tf.stack(rows, axis=-1)


def _is_new(rows: tf.Tensor) -> tf.Tensor:
    """False where a window only repeats its last row."""
    is_first = tf.ones_like(rows[..., :1], tf.bool)
    return tf.concat([is_first, rows[..., 1:] > rows[..., :-1]], axis=-1)
