"""Fitted Q evaluation (Le et al. 2019): a fresh critic learns the value of a fixed policy."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from floq_tf._src.control.decisions import Decisions, PolicyActions
from floq_tf._src.models import weights
from floq_tf._src.models.agent.optimizer import AdamAndMuon
from floq_tf._src.models.critic import Critic
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.parts import Batch, Problem
from floq_tf._src.utils import hardware
from floq_tf._src.utils.graphs import repeat, traced
from floq_tf._src.utils.noise import Noise

BATCH_SIZE, LEARNING_RATE, TARGET_RATE = 256, 1e-2, 0.1
SNAPSHOTS = 10  # Of the value, evenly over a fit.


class FittedQ:
    """Compiled once, for any number of fits and policies.

    With a horizon, Q also takes how much of it is left, so any logged step can stand for any time.
    """

    def __init__(self, critic: Critic, decisions: Decisions, updates: int):
        self._settings, self._decisions, self._updates = critic, decisions, updates
        self._horizon, self._weight, logged = decisions.horizon, decisions.weight, decisions.batch

        # Where no task ends, an offset adds a known amount to every value.
        self._offset = logged.rewards.mean(dtype=float) if logged.discounts.all() else 0.0
        rewards = np.append(logged.rewards - self._offset, 0)
        self._scale = float(np.ptp(rewards)) or 1.0
        self._problem = Problem(
            logged.observations.shape[1] + 1, logged.actions.shape[1], 1,
            rewards.min() / self._scale, rewards.min() / self._scale + 1, 1 - 1 / self._weight, 0,
        )  # fmt: skip
        self._table = Batch(*map(_variable, logged._replace(
            rewards=np.float32(rewards[:-1] / self._scale),
            next_actions=np.repeat(logged.actions[:, None], decisions.draws, axis=1),
        )))  # fmt: skip
        self._rows = _variable(np.arange(len(decisions)))

        self._critic = critic.build(self._problem)
        self._weights = weights.of_modules({"critic": self._critic})
        trained = {name: weight for name, weight in self._weights.items() if weight.trainable}
        self._done = _variable(np.array(0))
        self._optimizer = AdamAndMuon(trained, self._done, LEARNING_RATE, decay_steps=updates)
        self._train = traced(self._loop, xla=True)
        self._read = traced(self._first_values)

    @property
    def value_range(self) -> np.ndarray:
        """What the logged rewards allow."""
        return self._scale * np.array(self._problem.value_range()) + self._offset * self._weight

    def fit(
        self, policy_actions: PolicyActions, visits: np.ndarray, seed: int
    ) -> Iterator[np.ndarray]:
        """Learns from a resample of the episodes, and yields the first states' values."""
        self._restart(seed)
        self._rows.assign(self._resample(visits, np.random.default_rng(seed)))
        self._table.next_actions.assign(policy_actions.following)
        for count in np.diff(np.linspace(0, self._updates, SNAPSHOTS + 1).astype(np.int32)):
            self._train(tf.constant(count))
            values = self._read(tf.constant(policy_actions.first)).numpy().astype(float)
            yield self._scale * values + self._offset * self._weight

    def _restart(self, seed: int) -> None:
        fresh = self._settings.build(dataclasses.replace(self._problem, seed=seed))
        for name, weight in weights.of_modules({"critic": fresh}).items():
            self._weights[name].assign(weight)
        for slot in (self._done, *self._optimizer.state.values()):
            slot.assign(tf.zeros_like(slot))

    def _resample(self, visits: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The rows to draw from. Errors add up where the policy goes, so half of them lie there."""
        size, episodes = len(visits), self._decisions.episodes
        episode_weights = random.exponential(size=episodes.max() + 1)[
            episodes
        ]  # The Bayesian bootstrap.
        totals = np.cumsum(episode_weights * (1 / size + visits))
        return np.searchsorted(totals, totals[-1] * (np.arange(size) + 0.5) / size)

    def _loop(self, count: tf.Tensor) -> None:
        with kernels.tuned(bfloat16=False, xla_cpu=not hardware.gpus()):
            repeat(lambda _: self._update(Noise(0, self._done.read_value())), count)

    def _update(self, noise: Noise) -> None:
        batch = kernels.barrier(self._batch(noise))
        with tf.GradientTape() as tape:
            loss = self._critic.td_loss(
                batch.observations, batch.actions, batch.rewards, batch.discounts,
                batch.next_observations, batch.next_actions, noise,
            )  # fmt: skip
        gradients = self._optimizer.gradients(tape, loss)
        self._critic.update_targets(TARGET_RATE)
        self._optimizer.apply(gradients)
        self._done.assign_add(1)

    def _batch(self, noise: Noise) -> Batch:
        """Its `next_actions` are the policy's."""
        rows = tf.gather(self._rows, noise.integers("rows", [BATCH_SIZE], len(self._decisions)))
        batch = Batch(*(tf.gather(column, rows) for column in self._table))
        draws = noise.integers("draws", [BATCH_SIZE], self._decisions.draws)
        left = tf.cast(1 + noise.integers("left", [BATCH_SIZE], self._horizon or 1), tf.float32)
        return batch._replace(
            observations=self._with_time_left(batch.observations, left),
            next_observations=self._with_time_left(batch.next_observations, left - 1),
            next_actions=tf.gather(batch.next_actions, draws, batch_dims=1),
            discounts=batch.discounts * (tf.cast(left > 1, tf.float32) if self._horizon else 1.0),
        )

    def _with_time_left(self, observations: tf.Tensor, left: tf.Tensor | float) -> tf.Tensor:
        """Adds the share of the horizon's discounts that is left: Q is nearly linear in that."""
        discount = self._decisions.discount
        share = (1 - discount**left) / (1 - discount) / self._weight
        time_left = tf.zeros_like(observations[:, 0]) + (2 * share - 1 if self._horizon else 0.0)
        return tf.concat([observations, time_left[:, None]], axis=1)

    def _first_values(self, actions: tf.Tensor) -> tf.Tensor:
        seen = self._with_time_left(self._decisions.first_observations, float(self._horizon or 1))
        steps = self._critic.num_steps or 1
        values = [self._critic.values(seen, draw, steps) for draw in tf.unstack(actions, axis=1)]
        return tf.reduce_mean(values, axis=[0, 1, 3])


def _variable(values: np.ndarray) -> tf.Variable:
    return tf.Variable(values, trainable=False)
