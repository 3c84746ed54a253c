"""Logged transitions, checked and in one form however they were stored."""

import copy
import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from floq_tf._src.data.readers import sources
from floq_tf._src.data.tables import formulas, roles
from floq_tf._src.data.tables.columns import as_columns
from floq_tf._src.data.tables.load_report import LoadReport
from floq_tf._src.data.tables.steps import Picks, Steps
from floq_tf._src.data.tables.streams import Stream, View, next_ids
from floq_tf._src.data.tables.table import Table
from floq_tf._src.data.tables.transitions import Autoreset, assemble
from floq_tf._src.utils import images, memory, typos
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.spec import Layout, Transition


class Dataset:
    """Transitions in the environment's units, from arrays with one row per step.

    Each argument may also have one of its usual other names, such as `obs` or `dones`: see
    docs/log-formats.md. Bad data raises `InputError`, and so does an argument that it cannot use.

    Args:
      **arrays: `observations` (vectors [N, O], images [N, H, W, C], or a dict of those), `actions`
        [N, A] and `rewards` [N], and whatever there is of these: `next_observations`; `terminals`
        [N], 1 where the task ended, or `masks` [N], 0 there; `timeouts` [N], 1 where an episode was
        cut short; and `episode`, `step` and `time` [N], which say where a row belongs.

    Attributes:
      observations: [N, O].
      actions: [N, A].
      rewards: [N].
      masks: [N], 0 where the task ended.
      next_observations: [N, O].
      ends: [N], 1 on the last transition of an episode.

    >>> steps = floq_tf.Dataset(
    ...     observations=[0.0, 0.4, 1.0], actions=[0.4, 0.6, 0.0], rewards=[-1, -1, 0],
    ...     terminals=[0, 0, 1],
    ... )
    >>> len(steps), steps.masks.tolist()
    (3, [1.0, 1.0, 0.0])
    """

    actions: np.ndarray
    rewards: np.ndarray
    masks: np.ndarray
    ends: np.ndarray

    layout: Layout | None
    action_layout: Layout | None
    cameras: images.Cameras | None
    origins: np.ndarray  # [N], rows of the source
    name: str
    report: LoadReport
    env_name: str | None
    reference_returns: list[float] | None
    incumbent: str | None
    is_simulated: bool
    scaled_actions: bool | None  # To [-1, 1]. With None, they may be.
    checksums: list[np.ndarray]  # For each camera, of those rows' frames.

    def __init__(self, **arrays: Any):
        self._read(sources.table(arrays))
        unused = {key.partition("/")[0] for key in (*self.report.misnamed, *self.report.unused)}
        used = {key.partition("/")[0] for keys in self.report.roles.values() for key in keys}
        if key := min((unused - used) & set(arrays), default=None):
            raise InputError(
                f"A Dataset has no use for {key!r}.{typos.suggestion(key, roles.SPELLINGS)} "
                "To pick among a dict's arrays, pass it to Dataset.load."
            )

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name.startswith("_") or name in {*dir(self), *Dataset.__annotations__}):
            raise InputError(
                f"A Dataset has no {name}.{typos.suggestion(name, Transition._fields)}"
            )
        super().__setattr__(name, value)

    @classmethod
    def load(
        cls,
        source: Any,
        columns: Picks | None = None,
        drop_incomplete: bool = False,
        *,
        reward: formulas.Reward | None = None,
        incumbent: str | None = None,
        time_axis: int | None = None,
        autoreset: Autoreset = None,
        scaled_actions: bool | None = None,
        test_moves: str | None = None,
    ) -> "Dataset":
        """Reads a log in any of the formats in docs/log-formats.md.

        Args:
          source: a file, a folder, a pattern, a list of those, a Minari id, a dict of arrays, or
            a pandas or Arrow table.
          columns: for each role, such as 'observations', a name or a list of names and patterns.
          drop_incomplete: leaves out rows with an empty value, and splits their episodes there.
          reward: computes the rewards as `reward(row, next_row)`, where each argument maps a
            column's name to an array. See docs/own-data.md#your-own-reward.
          incumbent: a condition such as "mode == 'AUTO'" for the rows in which today's controller
            acted. `estimate` then compares a policy with those alone.
          time_axis: 0 for arrays [T, N, ...] from N environments, and 1 for [N, T, ...].
          autoreset: how those were reset: 'next_step', 'same_step' or 'disabled'.
          scaled_actions: whether the log's actions are scaled to [-1, 1]. `fit` and `estimate` then
            scale them back to the bounds. By default as the format says.
          test_moves: a condition for the rows in which a test moved an action, whatever the plant
            was doing. `estimate` learns from those what the actions do.

        Returns:
          The checked transitions.

        >>> table = {"level": [0.0, 0.4, 1.0], "valve": [0.4, 0.6, 0.0], "reward": [-1, -1, 0]}
        >>> roles = {"observations": "level", "actions": "valve"}
        >>> floq_tf.Dataset.load(table | {"terminal": [0, 0, 1]}, roles).actions.shape
        (3, 1)
        """
        if not (reward is None or callable(reward)):
            raise InputError(f"reward must be a function of (row, next_row), not {reward!r}.")
        if time_axis not in (None, 0, 1):
            raise InputError(f"time_axis must be 0 or 1, not {time_axis!r}.")
        if autoreset not in (None, *(modes := get_args(get_args(Autoreset)[0]))):
            raise InputError(f"autoreset must be one of {modes}, not {autoreset!r}.")
        table = sources.table(source, columns, reward is None, time_axis)
        options = drop_incomplete, reward, incumbent, autoreset, scaled_actions, test_moves
        return cls.of_table(table, *options)

    @classmethod
    def of_table(cls, table: Table, *options: Any) -> "Dataset":
        dataset = cls.__new__(cls)
        dataset._read(table, *options)
        return dataset

    @classmethod
    def from_transitions(
        cls,
        observations: Any,
        actions: ArrayLike,
        rewards: ArrayLike,
        next_observations: Any,
        terminals: ArrayLike,
        timeouts: ArrayLike | None = None,
    ) -> "Dataset":
        """Takes transitions exactly as given: no row is dropped, moved or repaired.

        Only shapes and finiteness are checked. An episode ends at either flag, and wherever the
        next row starts from another observation.

        Args:
          observations: [N, O], images, or a dict of those.
          actions: [N, A].
          rewards: [N].
          next_observations: like `observations`.
          terminals: [N], 1 where the task ended.
          timeouts: [N], 1 where an episode was cut short.

        Returns:
          Those N transitions.

        >>> len(floq_tf.Dataset.from_transitions([0, 0], [0, 0], [0, 0], [0, 0], terminals=[0, 0]))
        2
        """
        arrays = {"observations": observations, "next_observations": next_observations}
        arrays |= {"actions": actions, "rewards": rewards, "terminals": terminals}
        return cls.simulated(as_columns(arrays | {"timeouts": timeouts}), "the dataset")

    @classmethod
    def simulated(cls, arrays: Mapping[str, Any], name: str) -> "Dataset":
        """Taken as it is, as from a simulator of ours or OGBench's."""
        dataset = cls.of_table(Table([Steps(dict(arrays), name, certain=True)], name))
        dataset.is_simulated = True
        return dataset

    @functools.cached_property
    def observations(self) -> Any:
        """[N, O]. Images are uint8 [N, H, W, C], read as they are indexed, and may be in a dict."""
        if self.cameras:
            return self._seen(np.arange(len(self)))
        vectors, _ = self.vectors, self.next_observations  # Or edits to these would reach those.
        return vectors

    @functools.cached_property
    def next_observations(self) -> Any:
        """Only when a caller asks are they put together."""
        return self._seen(next_ids(self._apart))

    def streams(self) -> tuple[tuple[Stream, ...], np.ndarray]:
        """The vectors and each camera's frames, with whatever a caller has done to the arrays.

        They come with [N] flags, true where the next observation is not the following row's.
        """
        was_opened = vars(self).keys() & {"observations", "next_observations"}
        if self.cameras or not (was_opened or self.ends[~self._apart].any()):
            return self._streams, self._apart
        return _streams_of(self.vectors, self.next_observations, self.ends)

    def set_streams(self, streams: Sequence[Stream], apart: np.ndarray) -> None:
        self._streams, self._apart = tuple(streams), apart
        for name in ("observations", "next_observations"):
            vars(self).pop(name, None)

    @property
    def vectors(self) -> np.ndarray:
        """The observations without their images."""
        if "observations" in vars(self) and not self.cameras:
            return self.observations
        stream = self._streams[0]
        return stream.array[stream.rows[0] :][: len(stream.rows)]

    def next_vectors(self) -> View:
        streams, apart = self.streams()
        return View(streams[0], next_ids(apart))

    def transitions(self) -> Transition:
        """As plain arrays, without images."""
        then = np.asarray(self.next_vectors())
        return Transition(self.vectors, self.actions, self.rewards, self.masks, then, self.ends)

    def with_transitions(self, data: Transition) -> "Dataset":
        """A copy that holds these in place of its own."""
        other = copy.copy(self)
        other.actions, other.rewards, other.masks = data.actions, data.rewards, data.masks
        other.ends, other.origins = data.ends, np.resize(self.origins, len(data.ends))
        other.set_streams(*_streams_of(data.observations, data.next_observations, data.ends))
        return other

    def __len__(self) -> int:
        return len(self.rewards)

    @property
    def num_episodes(self) -> int:
        return int(np.count_nonzero(self.ends))

    def place(self, index: int) -> str:
        """Where in the source transition `index` came from."""
        return self.report.place(self.origins[index])

    def incumbent_rows(self) -> np.ndarray:
        """[N] of bool. Where no incumbent is named, all rows are its own."""
        named = self._is_incumbent
        return np.ones(len(self), bool) if named is None else named[self.origins]

    def test_rows(self) -> np.ndarray:
        """[N] of bool, true for the declared test moves."""
        return np.zeros(len(self), bool) if self._is_test is None else self._is_test[self.origins]

    def unscale_actions(self, low: ArrayLike, high: ArrayLike) -> None:
        """From [-1, 1] to these bounds, if they are scaled. RLlib clips them so as it acts."""
        low, high = np.asarray(low, np.float32), np.asarray(high, np.float32)
        if self.scaled_actions is False:
            return
        is_known = self.scaled_actions or ((low == -1).all() and (high == 1).all())
        fit = all(
            np.isfinite(x).all() and x.size in (1, self.actions.shape[1]) for x in (low, high)
        )
        if not (is_known and fit):
            self.report.fail(
                "the actions may be scaled to [-1, 1]. If so, set Task.scaled_actions = True, and "
                "name the environment or Task.action_low and Task.action_high. To take them as "
                "they are written, set it to False. Dataset.load has that argument too."
            )
        self.actions = low + (self.actions.clip(-1, 1) + 1) / 2 * (high - low)
        self.scaled_actions = False

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        following = self.next_vectors()
        arrays: list = [self.vectors, self.actions, self.rewards, self.masks, following, self.ends]
        arrays += [checksums[self.origins] for checksums in self.checksums]
        for array in arrays:
            digest.update(str(array.shape).encode())
            for piece in memory.pieces(self.vectors, len(self)):
                digest.update(array[piece].tobytes())
        return digest.hexdigest()

    def release(self) -> "Dataset":
        """Gives the arrays away, so that they are freed once they are on the device."""
        heir = copy.copy(self)
        heir.set_streams(*self.streams())
        for name in ("_streams", "_apart", "origins", *Transition._fields):
            vars(self).pop(name, None)
        return heir

    def _read(
        self,
        table: Table,
        drop_incomplete: bool = False,
        reward: formulas.Reward | None = None,
        incumbent: str | None = None,
        autoreset: Autoreset = None,
        scaled_actions: bool | None = None,
        test_moves: str | None = None,
    ) -> None:
        self.name, self.report, self.env_name = table.report.name, table.report, table.env_name
        self.reference_returns = None if reward else table.reference_returns
        if reward and "rewards" in table:
            table.ignore("rewards", None)
        self.incumbent = incumbent
        self._is_incumbent, self._is_test = (
            formulas.matching(table, condition, purpose) if condition else None
            for condition, purpose in ((incumbent, "the incumbent"), (test_moves, "the test moves"))
        )
        self.layout, self.action_layout = table.layout("observations"), table.layout("actions")
        self.is_simulated = False
        self.cameras = table.cameras()
        try:
            found = assemble(table, drop_incomplete, reward, autoreset)
        except MemoryError:
            table.report.fail(f"the {table.rows:,} rows need more memory than this process has.")
        rows, self._streams, self._apart = found
        self.scaled_actions = table.scaled_actions if scaled_actions is None else scaled_actions
        if scaled_actions is None and self.scaled_actions is not False:
            if not (rows.actions % 1).any():  # Discrete ones are never scaled.
                self.scaled_actions = False
            else:
                self.report.notes.append("Its actions may be scaled: see Task.scaled_actions.")
        self.actions, self.rewards, self.origins = rows.actions, rows.rewards, rows.origins
        self.masks, self.ends = (x.astype(np.float32) for x in (~rows.task_ends, rows.episodes))
        self.checksums = [camera.checksums for camera in table.image_columns["observations"]]

    def _seen(self, ids: np.ndarray) -> Any:
        vectors, *frames = (View(stream, ids) for stream in self._streams)
        if not self.cameras:
            return np.asarray(vectors)
        found: dict[str, Any] = dict(zip(dict(self.cameras), frames, strict=True))
        if self.layout:
            cuts = np.cumsum([width for _, width in self.layout])[:-1]
            (joined := np.asarray(vectors)).flags.writeable = False  # An edit would be lost.
            found |= zip(dict(self.layout), np.split(joined, cuts, axis=1), strict=True)
        return found.get("", found)


def _streams_of(
    observations: np.ndarray, following: np.ndarray, ends: np.ndarray
) -> tuple[tuple[Stream, ...], np.ndarray]:
    apart = np.append((observations[1:] != following[:-1]).any(axis=1), True) | (ends == 1)
    return (Stream(observations, np.arange(len(apart)), following[apart]),), apart
