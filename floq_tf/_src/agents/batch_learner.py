"""Updates on the caller's own batches: what `Agent.update` does."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from floq_tf._src.agents import features, inputs, metrics, train_step
from floq_tf._src.agents.model import Model
from floq_tf._src.base import hardware
from floq_tf._src.base.errors import InputError, RunError
from floq_tf._src.base.graphs import traced
from floq_tf._src.base.noise import Noise
from floq_tf._src.base.observations import Observation
from floq_tf._src.base.spec import Transition
from floq_tf._src.data.replay import Sample
from floq_tf._src.learning.parts import Metrics
from floq_tf._src.networks import kernels

_KEYS = "observations", "actions", "rewards", "terminals", "next_observations"
log = logging.getLogger(__name__)


class BatchLearner:
    """It compiles once for each batch size."""

    def __init__(self, model: Model):
        agent = model.settings
        if agent.pretraining and not model.step:
            raise InputError(
                "With Agent.pretraining the policy learns before the critic, which only `fit` "
                "does. Call that first, or set pretraining=None to update both parts."
            )
        hindsight = {"focus": agent.focus, "return_floor": agent.return_floor}
        for name, is_set in (hindsight | {"floor_steps": len(agent.horizons()) > 1}).items():
            if is_set:
                log.warning("Agent.%s needs whole episodes, so `update` goes without it.", name)
        self._model, (self._bfloat16, self._tf32) = model, agent.rounding()
        self._step, self._is_checked = traced(self._update, xla=True), False
        self._has_warned = False

    def update(self, batch: Mapping[str, Any]) -> dict[str, float]:
        model, read = self._model, _read(self._model, batch)
        self._check_rewards(read[0].window.rewards)
        if not self._is_checked:  # XLA would skip these checks.
            with features.explaining_checks():
                traced(self._measure)(*read)
            self._is_checked = True
        with hardware.tf32(self._tf32):
            logged = {name: float(value) for name, value in self._step(*read).items()}
        model.step += 1
        for name, value in logged.items():
            if name.endswith("loss") and not math.isfinite(value):
                raise RunError(f"{name} is not finite at step {model.step}: training has diverged.")
        had_turn = int(model.updates) % model.settings.policy.update_interval == 0
        return {name: x for name, x in logged.items() if had_turn or name.startswith("critic/")}

    def _check_rewards(self, rewards: np.ndarray) -> None:
        agent, problem = self._model.settings, self._model.problem
        scaled = agent.reward_scale * rewards[:, : -agent.chunk_length] + agent.reward_shift
        margin = 0.01 * (problem.reward_max - problem.reward_min)
        fits = (
            problem.reward_min - margin
            <= scaled.min()
            <= scaled.max()
            <= problem.reward_max + margin
        )
        if self._model.critic and not (fits or self._has_warned):
            self._has_warned = True
            log.warning(
                "This batch has rewards outside the range that the agent was built for, so Q may "
                "leave the range of its critic. Set Agent.reward_min and Agent.reward_max."
            )

    def _measure(self, sample: Sample, observations: tuple[Observation, Observation]) -> Metrics:
        model, noise = self._model, Noise(0, 0)
        return metrics.measure(model, model.batch(sample, observations, noise), noise)

    def _update(self, sample: Sample, observations: tuple[Observation, Observation]) -> Metrics:
        model = self._model
        noise = Noise(model.settings.seed, model.updates.read_value())
        with kernels.tuned(bfloat16=self._bfloat16, xla_cpu=not hardware.gpus()):
            return train_step.update(model, model.batch(sample, observations, noise), noise)


def _read(model: Model, batch: Mapping[str, Any]) -> tuple[Sample, tuple[Observation, ...]]:
    """In the form in which replay gives a sample: as windows of n steps and one more chunk."""
    if not isinstance(batch, Mapping) or set(batch) - {"next_actions"} != set(_KEYS):
        found = list(batch) if isinstance(batch, Mapping) else type(batch).__name__
        raise InputError(
            f"A batch is a dict of {', '.join(_KEYS)}, and perhaps next_actions. Got {found}."
        )
    spec, length = model.spec, model.settings.chunk_length
    steps = model.settings.horizons()[0]
    now, then = (
        inputs.read_observations(batch[key], spec, model.encoders.shapes)[0]
        for key in ("observations", "next_observations")
    )
    actions, next_actions = (
        inputs.read_batch(key, batch[key], model.normalizer.action_shape, spec.action_layout)[0]
        for key in ("actions", "next_actions" if "next_actions" in batch else "actions")
    )
    rewards, terminals = (
        inputs.read_batch(key, batch[key], (steps,), None)[0] for key in ("rewards", "terminals")
    )
    sizes = {len(x) for x in (now.vector, then.vector, actions, next_actions, rewards, terminals)}
    if len(sizes) > 1 or not min(sizes):
        raise InputError(
            f"The batch's arrays must have one length above 0, and have {sorted(sizes)}."
        )
    if not np.isin(terminals, (0, 1)).all():
        raise InputError("terminals must be 0 or 1.")

    chunks = [x.reshape(len(x), length, -1) for x in (actions, next_actions)]
    unused = np.zeros((len(actions), steps - length, spec.action_size), np.float32)
    rewards, masks = (np.pad(x, [(0, 0), (0, length)]) for x in (rewards, 1 - terminals))
    ended = np.pad(np.cumsum(terminals, axis=1) > 0, [(0, 0), (1, 0)])  # Before each step.
    valid = ~np.pad(ended, [(0, 0), (0, length - 1)], "edge")
    valid[:, steps:] &= "next_actions" in batch
    window = Transition((), np.hstack([chunks[0], unused, chunks[1]]), rewards, masks, (), ())
    return Sample(window, valid, ()), (now, then)
