"""Episodes in a learned model, as data to train on beside the log.

A controller's log holds one action for each state, so it hardly shows a critic what others would
do. These episodes do, as far as the model is right.
"""

import numpy as np

from floq_tf._src.control import rollouts
from floq_tf._src.control.dynamics import MEMBERS, Dynamics
from floq_tf._src.control.prices import Prices
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.models.model import Model
from floq_tf._src.utils.spec import Transition

ROWS, STEPS = 150_000, 50  # In all, and in one episode.
_NOISE = 0.05, 1.0  # An episode's noise lies between these, where an action spans -1 to 1.


def added(
    data: Dataset, dynamics: Dynamics, model: Model, seed: int, prices: Prices | None = None
) -> Dataset:
    """A copy of `data` that also holds episodes of the agent in the model."""
    pairs = zip(data.transitions(), episodes(dynamics, model, seed), strict=True)
    both = Transition(*map(np.concatenate, pairs))
    found = data.with_transitions(prices.charged(both) if prices else both)
    found.is_simulated = True
    return found


def episodes(dynamics: Dynamics, model: Model, seed: int) -> Transition:
    """Of the agent with exploration noise, from logged observations."""
    random = np.random.default_rng(seed)
    data, size = dynamics.logs.data, model.spec.observation_size
    last_rows, rows = np.flatnonzero(data.ends), np.arange(len(data.ends))
    room = last_rows[np.searchsorted(last_rows, rows)] - rows + 1
    # Each needs the disturbances of as many logged steps, unless the task ended before.
    room = np.where(data.masks[rows + room - 1] == 0, STEPS, room)
    steps = int(min(STEPS, np.median(room)))
    starts = random.choice(rows[room >= steps], ROWS // (steps * MEMBERS))

    # Training takes an episode to begin at rest, as `Histories` says. So these do begin at rest.
    is_limited = np.isfinite(model.actuators.max_change)
    first = np.where(is_limited, data.actions[starts], np.array(model.spec.median_actions))
    rest = np.hstack([data.observations[starts], first], dtype=np.float32)[:, None]
    states = np.broadcast_to(rest, (MEMBERS, len(starts), dynamics.length, rest.shape[-1]))
    least, most = np.log(_NOISE)
    scales = np.exp(random.uniform(least, most, (MEMBERS * len(starts), 1, 1)))
    served = rollouts.as_served(model, dynamics.logs, deterministic=False, seed=seed)

    def explore(states: np.ndarray, step: int) -> np.ndarray:
        previous = states[:, -1, size:]
        chosen = np.asarray(model.actuators.to_agent(served(states, step), previous))
        noisy = np.clip(chosen + scales * random.normal(size=chosen.shape), -1, 1)
        actions = model.actuators.to_environment(noisy.astype(np.float32), previous)
        return np.where(is_limited & (step == 0), previous[:, None], actions)

    played = rollouts.play(dynamics, explore, starts, steps, states)
    ended = random.random(played.rewards.shape) < played.end_chances
    is_kept: np.ndarray = np.moveaxis(np.cumsum(ended, axis=0) - ended == 0, 0, 2)
    ends = ended | (np.arange(steps) == steps - 1)[:, None, None]
    rewards = np.clip(played.rewards, model.spec.reward_min, model.spec.reward_max)
    columns = played.observations, played.actions, rewards, ~ended, played.next_observations, ends
    return Transition(*(np.moveaxis(x, 0, 2)[is_kept].astype(np.float32) for x in columns))
