"""The agent as a Keras model. Its `train_step` is the update that every command trains with."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import keras
import tensorflow as tf

from floq_tf._src.models import update
from floq_tf._src.models.agent import batches, inputs, metrics
from floq_tf._src.models.agent.features import Features
from floq_tf._src.models.agent.networks import AgentNetworks
from floq_tf._src.models.agent.own_batches import OwnBatches
from floq_tf._src.models.agent.settings import AgentSettings
from floq_tf._src.models.critic import CriticModule, InSample, NextActions
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.parts import Batch, Metrics
from floq_tf._src.utils import keras_objects
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.spec import Spec


@keras.saving.register_keras_serializable("floq_tf")
class Model(AgentNetworks):
    """What `agent.model` is: a `keras.Model` with a `critic` and a `policy`, which are two more.

    It takes and gives the environment's units, and its parts the agent's. See docs/keras.md.
    """

    def __init__(self, settings: AgentSettings, spec: Spec):
        super().__init__(settings, spec)
        self.compiled = self.jit_compile = True
        self.steps_per_execution = 1
        self.own_batches = OwnBatches(self)
        self.learner: Any = None  # The step that `floq_tf.fit` compiled, for its next call.
        self.on_compile: Callable[[Any], None] = lambda optimizer: None  # Tells its agent.

    def train_step(self, data: Mapping | Batch, noise: Noise | None = None) -> Metrics:
        """One update: Algorithm 1 of the paper, for whichever critic and policy the agent has.

        Every loss reads the weights from before the update. The steps' equations are in
        update.py, and floq's critic and policy put them together in their `loss` methods.

        Args:
          data: a batch as `Agent.update` takes it.
          noise: all its random numbers. By default they follow from the seed and the step.

        Returns:
          The losses, by the names in docs/metrics.md. A policy that waits has zeros.
        """
        noise = noise or Noise(self.settings.seed, self.updates.read_value())
        features = Features(self.encoders, self.preprocess(data, noise))  # Encodes any images.
        policy_is_due = (self.updates + 1) % self.settings.policy.update_interval == 0
        (tau,), logs = kernels.as_inputs(self.settings.target_rate), Metrics()

        # Steps 1 to 3: a TD target from the target flow, flow matching, and distillation.
        if self.critic:
            with tf.GradientTape() as tape:
                loss, logs = self.critic_loss(features, noise)
            critic_gradients = self.optimizers["critic"].gradients(tape, loss)

        # Steps 4 and 5: clone the data with a flow, and maximise Q near that flow.
        def improve_policy() -> Metrics:
            with tf.GradientTape() as tape:
                loss, logs = self.policy_loss(features, noise)
            gradients = self.optimizers["policy"].gradients(tape, loss)
            update.polyak_update(self.targets("policy"), tau)
            self.optimizers["policy"].apply(gradients)
            return logs

        if "policy" in self.optimizers:  # A pretrained one stays as it is.
            logs |= self._delayed(improve_policy, policy_is_due)

        # Step 6, last because the policy's loss reads the critic: the target follows, and descent.
        if self.critic:
            moves = policy_is_due if self.settings.policy.delays_as_rebrac else True
            update.polyak_update(self.targets("critic"), tau * tf.cast(moves, tf.float32))
            self.optimizers["critic"].apply(critic_gradients)
        self.updates.assign_add(1)
        return logs

    def critic_loss(self, features: Features, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        """The critic's own `loss`, with the agent's backup, and V's if that is in-sample."""
        assert self.critic is not None
        features.encode_again("critic")
        batch = self.batch_for("critic", features, noise)
        backup = self._backup(self.critic, features, noise)
        loss, logs = _named("critic", self.critic.loss(batch, backup, noise))
        if self.value:
            value_loss, of_value = _named("critic", self.value.loss(batch, self.critic))
            loss, logs = loss + value_loss, logs | of_value
        return self._regularized("critic", loss), logs

    def policy_loss(self, features: Features, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        """The policy's own `loss`, with the critic's Q of what the actuators allow."""

        def q(observations: Any, actions: tf.Tensor) -> tf.Tensor:
            if self.critic is None:
                raise InputError("This policy reads Q, so it needs a critic: set Agent.critic.")
            seen = features.for_critic(observations)
            sampled_q = functools.partial(self.critic.sampled_q, seen)
            return self.normalizer.q_of_allowed(lambda a: sampled_q(a, noise), actions, seen, noise)

        features.encode_again("policy")
        loss, logs = _named("policy", self.policy.loss(features.policy, q, noise))
        return self._regularized("policy", loss), logs

    def test_step(self, data: Mapping | Batch, noise: Noise | None = None) -> Metrics:
        """The losses and the other metrics of docs/metrics.md, without learning."""
        noise = noise or Noise(self.settings.seed, self.updates.read_value())
        features = Features(self.encoders, self.preprocess(data, noise), check=True)
        logs = self.critic_loss(features, noise)[1] if self.critic else {}
        logs |= self.policy_loss(features, noise)[1]
        logs |= metrics.of_policy(self.policy, features.policy, noise)
        if self.critic:
            logs |= metrics.of_critic(self.critic, self.batch_for("critic", features))
        return logs

    def call(self, observations: Any) -> tf.Tensor:
        """The actions of `Agent.act` with `deterministic=True`, for a batch of tensors."""
        seen = inputs.as_observation(observations, self.spec, self.encoders.shapes)
        noise = tf.tile(self.inference.fixed_noise()[None], [tf.shape(seen.vector)[0], 1, 1])
        return self.inference.actions(seen, noise)

    def preprocess(self, data: Mapping | Batch, noise: Noise) -> Batch:
        """Transitions in the agent's units, with the floors under their TD targets."""
        if isinstance(data, Batch):
            return data
        data = batches.completed(data, self)
        batch = batches.for_agent(data, self.settings, self.normalizer, noise)
        for longer in data.get("longer", ()):
            n_steps = batches.for_agent(longer, self.settings, self.normalizer, noise)
            batch = batch._replace(floors=self._n_step_floor(n_steps, noise))
        return batch

    def batch_for(self, role: str, features: Features, noise: Noise | None = None) -> Batch:
        """The batch as this part sees it."""
        if role == "policy":
            return features.policy
        return features.critic._replace(
            observations=self.policy.conditioned(features.critic.observations, noise),
            next_observations=self.policy.conditioned(features.critic.next_observations, noise),
        )

    def compile(self, optimizer: Any = None, jit_compile: bool = True) -> None:
        """Starts the optimisers anew, for the weights that are trainable now.

        Args:
          optimizer: as `Agent.optimizer`. With None, that stays as it is.
          jit_compile: must be true.
        """
        if not jit_compile:
            raise InputError("Training always uses XLA. To debug, call `train_step` yourself.")
        chosen = self.settings.copy(optimizer=optimizer or self.settings.optimizer).optimizer
        if chosen:
            keras_objects.make_optimizer(chosen, 1.0)  # For its errors, before anything changes.
        self.settings.optimizer = chosen
        self._make_optimizers()
        self.own_batches, self.learner = OwnBatches(self), None
        self.on_compile(chosen)

    def make_train_function(self, force: bool = False) -> None:
        """Keras's `fit` then checks and learns from each batch as `Agent.update` does."""
        own = self.own_batches
        self.train_function = functools.partial(own.next_mean, own.update)

    def make_test_function(self, force: bool = False) -> None:
        own = self.own_batches
        self.test_function = functools.partial(own.next_mean, own.measure)

    def reset_metrics(self) -> None:
        self.own_batches.totals.clear()

    def _regularized(self, role: str, loss: tf.Tensor) -> tf.Tensor:
        """With the penalties on the weights that have a regulariser."""
        own = self.weights_of(role).values()
        return sum((x.regularizer(x) for x in own if x.trainable and x.regularizer), loss)

    def _backup(self, critic: CriticModule, features: Features, noise: Noise) -> NextActions:
        """What the critic's TD target bootstraps from."""

        def policy(rows: Batch, start: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            actions, penalty = self.policy.next_actions(features.for_policy(rows), start)
            return self.normalizer.allowed(actions, rows.next_observations), penalty

        def best_of_n(rows: Batch, start: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            """Q-chunking's (Li et al. 2025): the online critic picks, and the target one scores."""
            choice, own = self.settings.best_of_n, features.for_policy(rows).next_observations
            starts = noise.normal("next_candidates", [rows.size, *self.inference.noise_shape])
            candidates = self.inference.candidates(own, rows.next_observations, starts)
            steps = choice.steps_used(critic) or 1
            actions, _ = choice.choose(critic, rows.next_observations, candidates, steps)
            return tf.ensure_shape(actions, start.shape), tf.zeros_like(rows.rewards)

        if self.value:
            return InSample(self.value)
        return best_of_n if self.settings.backup == "best_of_n" else policy

    def _n_step_floor(self, batch: Batch, noise: Noise) -> tf.Tensor:
        """The TD target [B] of n-step transitions, from the target networks, outside the loss."""
        critic, features = self.critic, Features(self.encoders, batch)
        assert critic is not None
        rows, backup = (
            self.batch_for("critic", features, noise),
            self._backup(critic, features, noise),
        )
        next_q = critic.next_values(rows, backup, noise, critic.quick_target_q)
        return update.td_target(rows.rewards, rows.discounts, next_q, rows.floors)

    def _delayed(self, improve_policy: Callable[[], Metrics], is_due: tf.Tensor) -> Metrics:
        """TD3's delayed policy update. Only the branch that is taken runs."""
        if self.settings.policy.update_interval == 1:
            return improve_policy()
        names: list[str] = []

        def learn() -> Metrics:
            logs = {name: tf.cast(x, tf.float32) for name, x in improve_policy().items()}
            names.extend(logs)
            return logs

        def wait() -> Metrics:
            self.optimizers["policy"].wait()
            return dict.fromkeys(names, tf.zeros([]))

        return tf.cond(is_due, learn, wait)


def _named(role: str, result: tuple[tf.Tensor, Metrics]) -> tuple[tf.Tensor, Metrics]:
    if not isinstance(result, tuple | list):
        raise InputError(f"The {role}'s `loss` must return the loss and a dict of metrics.")
    loss, logs = result
    if not any(name.endswith("loss") for name in logs):  # Those are watched for divergence.
        logs = logs | {"loss": loss}
    return loss, {f"{role}/{name}": value for name, value in logs.items()}
