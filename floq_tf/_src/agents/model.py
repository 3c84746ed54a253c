"""A critic, a policy and an optimizer make one update: an agent's settings, built. No I/O."""

import contextlib
import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

import keras
import tensorflow as tf

from floq_tf._src.agents import n_step, weights
from floq_tf._src.agents.encoders import Encoders, shifted
from floq_tf._src.agents.inference import Inference
from floq_tf._src.agents.normalizer import Normalizer
from floq_tf._src.agents.optimizer import Optimizer
from floq_tf._src.agents.settings import AgentSettings
from floq_tf._src.base import hardware
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.noise import Noise
from floq_tf._src.base.spec import Spec
from floq_tf._src.data.replay import MixedReplay, Sample
from floq_tf._src.data.returns import Returns
from floq_tf._src.learning import update
from floq_tf._src.learning.critic import CriticModule, InSample, NextActions
from floq_tf._src.learning.in_sample import ValueModule
from floq_tf._src.learning.parts import Batch, Metrics, Module, Problem

log = logging.getLogger(__name__)


class Model:
    def __init__(self, settings: AgentSettings, spec: Spec):
        hardware.gpus()  # Memory growth must be on before the first variable is made.
        self.settings = agent = settings.copy()
        self.spec = spec
        self.step = 0  # Offline updates plus online environment steps so far.
        self.normalizer = Normalizer(spec, agent.chunk_length, agent.normalize_observations)
        self.encoders = Encoders(agent, spec)
        sizes = self.encoders.size, self.normalizer.flat_size, agent.chunk_length
        rewards = _reward_range(agent, spec)
        self.problem = Problem(
            *sizes, *rewards, agent.discount, agent.seed, agent.critic, not agent.policy.is_cloned
        )
        seen = self.problem.observation_size + agent.policy.condition_size
        for_critic = dataclasses.replace(self.problem, observation_size=seen)
        self.critic = agent.critic.build(for_critic) if agent.critic else None
        self.policy = agent.policy.build(self.problem)
        self.modules: dict[str, Module] = {"critic": self.critic} if self.critic else {}
        self.modules["policy"] = self.policy
        self.value: ValueModule | None = None
        if self.critic and agent.backup == "in_sample":
            self.value = ValueModule(self.critic, agent.expectile)

        self._weights = weights.of_modules(self.modules | {"value": self.value})
        self._trained = {k: weights.trained(self._weights, m) for k, m in self.modules.items()}
        if self.value:  # It learns with the critic.
            self._trained["critic"] |= weights.trained(self._weights, self.value)
        for role, trained in self._trained.items():
            self._weights |= weights.of_modules({"encoder": self.encoders.layers(role)})
            own = weights.of_modules({"encoder": self.encoders.layers(role, trained=True)})
            trained |= {name: weight for name, weight in own.items() if weight.trainable}
        self._targets = [pair for module in self.modules.values() for pair in module.targets()]
        self._targets += self.encoders.targets()
        for target, online in self._targets:
            target.set_weights(online.get_weights())
        if agent.pretraining:
            del self._trained["policy"]
        self.optimizer = Optimizer(
            {name: w for own in self._trained.values() for name, w in own.items()},
            agent.learning_rate, agent.decay_steps, agent.muon_rate,
            weights.hidden_kernels([self.modules, self.value]), agent.muon_interval,
            agent.muon_weight_decay,
        )  # fmt: skip
        self.inference = Inference(
            spec,
            self.normalizer,
            self.encoders,
            self.critic,
            self.policy,
            agent.best_of_n,
            agent.reward_scale,
        )

    def variables(self) -> dict[str, keras.Variable]:
        """Everything that an update changes, by the names that checkpoints store."""
        return self._weights | self.optimizer.state

    def policy_variables(self) -> dict[str, keras.Variable]:
        """The weights of the policy and of its encoders."""
        return weights.of_modules(
            {"policy": self.policy, "encoder": self.encoders.layers("policy")}
        )

    def restore(self, values: Mapping[str, Any], step: int) -> None:
        for name, variable in self.variables().items():
            if name not in values or tuple(values[name].shape) != tuple(variable.shape):
                raise InputError(f"The saved weights do not fit the settings: see {name}.")
            variable.assign(values[name])
        self.step = step

    def returns(self) -> Returns | None:
        """How replay should add rewards up, if this agent uses the data's returns."""
        agent, worst = self.settings, self.problem.reward_min
        if not (agent.focus or agent.return_floor):
            return None
        return Returns(agent.discount, agent.reward_scale, agent.reward_shift, worst)

    def sample(self, source: MixedReplay, noise: Noise) -> Sample:
        agent = self.settings
        return source.sample(
            noise,
            agent.batch_size,
            agent.chunk_length,
            agent.td_steps,
            agent.focus,
            agent.frame_stack,
        )

    def batch(self, sample: Sample, seen: tuple[Any, Any], noise: Noise) -> Batch:
        """`seen` is what `Experience.observe` gives. Images are not encoded yet."""
        agent, (window, valid, _, floors) = self.settings, sample
        window = window._replace(rewards=agent.reward_scale * window.rewards + agent.reward_shift)
        batch = n_step.make_batch(window, valid, seen, self.normalizer, agent.discount, noise)
        if agent.image_shift:
            batch = shifted(batch, agent.image_shift, noise)
        return batch if floors is None or not agent.return_floor else batch._replace(floors=floors)

    def seen_by(self, role: str, views: dict[str, Batch], noise: Noise | None = None) -> Batch:
        """`views` is what `Eyes.look` gives."""
        batch = views[role]
        if role == "policy":
            return batch
        return batch._replace(
            observations=self.policy.conditioned(batch.observations, noise),
            next_observations=self.policy.conditioned(batch.next_observations, noise),
        )

    def gradients(self, batch: Batch, noise: Noise) -> tuple[dict[str, tf.Tensor], Metrics]:
        """Each part's loss, differentiated with respect to that part's weights alone."""
        gradients: dict[str, tf.Tensor] = {}
        metrics: Metrics = {}
        # One persistent tape would make every loop keep all its steps.
        tapes = {role: tf.GradientTape() for role in self._trained}
        with contextlib.ExitStack() as recording:
            for tape in tapes.values():
                recording.enter_context(tape)
            views = self.encoders.encode(batch)
        for role, trained in self._trained.items():
            with tapes[role] as tape:
                loss, own = self._loss(role, views, noise)
            gradients |= tape.gradient(loss, {name: w.value for name, w in trained.items()})
            metrics |= own
        if unreached := [name for name, gradient in gradients.items() if gradient is None]:
            raise InputError(
                f"No loss reaches the weight {unreached[0]}. If its network is a target, list it "
                "in `targets`. If it is meant to stay as it is, set its `trainable` to False."
            )
        return gradients, metrics

    def update(self, batch: Batch, noise: Noise) -> Metrics:
        gradients, metrics = self.gradients(batch, noise)
        if limit := self.settings.max_gradient_norm:
            for names in self._trained.values():
                clipped, _ = tf.clip_by_global_norm([gradients[name] for name in names], limit)
                gradients |= dict(zip(names, clipped, strict=True))
        interval = self.settings.policy.update_interval
        due = tf.cast((self.optimizer.updates + 1) % interval == 0, tf.float32)
        gradients |= {name: due * gradients[name] for name in self._trained.get("policy", ())}
        for target, online in self._targets:
            update.polyak_update(target.weights, online.weights, due * self.settings.target_rate)
        self.optimizer.apply(gradients)
        return metrics

    def measure(self, batch: Batch, noise: Noise) -> Metrics:
        """The losses and more, without learning."""
        metrics: Metrics = {}
        views = self.encoders.encode(batch)
        for role in self.modules:
            metrics |= self._loss(role, views, noise)[1]
        start = noise.normal("policy", batch.actions.shape)
        errors = batch.taken * (
            self.policy.act(views["policy"].observations, start) - batch.actions
        )
        metrics["policy/action_error"] = tf.reduce_mean(tf.square(errors))
        if self.critic:
            metrics |= _measure_critic(self.critic, self.seen_by("critic", views))
        return metrics

    def _backup(self, critic: CriticModule, own: Batch, noise: Noise) -> NextActions:
        """What the critic's TD target bootstraps from. `own` is the batch as the policy sees it."""

        def policy(rows: Batch, start: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            rows = rows._replace(
                observations=self.encoders.swapped(rows.observations, own.observations),
                next_observations=self.encoders.swapped(
                    rows.next_observations, own.next_observations
                ),
            )
            return self.policy.next_actions(rows, start)

        def best_of_n(rows: Batch, start: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            """Q-chunking's (Li et al. 2025): the online critic picks, and the target one scores."""
            choice, seen = self.settings.best_of_n, rows.next_observations
            starts = noise.normal("next_candidates", [rows.size, *self.inference.noise_shape])
            proposing = self.encoders.swapped(seen, own.next_observations)
            candidates = self.policy.propose(choice.proposal, proposing, starts)
            actions, _ = choice.choose(critic, seen, candidates, choice.steps_used(critic) or 1)
            return tf.ensure_shape(actions, start.shape), tf.zeros_like(rows.rewards)

        if self.value:
            return InSample(self.value)
        return best_of_n if self.settings.backup == "best_of_n" else policy

    def _loss(self, role: str, views: dict[str, Batch], noise: Noise) -> tuple[tf.Tensor, Metrics]:
        def q(observations: Any, actions: tf.Tensor) -> tf.Tensor:
            if self.critic is None:
                raise InputError("This policy reads Q, so it needs a critic: set Agent.critic.")
            return self.critic.q(
                self.encoders.swapped(observations, views["critic"].observations), actions
            )

        batch = self.seen_by(role, views, noise)
        if self.critic and role == "critic":
            backup = self._backup(self.critic, views["policy"], noise)
            loss, metrics = self.critic.loss(batch, backup, noise)
        else:
            loss, metrics = self.policy.loss(batch, q, noise)
        if not any(name.endswith("loss") for name in metrics):  # Those are watched for divergence.
            metrics = metrics | {"loss": loss}
        if self.critic and self.value and role == "critic":
            value_loss, of_value = self.value.loss(batch, self.critic)
            loss, metrics = loss + value_loss, metrics | of_value
        return loss, {f"{role}/{name}": value for name, value in metrics.items()}


def _measure_critic(critic: CriticModule, batch: Batch) -> Metrics:
    values = critic.values(batch.observations, batch.actions, critic.num_steps or 1)
    q = tf.reduce_mean(values, axis=[0, 2])
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(batch.actions)
        members = tf.unstack(critic.q(batch.observations, batch.actions))
    action_gradients = [tape.gradient(member, batch.actions) for member in members]  # [E, B, A]
    if action_gradients[0] is None:
        raise InputError(f"{type(critic).__name__}.q has no gradient for the policy to climb.")
    action_gradient = tf.reduce_mean(action_gradients, axis=0)
    return {
        "critic/q": tf.reduce_mean(q),
        "critic/q_min": tf.reduce_min(q),
        "critic/q_max": tf.reduce_max(q),
        "critic/q_spread": tf.reduce_mean(tf.math.reduce_std(tf.reduce_mean(values, 0), 1)),
        "critic/slope": tf.reduce_mean(tf.norm(action_gradient, axis=-1)),
        "critic/slope_noise": tf.reduce_mean(
            tf.norm(tf.stack(action_gradients) - action_gradient, axis=-1)
        ),
    }


def _reward_range(agent: AgentSettings, spec: Spec) -> tuple[float, float]:
    """The range of the rewards that the agent sees. It holds 0, the reward after the end."""
    low = spec.reward_min if agent.reward_min is None else agent.reward_min
    high = spec.reward_max if agent.reward_max is None else agent.reward_max
    if None not in (agent.reward_min, agent.reward_max) and low > high:
        raise InputError(f"Agent.reward_min = {low} is above Agent.reward_max = {high}.")
    bounds = [0.0, *(agent.reward_scale * r + agent.reward_shift for r in (low, high))]
    if not any(bounds):
        log.warning("Every reward is 0, so Q has nothing to learn. Assuming rewards in [-1, 0].")
        return -1.0, 0.0
    return min(bounds), max(bounds)
