"""Whether the logs hold anything like what the evaluator is asked about.

The policy is walked through the log: from a first state to a logged decision that is like its
own, on from where that led, and so forth. Each state and action on the way is compared with the
nearest logged ones of other episodes, and the logged decisions themselves set the scale.
"""

import math
from typing import NamedTuple

import numpy as np

from floq_tf._src.control.decisions import Decisions, PolicyActions

NEIGHBOURS, _WALKERS, _TURNS, _MOST_ROWS, _REFERENCE_ROWS = 32, 32, 100, 50_000, 1024
_USUAL = 0.95  # The share of logged decisions whose distance counts as near.
_SLACK = 0.05  # Always near: in half ranges of an action, or in deviations of a state.


class Coverage(NamedTuple):
    """Discounted means over the walks."""

    action_distance: float  # To the nearest action in like states, in half ranges.
    actions_outside: float  # The share of actions that are not near.
    states_outside: float  # The same for states.


class Neighbourhoods:
    def __init__(self, decisions: Decisions):
        random, self._decisions = np.random.default_rng(0), decisions
        self._rows = random.permutation(len(decisions))
        self._states = decisions.batch.observations[self._rows]
        self._norms, self._episodes = (self._states**2).sum(axis=1), decisions.episodes[self._rows]
        self._steps = decisions.horizon or math.ceil(3 * decisions.weight)
        logged = decisions.batch.observations, decisions.batch.actions, decisions.episodes
        distances = [
            self._nearest(random, *(column[rows] for column in logged))[1]
            for rows in random.choice(len(decisions), (_REFERENCE_ROWS // _WALKERS, _WALKERS))
        ]
        self._limits = np.maximum(np.quantile(np.hstack(distances), _USUAL, axis=1), _SLACK)

    def walk(self, policy_actions: PolicyActions) -> tuple[Coverage, np.ndarray]:
        """With each decision's share of the walks' neighbourhoods."""
        random, decisions = np.random.default_rng(0), self._decisions
        visits, (action_limit, state_limit) = np.zeros(len(decisions)), self._limits
        weights, measures = [], []
        for turn in range(_TURNS):
            if turn % self._steps == 0:  # Short walks are repeated.
                starts = random.integers(len(policy_actions.first), size=_WALKERS)
                states, actions = (
                    decisions.first_observations[starts],
                    policy_actions.first[starts, 0],
                )
                episodes, weight = decisions.first_episodes[starts], np.ones(_WALKERS)
            near, distances = self._nearest(random, states, actions, episodes)
            np.add.at(visits, near, weight[:, None])
            # At a bound, logged actions can lie on only one side, so they are twice as far.
            at_bounds = np.clip(1 - (1 - np.abs(actions)) / action_limit, 0, 1).mean(axis=1)
            outside = distances[0] > action_limit * 2**at_bounds, distances[1] > state_limit
            weights.append(weight)
            measures.append([distances[0], *outside])

            rows = near[:, 0]
            weight = weight * decisions.batch.discounts[rows]
            states, episodes = decisions.batch.next_observations[rows], decisions.episodes[rows]
            actions = policy_actions.following[rows, turn % decisions.draws]
        means = np.average(np.hstack(measures), axis=1, weights=np.hstack(weights))
        return Coverage(*means.tolist()), visits / visits.sum()

    def _nearest(
        self,
        random: np.random.Generator,
        states: np.ndarray,
        actions: np.ndarray,
        episodes: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The decisions in the nearest states, from the closest action on, and two distances.

        Those are [2, queries]: to that action, and to the nearest state.
        """
        # Among other rows each time, or a policy that stays put would be judged by a single draw.
        size = min(len(self._rows) // 2 + 1, _MOST_ROWS)
        some = slice(top := random.integers(len(self._rows) - size + 1), top + size)
        squares = self._norms[some] - 2 * states @ self._states[some].T
        squares[episodes[:, None] == self._episodes[some]] = np.finfo(np.float32).max
        count = min(NEIGHBOURS, size)
        near = self._rows[some][np.argpartition(squares, count - 1, axis=1)[:, :count]]
        to_actions = _distances(self._decisions.batch.actions[near], actions)
        to_states = _distances(self._decisions.batch.observations[near], states)
        near = np.take_along_axis(near, to_actions.argsort(axis=1), axis=1)
        return near, np.stack([to_actions.min(axis=1), to_states.min(axis=1)])


def _distances(near: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """[Q, N, D] and [Q, D] -> root mean squares [Q, N]."""
    return np.sqrt(np.square(near - asked[:, None]).mean(axis=-1))
