"""Collects online data one step at a time, and can pick an episode up where it stopped."""

import logging

import numpy as np

from floq_tf._src.data.replay.experience import Experience
from floq_tf._src.envs.episodes import success_of
from floq_tf._src.envs.make import Env
from floq_tf._src.training.checkpoints import State
from floq_tf._src.utils import hardware, seeds
from floq_tf._src.utils.actor import Actor
from floq_tf._src.utils.observations import Observation
from floq_tf._src.utils.spec import Transition

log = logging.getLogger(__name__)


class Collector:
    """If the environment fails, it is left as it was before that step, and can be saved."""

    _taken: list[np.ndarray]  # This episode's actions so far.
    _observations: list[Observation]  # The newest ones, as many as the agent sees.
    _plan: list[np.ndarray]  # The rest of the current chunk.
    _return: float

    def __init__(self, env: Env, actor: Actor, replay: Experience, seed: int, episode: int = 0):
        self._env, self._actor, self._replay, self._seed = env, actor, replay, seed
        self._finished: list[list[float]] = []  # (last step, return, length, success or NaN)
        self._first_resumed_step: int | None = None
        self._begin(episode)
        hardware.keep_freed_memory()  # Online, every update is a call of its own.

    def step(self, step: int) -> None:
        try:
            self._step(step)
        except Exception as error:
            if step != self._first_resumed_step:
                raise
            self._abandon(f"failed again ({error!r})")  # Or every resume would end right here.
            self._step(step)

    def _step(self, step: int) -> None:
        if not self._taken:
            self._reset()
        if not self._plan:
            seen = self._env.history.stack(self._observations)
            self._plan = list(self._actor(seen, self._episode_seed, len(self._taken)))
        before = self._observations[-1]
        transition, info = self._take(self._plan[0])
        del self._plan[0]
        self._replay.add(transition, (before.images, self._observations[-1].images))
        if transition.ends:
            success = success_of(info)
            outcome = np.nan if success is None else success
            self._finished.append([step, self._return, len(self._taken), outcome])
            self._begin(self.episode + 1)

    def metrics(self, after_step: int) -> dict[str, float]:
        """Of the episodes that ended since `after_step`."""
        metrics = {"online/episodes": float(len(self._finished))}
        if recent := [episode[1:] for episode in self._finished if episode[0] > after_step]:
            means = zip(("return", "length", "success"), np.mean(recent, axis=0), strict=True)
            metrics |= {f"online/{name}": float(mean) for name, mean in means if not np.isnan(mean)}
        return metrics

    def state(self) -> State:
        size = self._env.action_size
        return {
            "online/episode": np.array(self.episode),
            "online/observation": self._flat_observation(),
            "online/taken": np.array(self._taken, np.float32).reshape(-1, size),
            "online/plan": np.array(self._plan, np.float32).reshape(-1, size),
            "online/finished": np.array(self._finished).reshape(-1, 4),
        }

    def restore(self, state: State) -> None:
        self._finished = state["online/finished"].tolist()
        self._first_resumed_step = int(state["step"]) + 1
        self._begin(int(state["online/episode"]))
        if len(state["online/taken"]):
            self._reset()
            ended = any(self._take(action)[0].ends for action in state["online/taken"])
            self._plan = list(state["online/plan"])
            if ended or not np.array_equal(self._flat_observation(), state["online/observation"]):
                self._abandon("did not repeat")

    def _abandon(self, reason: str) -> None:
        log.warning("The episode in progress %s, so it ends here.", reason)
        self._replay.end_episode()
        self._begin(self.episode + 1)

    def _begin(self, episode: int) -> None:
        self.episode, self._episode_seed = episode, seeds.derive(self._seed, "online", episode)
        blank = Observation(np.zeros(self._env.observation_size, np.float32))
        self._observations = [self._env.history.step(blank)]
        self._taken, self._plan, self._return = [], [], 0.0

    def _reset(self) -> None:
        self._observations = [self._env.reset(seed=self._episode_seed)[0]]

    def _take(self, action: np.ndarray) -> tuple[Transition, dict]:
        action = self._env.nearest(action)
        after, reward, terminated, truncated, info = self._env.step(action)
        ends = terminated or truncated
        now = self._observations[-1].vector
        transition = Transition(now, action, reward, not terminated, after.vector, ends)
        self._observations = [*self._observations, after][-self._env.history.length :]
        self._return += reward
        self._taken.append(action)
        return transition, info

    def _flat_observation(self) -> np.ndarray:
        return np.concatenate(self._observations[-1].map(np.ravel).parts)
