"""A model of the plant, learned from its logs: an ensemble, and a test of its predictions.

Each member is a linear model plus a small network, since many plants are nearly linear, and a
linear model stays right for actions that the logs never show. Where a closed loop has misled that
fit, the instruments' linear model predicts the changes in its place. States are
[E, B, length, O + A], as `Histories` gives them, and actions are [E, B, A].
"""

from collections.abc import Sequence

import numpy as np
import scipy.special
import tensorflow as tf

from floq_tf._src.control.evidence import STEPS
from floq_tf._src.control.feedback import LENGTH
from floq_tf._src.control.instruments import DRAWS
from floq_tf._src.control.logs import Logs
from floq_tf._src.control.regression import Regression
from floq_tf._src.data.tasks import actuators, histories, outliers
from floq_tf._src.utils import seeds

MEMBERS, TEST_STEPS = 4, 20
MOST_ERROR = 0.5  # Beyond this held-out error, the ensemble has no say.
_HELD_OUT_EVERY = 6  # Stretches.
_MOST_ROWS, _TEST_STARTS, _RESPONSE_STARTS = 100_000, 1_000, 64
_RIDGE = 1e-6
# A column is moved by the actions if the model's errors, one step or many steps ahead, are below
# this share of what the column's own past leaves. That must hold for the mean absolute error and
# for the root mean square, or foreseeing a set point's rare jumps, or filtering noise, would do.
_MOVED = 0.9


class Dynamics:
    """Predicts changes of the observation, rewards, and the task's end.

    Attributes:
      logs: what it learned from.
      replayed: [O] of bool, true for columns that the model predicts no better than their own past
        does, such as set points and weather. It predicts no change in those.
      error: over `TEST_STEPS` steps of held-out segments with their logged actions, the error in
        the other columns as a share of how far those moved. So 1 is no better than "nothing moves".
      is_linear: whether it is the instruments' model. Then `error` is that of its step responses.
    """

    def __init__(self, logs: Logs, seed: int, length: int = 1, linear: bool = False):
        data, random = logs.data, np.random.default_rng(seed)
        self.logs, self._size = logs, data.observations.shape[1]
        self.length = max(length, histories.useful_length(data), LENGTH * bool(logs.evidence))
        self.error, self.is_linear = 1.0, False
        self._draws = random.choice(DRAWS, MEMBERS, replace=False)
        self.replayed = np.zeros(self._size, bool)
        bounds = outliers.find(data.observations)
        self.low, self.high = bounds.low, bounds.high
        rows = np.sort(random.permutation(len(data.ends))[:_MOST_ROWS])
        is_held_out = (logs.segments[rows] + seed) % _HELD_OUT_EVERY == 0
        rows, held_out = rows[~is_held_out], rows[is_held_out]

        steps = logs.histories.steps[rows], logs.histories.next_steps[rows]
        self._mean, self._std = _moments(steps[0])
        self._step_scale = np.hypot(*_moments(steps[1] - steps[0], floor=0))
        self._step_scale = np.where(self._step_scale > 0, self._step_scale, np.float32(1))
        self.change_scale = self._step_scale[: self._size]
        # The Bayesian bootstrap, over segments.
        weights = random.exponential(size=(MEMBERS, logs.segments[-1] + 1))[:, logs.segments[rows]]
        resamples = np.stack([random.choice(len(w), len(w), p=w / w.sum()) for w in weights])
        self._fit_outcomes(rows, resamples, seeds.derive(seed, "outcomes"))
        if not linear:
            self._fit_changes(rows, held_out, resamples, seeds.derive(seed, "changes"))
            self._test(rows, held_out, random)
        if (evidence := logs.evidence) and evidence.model and not evidence.doubt:
            is_unfit = linear or self.error > MOST_ERROR
            if is_unfit or not evidence.agrees(self.responses().mean(axis=0)):
                self._instrumented, self.is_linear = evidence.model, True
                self.replayed, self.error = ~evidence.model.moved, float(evidence.errors.max())
                self.length = max(self.length, evidence.model.length)

    def responses(self) -> np.ndarray:
        """[E, STEPS, A, O]: the mean effect of a rise of 1 in each action, along logged paths."""
        data = self.logs.data
        starts = np.linspace(0, max(len(data.ends) - STEPS, 0), _RESPONSE_STARTS).astype(int)
        middle, sizes = data.actions.mean(axis=0), np.maximum(data.actions.std(axis=0), 1e-30)
        gaps = [np.diff(x).min() if x else 0 for x in actuators.levels(data.actions)]
        # [A + 1, B, A]: no step, and then one in each action, towards the middle of its range.
        sizes = np.where(gaps, gaps, sizes / 2) * np.where(data.actions[starts] > middle, -1, 1)
        steps = np.eye(len(middle) + 1, len(middle), -1)[:, None] * sizes
        tiled = np.tile(starts, len(steps))
        states, paths = self.logged(tiled)[0], []
        for step in range(STEPS):
            logged = self.logged((tiled + step) % len(data.ends))
            actions = np.asarray(logged[1] + np.concatenate(steps), np.float32)
            states = self.advanced(states, actions, self.replay(states, actions, logged))
            paths.append(states[..., -1, : self._size].reshape(MEMBERS, *steps.shape[:2], -1))
        found = np.stack(paths, axis=1)
        effects = (found[:, :, 1:] - found[:, :, :1]) / sizes.T[..., None]
        return np.median(effects, axis=3) * ~self.replayed

    def replay(self, states: np.ndarray, actions: np.ndarray, logged: Sequence) -> np.ndarray:
        """The changes, with what the model could not explain of these `logged` steps."""
        return np.asarray(
            self.changes(states, actions) + logged[2] - self.changes(*logged[:2]), np.float32
        )

    def logged(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """These rows' states, actions and changes [E, B, O], for every member."""
        data = self.logs.data
        changes = data.next_observations[rows] - data.observations[rows]
        found = self.logs.histories.before(rows, self.length), data.actions[rows], changes
        states, actions, changes = (np.broadcast_to(x, (MEMBERS, *x.shape)) for x in found)
        return states, actions, changes

    def changes(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Of the observation in one step: [E, B, O]."""
        if self.is_linear:
            return self._instrumented.changes(states, actions, self._draws)
        inputs = self._inputs(states, actions)
        changes = _with_one(inputs) @ self._linear + self._share * self._network(_soft(inputs))
        return np.asarray(changes * self.change_scale * ~self.replayed, np.float32)

    def outcomes(
        self, states: np.ndarray, actions: np.ndarray, changes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A step's reward, and the chance that it ends the task: both [E, B]."""
        outputs = self._outcomes(self._outcome_inputs(states, actions, changes))
        rewards = outputs[..., 0] * self._reward_std + self._reward_mean
        ends = scipy.special.expit(outputs[..., 1] + self._end_logit)
        return np.clip(rewards, *self._reward_range), ends

    def advanced(self, states: np.ndarray, actions: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The next states. They are kept near the logged range, so that they stay finite."""
        margin = (self.high - self.low) * ~self.replayed
        following = states[..., -1, : self._size] + changes
        following = np.clip(following, self.low - margin, self.high + margin)
        return histories.advanced(
            states, np.concatenate([following, actions], -1, dtype=np.float32)
        )

    def _inputs(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The newest step, the changes between steps, and the action's own change."""
        newest, size = states[..., -1, :], self._size
        moves = np.diff(states, axis=-2) / self._step_scale
        own_move = (actions - newest[..., size:]) / self._step_scale[size:]
        standardized = (np.concatenate([newest[..., :size], actions], -1) - self._mean) / self._std
        return np.concatenate([standardized, moves.reshape(*actions.shape[:-1], -1), own_move], -1)

    def _outcome_inputs(
        self, states: np.ndarray, actions: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        size, inputs = self._size, self._inputs(states[..., -1:, :], actions)
        following = (states[..., -1, :size] + changes - self._mean[:size]) / self._std[:size]
        return _soft(np.concatenate([inputs, following, changes / self.change_scale], axis=-1))

    def _fit_changes(
        self, rows: np.ndarray, held_out: np.ndarray, resamples: np.ndarray, seed: int
    ) -> None:
        states, actions, changes = (x[0] for x in self.logged(rows))
        inputs, targets = self._inputs(states, actions), changes / self.change_scale
        known = _with_one(inputs)
        self._linear = np.asarray(
            [_ridge(known[own], targets[own]) for own in resamples], np.float32
        )
        left = targets - known @ self._linear.mean(axis=0)
        scale = _moments(left, floor=1e-4)[1]
        self._network = Regression(
            _soft(inputs), np.asarray(left / scale, np.float32), resamples, _huber, seed
        )

        # Where the network has only learned noise, held-out rows give it no share.
        states, actions, changes = self.logged(held_out)
        inputs = self._inputs(states, actions)
        left = changes / self.change_scale - _with_one(inputs) @ self._linear
        left, guess = left.mean(axis=0), self._network(_soft(inputs)).mean(axis=0)
        self._share = np.clip(
            (left * guess).sum(axis=0) / ((guess**2).sum(axis=0) + 1e-30), 0, scale
        )

    def _fit_outcomes(self, rows: np.ndarray, resamples: np.ndarray, seed: int) -> None:
        rewards, ends = self.logs.data.rewards[rows], 1 - self.logs.data.masks[rows]
        self._reward_mean, self._reward_std = rewards.mean(), rewards.std() or 1.0
        self._reward_range = rewards.min(), rewards.max()
        self._end_logit = scipy.special.logit(np.clip(ends.mean(dtype=float), 1e-12, 1 - 1e-6))
        targets = np.stack([(rewards - self._reward_mean) / self._reward_std, ends], axis=1)

        def loss(outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
            logits = outputs[..., 1] + self._end_logit
            end_loss = tf.nn.sigmoid_cross_entropy_with_logits(targets[..., 1], logits)
            return tf.square(outputs[..., 0] - targets[..., 0]) + end_loss

        inputs = self._outcome_inputs(*(x[0] for x in self.logged(rows)))
        self._outcomes = Regression(inputs, np.asarray(targets, np.float32), resamples, loss, seed)

    def _test(self, rows: np.ndarray, held_out: np.ndarray, random: np.random.Generator) -> None:
        """Finds the columns to replay, and then the error with those replayed."""
        last_rows = np.flatnonzero(np.diff(self.logs.segments, append=-1))
        left = last_rows[self.logs.segments] - np.arange(len(self.logs.segments)) + 1
        steps = int(min(TEST_STEPS, left[rows].max(), left[held_out].max()))
        rows, held_out = (x[left[x] >= steps] for x in (rows, held_out))
        starts = random.permutation(held_out)[:_TEST_STARTS]

        moved, held_out = np.zeros(self._size, bool), held_out[:: len(held_out) // 10_000 + 1]
        for ahead, tested in (1, held_out), (steps, starts):
            truth = self._moves(tested, ahead)[-1]
            ours = self._predicted_moves(tested, ahead)[-1] - truth
            errors = np.abs([ours, self._from_own_past(rows, tested, ahead) - truth, truth])
            sizes = np.array([errors.mean(axis=1), np.sqrt(np.square(errors).mean(axis=1))])
            moved |= (sizes[:, 0] < _MOVED * sizes[:, 1:].min(axis=1)).all(axis=0)
        self.replayed = ~moved
        if moved.any():
            truth = self._moves(starts, steps)[..., moved]
            errors = self._predicted_moves(starts, steps)[..., moved] - truth
            shares = np.square(errors).sum(axis=(0, 1)) / (
                np.square(truth).sum(axis=(0, 1)) + 1e-30
            )
            self.error = float(np.sqrt(shares.mean()))

    def _moves(self, starts: np.ndarray, steps: int) -> np.ndarray:
        """[steps, B, O]: how far the log has moved since each start."""
        data = self.logs.data
        return (
            data.next_observations[starts + np.arange(steps)[:, None]] - data.observations[starts]
        )

    def _predicted_moves(self, starts: np.ndarray, steps: int) -> np.ndarray:
        states, path = self.logged(starts)[0], []
        for step in range(steps):
            _, actions, changes = self.logged(starts + step)
            changes = np.where(self.replayed, changes, self.changes(states, actions))
            states = self.advanced(states, actions, changes)
            path.append(states[..., -1, : self._size].mean(axis=0))
        return np.array(path) - self.logs.data.observations[starts]

    def _from_own_past(self, rows: np.ndarray, starts: np.ndarray, steps: int) -> np.ndarray:
        """[B, O]: each column's move, by a linear fit to that column's history alone."""
        rows, size = rows[:: len(rows) // 20_000 + 1], self._size
        fitted, asked = (
            ((self.logs.histories.before(x, self.length) - self._mean) / self._std)[..., :size].T
            for x in (rows, starts)
        )
        moves = (
            self.logs.data.next_observations[rows + steps - 1] - self.logs.data.observations[rows]
        )
        columns = zip(fitted, moves.T, asked, strict=True)
        return np.transpose([_with_one(x.T) @ _ridge(_with_one(f.T), y) for f, y, x in columns])


def _moments(values: np.ndarray, floor: float = 1e-6) -> tuple[np.ndarray, np.ndarray]:
    mean, std = outliers.mean_and_std(values, outliers.find(values))
    return np.asarray(mean, np.float32), np.asarray(
        np.maximum(std, floor * (1 + np.abs(mean))), np.float32
    )


def _ridge(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    x = inputs.astype(np.float64)
    return np.linalg.solve(x.T @ x + _RIDGE * len(x) * np.eye(x.shape[1]), x.T @ targets)


def _with_one(inputs: np.ndarray) -> np.ndarray:
    return np.concatenate([inputs, np.ones_like(inputs[..., :1])], axis=-1)


def _soft(inputs: np.ndarray) -> np.ndarray:
    """Nearly the same within three deviations, and logarithmic beyond."""
    return np.asarray(3 * np.arcsinh(inputs / 3), np.float32)


def _huber(outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Smooth, and linear for large errors: a set point's jump must not drown the other columns."""
    return tf.sqrt(1 + tf.square(outputs - targets))
