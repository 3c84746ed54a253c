"""Actions and values in the environment's units: what Python callers and exports both use."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from floq_tf._src.models.agent import inputs
from floq_tf._src.models.agent.best_of_n import BestOfN
from floq_tf._src.models.agent.encoders import Encoders
from floq_tf._src.models.agent.normalizer import Normalizer
from floq_tf._src.models.critic import CriticModule
from floq_tf._src.models.distributional import DistributionalModule
from floq_tf._src.models.flows import Steps
from floq_tf._src.models.policy import PolicyModule, each_candidate
from floq_tf._src.utils.actor import Actor
from floq_tf._src.utils.errors import InputError, RunError
from floq_tf._src.utils.graphs import traced
from floq_tf._src.utils.observations import Observation
from floq_tf._src.utils.programs import Program
from floq_tf._src.utils.settings import MAX_STEPS
from floq_tf._src.utils.spec import Spec


@dataclasses.dataclass(eq=False)
class Inference:
    spec: Spec
    normalizer: Normalizer
    encoders: Encoders
    critic: CriticModule | None
    policy: PolicyModule
    best_of_n: BestOfN
    reward_scale: float
    why_no_quantiles: str | None

    def __post_init__(self) -> None:
        self._decider = functools.cache(self._compile_decider)  # A later `fit` compiles nothing.

    def actions(
        self, observations: Observation, noise: tf.Tensor, explore: bool = False
    ) -> tf.Tensor:
        """B observations and noise [B, N, h * A] -> actions [B, *action_shape]."""
        chosen = self.choose(observations, noise, explore)
        return self.normalizer.env_actions(chosen, observations.vector)

    def choose(
        self, observations: Observation, noise: tf.Tensor, explore: bool = False
    ) -> tf.Tensor:
        """Those actions in the agent's units."""
        if self.best_of_n.num_candidates > 1:
            return self.best(observations, noise)
        own, proposal = self.policy_observations(observations), self.best_of_n.proposal
        if explore and proposal == "one_step":
            return self.policy.explore(own, noise[:, 0])
        return self.policy.propose(proposal, own, noise)[:, 0]

    def best(self, observations: Observation, noise: tf.Tensor) -> tf.Tensor:
        """The best of as many candidates as `noise` holds."""
        critic, best_of_n = self._critic(), self.best_of_n
        own, seen = self.policy_observations(observations), self.critic_observations(observations)
        steps = best_of_n.num_steps or critic.num_steps or 1
        return best_of_n.choose(critic, seen, self.candidates(own, seen, noise), steps)[0]

    def candidates(self, own: Any, seen: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """[B, N, h * A], from the policy's `own` observations and those `seen` by the critic."""
        proposed = self.policy.propose(self.best_of_n.proposal, own, noise)
        if not self.normalizer.actuators.is_restricted:
            return proposed
        return each_candidate(lambda s, a: self.normalizer.allowed(a, s), seen, proposed)

    def fixed_noise(self) -> np.ndarray:
        """[N, h * A] for deterministic acting: none for the first candidate, and else one draw."""
        noise = np.random.RandomState(0).standard_normal(self.noise_shape)  # Its stream is frozen.
        noise[0] = 0
        return noise.astype(np.float32)

    def policy_observations(self, observations: Observation) -> Any:
        return self.encoders.for_policy(self.normalizer.observations(observations))

    def critic_observations(self, observations: Observation) -> tf.Tensor:
        seen = self.encoders.encode("critic", self.normalizer.observations(observations))
        return self.policy.conditioned(seen)

    def values(self, observations: Observation, actions: tf.Tensor, num_steps: Steps) -> tf.Tensor:
        """[E, B, samples], with the reward scale undone."""
        seen = self.critic_observations(observations)
        actions = self.normalizer.actions(actions, observations.vector)
        return self._critic().values(seen, actions, num_steps) / self.reward_scale

    def member_quantiles(
        self, observations: Observation, actions: tf.Tensor, levels: tf.Tensor, num_steps: Steps
    ) -> tf.Tensor:
        """[E, B, n] at `levels` [B, n], with the reward scale undone."""
        seen = self.critic_observations(observations)
        actions = self.normalizer.actions(actions, observations.vector)
        return self.distribution().quantiles(seen, actions, levels, num_steps) / self.reward_scale

    def distribution(self) -> DistributionalModule:
        if self.why_no_quantiles:
            raise InputError(self.why_no_quantiles)
        assert isinstance(self.critic, DistributionalModule)
        return self.critic

    def actor(self, explore: bool = False, deterministic: bool = False) -> Actor:
        """The policy as environments take it: compiled for one observation, or for a batch."""
        decide, fixed = self._decider(explore), self.fixed_noise() if deterministic else None

        def call(observation: Observation, noise: np.ndarray) -> np.ndarray:
            noise = noise if fixed is None else np.broadcast_to(fixed, noise.shape)
            return decide(observation.map(tf.constant), tf.constant(noise))[0].numpy()

        # With images or candidates, a decision costs more than the call, and a batch gains nothing.
        is_light = self.best_of_n.num_candidates == 1 and not self.encoders.shapes.images
        return Actor(call, self.noise_shape, takes_batches=is_light)

    def act(self, observations: Any, seed: int | None, deterministic: bool = False) -> np.ndarray:
        if deterministic and seed is not None:
            raise InputError("Deterministic acting draws nothing, so it takes no seed.")
        observations, single = inputs.read_observations(
            observations, self.spec, self.encoders.shapes
        )
        has_actions = self.normalizer.history.first_actions
        if has_actions and not np.all(self.normalizer.has_possible_actions(observations.vector)):
            raise InputError("observations holds a previous action far beyond its bounds.")
        shape = (len(observations.vector), *self.noise_shape)
        noise = np.random.default_rng(seed).standard_normal(shape, np.float32)
        if deterministic:
            noise[:] = self.fixed_noise()
        actions = _finite(self._batch_actions(observations, noise), "An action")
        return actions[0] if single else actions

    def q(self, observations: Any, actions: ArrayLike, num_steps: int | None) -> np.ndarray:
        observations, actions, steps, single = self._read_pairs(observations, actions, num_steps)
        q = _finite(self._batch_values(observations, actions, steps), "Q").mean(axis=(0, 2))
        return q[0] if single else q

    def quantiles(
        self, observations: Any, actions: ArrayLike, levels: ArrayLike, num_steps: int | None
    ) -> np.ndarray:
        self.distribution()  # For its error, before any about the inputs.
        observations, actions, steps, single = self._read_pairs(observations, actions, num_steps)
        levels = np.atleast_1d(levels)
        is_list = levels.ndim == 1 and levels.size and levels.dtype.kind in "fi"
        if not (is_list and np.all((levels > 0) & (levels < 1))):
            raise InputError(f"levels must be a list of numbers between 0 and 1, not {levels}.")
        levels = np.tile(levels.astype(np.float32), [len(steps), 1])
        found = _finite(self._batch_quantiles(observations, actions, levels, steps), "A quantile")
        quantiles = found.mean(axis=0)
        return quantiles[0] if single else quantiles

    @property
    def noise_shape(self) -> tuple[int, int]:
        return self.best_of_n.num_candidates, self.normalizer.flat_size

    @functools.cached_property
    def _batch_actions(self) -> Callable[..., tf.Tensor]:
        signature = [self._observation_specs(), tf.TensorSpec([None, *self.noise_shape])]
        return traced(lambda s, noise: self.actions(s, noise), signature)

    @functools.cached_property
    def _batch_values(self) -> Callable[..., tf.Tensor]:
        return traced(self.values, [*self._pair_specs(), tf.TensorSpec([None], tf.int32)])

    @functools.cached_property
    def _batch_quantiles(self) -> Callable[..., tf.Tensor]:
        levels, steps = tf.TensorSpec([None, None]), tf.TensorSpec([None], tf.int32)
        return traced(self.member_quantiles, [*self._pair_specs(), levels, steps])

    def _read_pairs(self, observations: Any, actions: ArrayLike, num_steps: int | None) -> tuple:
        """Batches of the three, and whether the caller gave a single pair."""
        num_steps = (self._critic().num_steps or 1) if num_steps is None else num_steps
        if not isinstance(num_steps, numbers.Integral) or not 1 <= num_steps <= MAX_STEPS:
            raise InputError(
                f"num_steps must be an integer from 1 to {MAX_STEPS}, not {num_steps}."
            )
        observations, single = inputs.read_observations(
            observations, self.spec, self.encoders.shapes
        )
        actions, _ = inputs.read_batch(
            "actions", actions, self.normalizer.action_shape, self.spec.action_layout
        )
        if len(actions) != (count := len(observations.vector)):
            raise InputError(f"Got {count} observations but {len(actions)} actions.")
        return observations, actions, np.full(count, num_steps, np.int32), single

    def _pair_specs(self) -> tuple[Observation, tf.TensorSpec]:
        return self._observation_specs(), tf.TensorSpec([None, *self.normalizer.action_shape])

    def _compile_decider(self, explore: bool) -> Program:
        def decide(observation: Observation, noise: tf.Tensor) -> tf.Tensor:
            if not (batch := noise.shape[:-2]).rank:
                observation, noise = observation.map(lambda x: x[None]), noise[None]
            actions = self.actions(observation, noise, explore)
            return tf.reshape(actions, [*batch, -1, self.spec.action_size])

        return Program(decide)

    def _observation_specs(self) -> Observation:
        vector, images = self.encoders.shapes.map(lambda shape: [None, *shape])
        return Observation(tf.TensorSpec(vector), tuple(tf.TensorSpec(x, tf.uint8) for x in images))

    def _critic(self) -> CriticModule:
        if self.critic is None:
            raise InputError("This agent has no critic, so it has no Q.")
        return self.critic


def _finite(values: tf.Tensor, name: str) -> np.ndarray:
    if not np.isfinite(array := values.numpy()).all():
        raise RunError(
            f"{name} is not finite. Training has diverged, or an input is far too large."
        )
    return array
