"""Tries an environment before training, and compares what it gives with the data."""

import gymnasium
import numpy as np

from floq_tf._src.envs.make import Env
from floq_tf._src.utils import layouts, seeds
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.spec import Spec

_EPISODES, STEPS = 3, 4
_FAR_SMALLER = 30  # Units differ by a factor of 57 or more, as degrees and radians do.
_INSIST = (
    "If the environment is right, set Task.check_observations = False, or check_observations=False "
    "in `fit`."
)


def observe(env: Env, actions: np.ndarray, seed: int) -> list[np.ndarray]:
    """The vectors [steps, O] of a few short episodes, in which it takes some logged `actions`."""
    episodes = []
    for number in range(_EPISODES):
        seen = [env.reset(seed=seeds.derive(seed, "trial", number))[0]]
        for action in actions:
            observation, _, terminated, truncated, _ = env.step(action)
            seen.append(observation)
            if terminated or truncated:
                break
        episodes.append(np.array([x.vector[: env.observation_size] for x in seen], np.float64))
    return episodes


def compare(env: Env, episodes: list[np.ndarray], spec: Spec) -> None:
    """Refuses observations that are plainly not the data's."""
    if _normalizes(env):
        raise InputError(
            f"In {env.name}, NormalizeObservation rescales observations by statistics that keep "
            "changing, so they cannot be the data's. Remove it, and set "
            f"Agent.normalize_observations = True. {_INSIST}"
        )
    if not (spec.observation_low and spec.observation_high and spec.change_scale):
        return
    seen, low, high = np.vstack(episodes), *np.array([spec.observation_low, spec.observation_high])
    size = np.maximum(np.abs(low), np.abs(high))
    margin = np.maximum(high - low, np.maximum(size, np.median(size)) / 10) + 1e-6
    is_far = np.mean((seen < low - margin) | (seen > high + margin), axis=0) > 0.6

    moves = np.abs(np.vstack([np.diff(x, axis=0) for x in episodes])).max(axis=0)
    is_small = (moves > 0) & (_FAR_SMALLER * moves < spec.change_scale[: len(moves)])
    is_small &= _FAR_SMALLER * np.abs(seen).max(axis=0) < size
    if (wrong := is_far | (is_small & (is_small.mean() >= 0.5))).any():
        i = int(wrong.argmax())
        name = layouts.column_names("observations", spec.observation_layout, len(low))[i]
        joined = f", as it joins them: {', '.join(dict(env.layout))}" if env.layout else ""
        raise InputError(
            f"The observations of {env.name} are not the data's: {name} lies from "
            f"{seen[:, i].min():.4g} to {seen[:, i].max():.4g} there, and from {low[i]:.4g} to "
            f"{high[i]:.4g} in the data. Check their units, any wrappers, and their "
            f"order{joined}. {_INSIST}"
        )


def _normalizes(env: gymnasium.Env) -> bool:
    if isinstance(env, gymnasium.wrappers.NormalizeObservation) and env.update_running_mean:
        return True
    return isinstance(env, gymnasium.Wrapper) and _normalizes(env.env)
