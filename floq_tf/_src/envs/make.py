"""Environments as the rest of the package sees them: flat, and repeatable by seed."""

import atexit
import contextlib
import json
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from typing_extensions import Self

from floq_tf._src.envs import spaces
from floq_tf._src.envs.generators import Generators
from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.utils import extras, images, layouts, rendering, user_code
from floq_tf._src.utils.errors import InputError, RunError
from floq_tf._src.utils.images import Cameras
from floq_tf._src.utils.observations import History, Observation
from floq_tf._src.utils.spec import Layout

gymnasium.register("DotReach-v0", "floq_tf._src.envs.dot_reach:DotReach", max_episode_steps=20)


class Env(gymnasium.Wrapper):
    """Flattens observations and actions, and makes `reset(seed=...)` fix the whole episode."""

    def __init__(self, env: gymnasium.Env, name: str):
        if not isinstance(env, gymnasium.Env):
            kind = (
                "a vector environment" if isinstance(env, gymnasium.vector.VectorEnv) else repr(env)
            )
            raise InputError(f"{name} must be a single gymnasium.Env, and is {kind}.")
        spaces.check(env.observation_space, env.action_space, name)
        super().__init__(env)
        self.name, self._inner_spaces = name, (env.observation_space, env.action_space)
        self.layout, self.action_layout = map(spaces.layout, self._inner_spaces)
        self.observation_size = spaces.width(env.observation_space)
        self.action_space = spaces.action_box(env.action_space)
        self.action_levels = spaces.levels(env.action_space)
        self.is_whole = spaces.is_whole(env.action_space)
        self.action_size = len(self.is_whole)
        self._offered = self.cameras = spaces.cameras(env.observation_space)
        self.history = History()  # What an agent sees of the steps so far.
        self.sparse_rewards = False  # Replaces the rewards by -1, and by 0 where the task ends.
        self._generators = Generators(0)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict]:
        if seed is not None:
            self._generators = Generators(seed)
            for space in self._inner_spaces:  # OGBench takes random steps within a reset.
                space.seed(seed)
        with quietly(), self._generators.lent():
            result = self.env.reset(seed=seed, options=options)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise InputError(f"In {self.name}, `reset` must return (observation, info).")
        return self.history.step(self._flatten(result[0])), result[1]

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict]:
        with self._generators.lent():
            result = self.env.step(spaces.action(self._inner_spaces[1], action))
        if len(result) != 5:
            raise InputError(
                f"In {self.name}, `step` returns {len(result)} values. Gymnasium's are five: "
                "observation, reward, terminated, truncated and info."
            )
        observation, reward, terminated, truncated, info = result
        reward = bool(terminated) - 1.0 if self.sparse_rewards else np.asarray(reward, float)
        if np.size(reward) != 1 or not np.isfinite(reward):
            raise RunError(f"In {self.name}, a reward is {result[1]!r}, and not a finite number.")
        seen = self.history.step(self._flatten(observation), np.ravel(action))
        return seen, np.asarray(reward).item(), bool(terminated), bool(truncated), info

    def nearest(self, actions: np.ndarray) -> np.ndarray:
        """With those rounded that are integers."""
        return np.where(self.is_whole, np.round(actions), actions)

    def arranged(self, layout: Layout | None) -> Self:
        """From now on it joins these of its keys, in this order, if it has them all."""
        if self.layout and layout and set(layout) <= set(self.layout):
            self.layout, self.observation_size = layout, sum(width for _, width in layout)
        return self

    def seen_as(self, layout: Layout | None, cameras: Cameras | None, history: History) -> Self:
        """`arranged`, and from now on it gives these of its images."""
        keys = images.matched(cameras or [], self._offered)
        if keys is None or not (keys or self.observation_size):
            raise InputError(
                f"The environment has {images.described(self._offered)}, but the data and the "
                f"agent have {images.described(cameras)}."
            )
        self.cameras, self.history = [(key, dict(self._offered)[key]) for key in keys], history
        if keys and not layout:
            self.layout, self.observation_size = None, 0
        return self.arranged(layout)

    def check_fit(self, observation_size: int, action_size: int, layout: Layout | None) -> None:
        self.arranged(layout)
        has = self.observation_size, self.action_size, self.layout
        takes = observation_size, action_size, layout
        if has[:2] != takes[:2] or not layouts.agree(self.layout, layout):
            raise InputError(
                "The environment does not fit the agent. Its observation width, action width and "
                f"dict keys are {has}, and the agent's are {takes}."
            )

    def _flatten(self, observation: Any) -> Observation:
        observation = spaces.arrays(self._inner_spaces[0], observation)
        vector = np.zeros(0, np.float32)
        if self.observation_size:
            joined = layouts.join(observation, self.layout) if self.layout else observation
            vector = np.array(joined, np.float32).ravel()
        if len(vector) != self.observation_size:
            raise InputError(
                f"In {self.name}, an observation has {len(vector)} numbers, but its "
                f"observation_space has {self.observation_size}."
            )
        if not np.isfinite(vector).all():
            raise RunError(f"In {self.name}, an observation is not finite: {vector}.")
        has_keys = self.cameras and self.cameras[0][0]
        found = layouts.leaves(observation) if has_keys else {"": observation}
        frames = tuple(
            images.cleaned(np.array(found[key])[None], f"The observation {key}".strip())[0]
            for key, _ in self.cameras
        )
        return Observation(vector, frames)


def make_env(name: str, **options: Any) -> Env:
    """From an OGBench id, a Gymnasium id, or `module:Id`. Arguments may follow, as in `name_of`."""
    name, _, arguments = name.partition(" ")
    ogbench_id = OGBenchId.parse(name)
    rendering.prepare(name)
    if ":" in name:
        user_code.check(name.partition(":")[0])
    with quietly():
        if ogbench_id:
            extras.ogbench()
        try:
            gymnasium_id = ogbench_id.gymnasium_id if ogbench_id else name
            options = json.loads(arguments or "{}") | options
            env = gymnasium.make(gymnasium_id, disable_env_checker=True, **options)
        except Exception as error:  # A constructor can raise anything.
            raise InputError(
                f"Could not make the environment {name!r}: {error}\nTask.env_name takes an OGBench "
                "id such as 'scene-play-singletask-task1-v0', a Gymnasium id, or 'module:Id'."
                + f"\n{rendering.ADVICE}"
                * name.startswith("visual-")
            ) from None
        wrapped = Env(env, name)
    if ogbench_id and name.startswith("visual-"):  # EGL has begun by now, so it ends after this.
        atexit.register(_close_renderer, weakref.ref(env.unwrapped))
    return wrapped


def _close_renderer(reference: weakref.ref) -> None:
    """OGBench's `close` leaves it open, and it cannot be freed once EGL has shut down."""
    for name in "_renderer", "custom_renderer":  # Of the arms, and of the mazes.
        if renderer := getattr(reference(), name, None):
            renderer.close()


def name_of(spec: gymnasium.envs.registration.EnvSpec) -> str:
    """Its id and, as JSON, what it sets otherwise than the registered one."""
    usual = gymnasium.registry.get(spec.id)
    module = str(spec.entry_point).partition(":")[0]
    ours, theirs = (
        {**x.kwargs, "max_episode_steps": x.max_episode_steps, "render_mode": None} if x else {}
        for x in (spec, usual)
    )
    own = {key: value for key, value in ours.items() if repr(value) != repr(theirs.get(key))}
    name = spec.id if module.startswith("gymnasium.") else f"{module}:{spec.id}"
    return f"{name} {json.dumps(own)}" if own else name


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without the warnings about a missing display and about float64 bounds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
