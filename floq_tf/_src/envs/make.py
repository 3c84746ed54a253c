"""Environments as the rest of the package sees them: flat, and repeatable by seed."""

import contextlib
import json
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from typing_extensions import Self

from floq_tf._src.envs import spaces
from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.utils import extras, images, layouts, rendering, user_code
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.images import Cameras
from floq_tf._src.utils.observations import History, Observation
from floq_tf._src.utils.spec import Layout

gymnasium.register("DotReach-v0", "floq_tf._src.envs.dot_reach:DotReach", max_episode_steps=20)


class Env(gymnasium.Wrapper):
    """Flattens observations and actions, and makes `reset(seed=...)` fix the whole episode."""

    def __init__(self, env: gymnasium.Env, name: str):
        spaces.check(env.observation_space, env.action_space, name)
        super().__init__(env)
        self.layout = spaces.layout(env.observation_space)
        self.observation_space = spaces.flat_box(env.observation_space)
        self.action_space = spaces.action_box(env.action_space)
        self.action_levels = spaces.levels(env.action_space)
        self.observation_size = spaces.width(env.observation_space)
        self.action_size = spaces.width(env.action_space)
        self._offered = self.cameras = spaces.cameras(env.observation_space)
        self.history = History()  # What an agent sees of the steps so far.
        self.sparse_rewards = False  # Replaces the rewards by -1, and by 0 where the task ends.
        self._inner_actions = env.action_space
        self._random = np.random.PCG64(0)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict]:
        if seed is not None:
            self._random = np.random.PCG64(np.random.SeedSequence([seed, 2]))
        with quietly(), global_generator(self._random):
            if seed is not None:
                self.env.action_space.seed(seed)  # OGBench takes random steps within a reset.
            observation, info = self.env.reset(seed=seed, options=options)
        return self.history.step(self._flatten(observation)), info

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict]:
        inner, wanted = self._inner_actions, np.round(action) if self.action_levels else action
        taken = np.array(wanted, inner.dtype).reshape(inner.shape)
        with global_generator(self._random):
            observation, reward, terminated, truncated, info = self.env.step(
                taken[()] if self.action_levels else taken  # A Discrete space takes a number.
            )
        reward = bool(terminated) - 1.0 if self.sparse_rewards else np.asarray(reward, float).item()
        seen = self.history.step(self._flatten(observation), np.ravel(action))
        return seen, reward, bool(terminated), bool(truncated), info

    def arranged(self, layout: Layout | None) -> Self:
        """From now on it joins these of its keys, in this order, if it has them all."""
        if self.layout and layout and set(layout) <= set(self.layout):
            self.layout, self.observation_size = layout, sum(width for _, width in layout)
            self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (self.observation_size,))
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
        vector = np.zeros(0, np.float32)
        if self.observation_size:
            joined = layouts.join(observation, self.layout) if self.layout else observation
            vector = np.array(joined, np.float32).ravel()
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
        user_code.announce(name.partition(":")[0])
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
        return Env(env, name)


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
def global_generator(generator: np.random.BitGenerator) -> Iterator[None]:
    """Lends `generator` to code that draws from `np.random`, as OGBench's mazes and oracles do."""
    random: Any = np.random  # NumPy's type stubs lack these two functions.
    previous = random.get_bit_generator()
    random.set_bit_generator(generator)
    try:
        yield
    finally:
        random.set_bit_generator(previous)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without the warnings about a missing display and about float64 bounds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
