"""What would have happened in a logged segment, had a policy acted in place of the log."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from floq_tf._src.control.dynamics import Dynamics
from floq_tf._src.control.logs import Logs
from floq_tf._src.models.model import Model
from floq_tf._src.utils import seeds

Policy = Callable[[np.ndarray, int], np.ndarray]
"""From states [B, length, O + A] and the step's number to a chunk of actions [B, h, A]."""
_CANDIDATES_AT_ONCE = 8192


class Rollouts(NamedTuple):
    """Each is [steps, E, B, ...], for E members and B starts."""

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_observations: np.ndarray
    end_chances: np.ndarray  # That this step ends the task.
    disagreement: np.ndarray  # Of the members, as a share of a usual step's change.

    @property
    def survival(self) -> np.ndarray:
        """The chance that the task has not ended before each step."""
        chances = np.concatenate([np.zeros_like(self.end_chances[:1]), self.end_chances[:-1]])
        return np.cumprod(1 - chances, axis=0)


def play(
    dynamics: Dynamics,
    policy: Policy,
    starts: np.ndarray,
    steps: int,
    states: np.ndarray | None = None,
) -> Rollouts:
    """Each step gets what the model could not explain of the logged step at that time.

    That holds the noise, the disturbances and all changes of the replayed columns. So the logged
    actions give the log back, and a policy meets just what the log met. Past the end of a logged
    episode, the following rows lend theirs. By default the first `states` are the logged ones.
    """
    data, size = dynamics.logs.data, dynamics.logs.data.observations.shape[1]
    states = dynamics.logged(starts)[0] if states is None else states
    plan: list[np.ndarray] = []
    taken = []
    is_own = np.ones(len(starts), bool)
    for step in range(steps):
        if not plan:
            chunks = policy(states.reshape(-1, *states.shape[2:]), step)
            plan = list(chunks.swapaxes(0, 1).reshape(-1, *states.shape[:2], chunks.shape[-1]))
        actions, rows = plan.pop(0), (starts + step) % len(data.ends)
        logged = dynamics.logged(rows)
        changes = dynamics.replay(states, actions, logged)
        rewards, end_chances = dynamics.outcomes(states, actions, changes)
        # A reward that came with the task's end has no part in a rollout that goes on.
        rewards += (data.rewards[rows] - dynamics.outcomes(*logged)[0]) * is_own * data.masks[rows]
        is_own &= data.ends[rows] == 0

        following = dynamics.advanced(states, actions, changes)
        now, then = states[..., -1, :size], following[..., -1, :size]
        spread = _disagreement(dynamics, states, actions, logged)
        taken.append((now, actions, rewards, then, end_chances, spread))
        states = following
    return Rollouts(*map(np.array, zip(*taken, strict=True)))


def as_served(model: Model, logs: Logs, deterministic: bool, seed: int) -> Policy:
    size = max(_CANDIDATES_AT_ONCE // model.settings.best_of_n.num_candidates, 1)

    def policy(states: np.ndarray, step: int) -> np.ndarray:
        seen, pieces = logs.seen(model, states), []
        for top in range(0, len(seen), size):
            own_seed = None if deterministic else seeds.derive(seed, f"rollout {step}", top)
            pieces.append(model.inference.act(seen[top : top + size], own_seed, deterministic))
        return np.concatenate(pieces).reshape(len(seen), -1, model.spec.action_size)

    return policy


def _disagreement(
    dynamics: Dynamics, states: np.ndarray, actions: np.ndarray, logged: tuple
) -> np.ndarray:
    """[E, B]. It is measured along the first member's rollouts, which stand for all."""
    same = (np.broadcast_to(x[0], x.shape) for x in (states, actions))
    changes = dynamics.changes(*same)
    if dynamics.is_linear:  # Its members' constants differ, and cancel in a rollout.
        changes -= dynamics.changes(*logged[:2])
    variances = (changes / dynamics.change_scale).var(axis=0, ddof=1)
    spread = np.sqrt(variances.sum(axis=-1) / max(np.count_nonzero(~dynamics.replayed), 1))
    return np.broadcast_to(spread, actions.shape[:2])
