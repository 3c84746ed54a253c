"""A log as decisions: each logged action or chunk, what came of it, and what a policy would do."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from floq_tf._src.control.logs import Logs
from floq_tf._src.models.agent import batches
from floq_tf._src.models.agent.normalizer import Normalizer
from floq_tf._src.models.model import Model
from floq_tf._src.models.parts import Batch
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.observations import Observation

MOST_ROWS = 500_000  # Of a larger log, a random sample is used.
_DRAWS = 4  # Of the policy's action in each state, fewer where that would make over MOST_ROWS.
_CANDIDATES_AT_ONCE = 2048
_NEGLIGIBLE = 1e-3  # A horizon that leaves out less of the discounts' sum is as good as none.


class PolicyActions(NamedTuple):
    """Draws of a policy's actions, scaled as the logged ones: [rows, draws, A]."""

    first: np.ndarray  # In each episode's first state.
    following: np.ndarray  # In each decision's next state.


class Decisions:
    """Observations are standardised, actions lie in [-1, 1], and rewards are the log's."""

    def __init__(self, logs: Logs, model: Model):
        data, behavior, history = logs.data, logs.behavior, model.stacking
        length, discount = model.settings.chunk_length, model.settings.discount
        # These three count decisions, which are steps or chunks.
        self.discount, self.horizon = discount**length, (behavior.horizon or 0) // length or None
        if self.horizon and self.discount**self.horizon < _NEGLIGIBLE:
            self.horizon = None
        beyond = self.discount ** (self.horizon or math.inf)
        self.weight = (1 - beyond) / (1 - self.discount)  # The discounts' sum.

        self._normalizer = Normalizer(model.spec, length, True, history, model.actuators)
        last_rows = np.flatnonzero(data.ends)
        starts = np.sort(np.random.default_rng(0).permutation(len(data.ends))[:MOST_ROWS])
        episodes = np.searchsorted(last_rows, starts)
        wanted = starts[:, None] + np.arange(2 * length)
        rows = np.minimum(wanted, last_rows[episodes, None])
        # A chunk cut short by a time limit has no true outcome. One that ends the task has.
        whole = (rows == wanted)[:, length - 1] | (data.masks[rows[:, :length]] == 0).any(axis=1)
        rows, valid = rows[whole], (rows == wanted)[whole]
        self.episodes, self.first_episodes = (
            logs.segments[x] for x in (rows[:, 0], behavior.first_rows)
        )

        before, after = logs.histories.before, logs.histories.after
        seen = [
            logs.seen(model, histories)
            for histories in (
                before(rows[:, 0], history.vector),
                after(rows[:, length - 1], history.vector),
                before(behavior.first_rows, history.vector),
            )
        ]
        logged = {
            "observations": Observation(seen[0]),
            "actions": data.actions[rows[:, :length]],
            "rewards": data.rewards[rows[:, :length]],
            "terminals": 1 - data.masks[rows[:, :length]],
            "next_observations": Observation(seen[1]),
            "next_actions": data.actions[rows[:, length:]],
            "valid": tf.constant(valid),
        }
        batch = batches.make_batch(logged, self._normalizer, discount, Noise(0, 0))
        batch = batch._replace(
            observations=batch.observations.vector, next_observations=batch.next_observations.vector
        )
        self.batch = Batch(*map(np.asarray, batch))
        self._states = seen[2], seen[1]
        self.first_observations = np.asarray(self._normalizer.vectors(self._states[0]))
        self.draws = int(np.clip(MOST_ROWS // len(rows), 1, _DRAWS))

    def __len__(self) -> int:
        return len(self.episodes)

    def policy_actions(self, model: Model, deterministic: bool) -> PolicyActions:
        """Of the policy as it is served."""
        size = max(_CANDIDATES_AT_ONCE // model.settings.best_of_n.num_candidates, 1)

        def draw(states: np.ndarray, draws: int) -> np.ndarray:
            states = np.repeat(states, draws, axis=0)
            pieces = (states[top : top + size] for top in range(0, len(states), size))
            actions = [
                model.inference.act(piece, None if deterministic else seed, deterministic)
                for seed, piece in enumerate(pieces)
            ]
            scaled = self._normalizer.actions(np.concatenate(actions), states)
            return np.reshape(scaled, (-1, draws, self._normalizer.flat_size))

        return PolicyActions(draw(self._states[0], _DRAWS), draw(self._states[1], self.draws))
