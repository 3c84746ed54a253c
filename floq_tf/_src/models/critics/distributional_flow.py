"""The flow as a quantile function: it carries a level to the return of that level."""

import math
from typing import Any

import tensorflow as tf

from floq_tf._src.models import flows, update
from floq_tf._src.models.critic import NextActions
from floq_tf._src.models.distributional import DistributionalModule
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.base import Network
from floq_tf._src.models.networks.embeddings import TIME_EMBEDDINGS
from floq_tf._src.models.networks.mlp import MLP
from floq_tf._src.models.parts import Batch, Metrics, Problem, repeat_rows
from floq_tf._src.utils.noise import Noise

_LEAST_DEVIATION = 1e-4  # In the unit of the network's output.
_LEAST_LEVEL = 1e-6


class DistributionalFlowModule(DistributionalModule[Any]):
    """A return is its mean, plus its standard deviation times the end of a flow.

    Euler steps lose any detail that is much narrower or wider than the start values. So a plain
    network learns the mean and the deviation at each (s, a), and the flow works in those units.
    """

    def __init__(self, settings: Any, problem: Problem):
        super().__init__(settings, problem)
        self.moments, self.target_moments = (
            MLP(
                name, problem.observation_size + problem.action_size, settings.distilled_hidden,
                outputs=3, seed=problem.seed, members=settings.members, layer_norm=True,
                output_gain=0.01,
            )
            for name in ("moments", "target_moments")
        )  # fmt: skip
        self.embed_time = TIME_EMBEDDINGS[settings.time_embedding]
        inputs = problem.observation_size + problem.action_size + 1
        self.velocity, self.target_velocity = (
            settings.make_network(
                name, inputs + len(self.embed_time(tf.zeros([1]))), 1, layer_norm=True,
                output_gain=0.01, seed=problem.seed, members=settings.members,
            )
            for name in ("return_velocity", "target_return_velocity")
        )  # fmt: skip

    @property
    def integrates_q(self) -> bool:
        return False

    def targets(self) -> list[tuple[Network, Network]]:
        return [(self.target_moments, self.moments), (self.target_velocity, self.velocity)]

    def loss(self, batch: Batch, policy: NextActions, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        settings, risk = self.settings, self.problem.risk
        shape = [batch.size, settings.target_samples or settings.noise_samples]
        start = _start_values(tf.reshape(noise.stratified("start", shape), [-1, 1]))
        target, returns = self._sampled_returns(batch, policy, noise, start)  # [B], [B, m]

        mean, deviation, shortfall = self._moments(self.moments, batch.observations, batch.actions)
        errors = tf.stop_gradient(returns - mean[..., None])  # [E, B, m]
        variance = tf.reduce_mean(errors * errors, axis=-1)
        losses = {
            "mean_loss": update.mean_squared_error(mean, target),
            # It is least where deviation^2 is the mean variance, and is never steep.
            "deviation_loss": tf.reduce_mean(deviation**2 - 2 * variance * tf.math.log(deviation)),
        }

        # Each line begins where the target's flow began. It is then nearly straight, and the
        # Euler steps have only this transition's chance to resolve.
        rows, column = batch.repeat(shape[1]), [settings.members, -1, 1]
        unit = tf.stop_gradient(deviation)[..., None] + tf.zeros_like(errors)
        losses["flow_loss"] = update.flow_matching_loss(
            self._field(self.velocity, rows.observations, rows.actions),
            start=start,
            end=tf.reshape(errors / unit, column),
            t=tf.reshape(noise.uniform("critic_time", shape), [-1, 1]),
            weights=tf.reshape(unit, column),
        )

        if risk < 1:  # The policy follows the plain network, so that learns the tail as well.
            (share,) = kernels.as_inputs(risk)
            levels = share * noise.stratified("tail", [batch.size, settings.distill_samples or 1])
            steps = settings.distill_steps or settings.num_steps
            tail = self._ends(batch.observations, batch.actions, levels, steps)
            below = -deviation * tf.reduce_mean(tail, axis=-1)
            losses["distilled_loss"] = update.mean_squared_error(shortfall, below)

        return tf.add_n(list(losses.values())), losses | {
            "td_error": update.mean_squared_error(tf.reduce_mean(mean, axis=0), target),
            "target": tf.reduce_mean(target),
            "deviation": tf.reduce_mean(deviation),
        }

    def q(self, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        mean, _, shortfall = self._moments(self.moments, observations, actions)
        return mean - shortfall if self.problem.risk < 1 else mean

    def values(
        self, observations: tf.Tensor, actions: tf.Tensor, num_steps: flows.Steps
    ) -> tf.Tensor:
        return self._moments(self.moments, observations, actions)[0][..., None]

    def quantiles(
        self,
        observations: tf.Tensor,
        actions: tf.Tensor,
        levels: tf.Tensor,
        num_steps: flows.Steps = 1,
    ) -> tf.Tensor:
        mean, deviation, _ = self._moments(self.moments, observations, actions)
        ends = self._ends(observations, actions, levels, num_steps)
        return tf.expand_dims(mean, -1) + tf.expand_dims(deviation, -1) * ends

    def _sampled_returns(
        self, batch: Batch, policy: NextActions, noise: Noise, start: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The TD target [B] of the mean, and returns [B, m] around it from `start` [B * m, 1]."""
        samples, beyond_mean = start.shape[0] // batch.size, 0.0  # The in-sample backup has none.

        def next_mean(observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
            nonlocal beyond_mean
            mean, deviation, _ = self._moments(self.target_moments, observations, actions)
            field = self._field(self.target_velocity, observations, actions)
            end = self._integrate(field, start, self.settings.num_steps)
            # It must be at the same a' as the mean.
            beyond_mean = tf.reshape(tf.reduce_mean(deviation * end[..., 0], 0), [-1, samples])
            return mean

        next_q = self.next_values(batch, policy, noise, next_mean, samples)
        target = update.td_target(batch.rewards, batch.discounts, next_q, batch.floors)
        spread = next_q - tf.reduce_mean(next_q, axis=1, keepdims=True) + beyond_mean
        return target, tf.stop_gradient(target[:, None] + batch.discounts[:, None] * spread)

    def _moments(self, network: MLP, observations: tf.Tensor, actions: tf.Tensor) -> tuple:
        """The mean, the standard deviation, and the mean less the CVaR. Each is [E, B]."""
        center, unit = 0.0, 1.0
        if self.settings.scaled_output:
            low, high = self.problem.value_range()
            center, unit = kernels.as_inputs((low + high) / 2, (high - low) / 8)
        outputs = network(tf.concat([observations, actions], axis=-1))
        mean, deviation, shortfall = tf.unstack(outputs, 3, axis=2)
        deviation = tf.nn.softplus(deviation) + _LEAST_DEVIATION
        return center + unit * mean, unit * deviation, unit * shortfall

    def _field(
        self, network: Network, observations: tf.Tensor, actions: tf.Tensor
    ) -> flows.Velocity:
        given = network.given(tf.concat([observations, actions], axis=-1))
        return lambda x, t: given(x, self.embed_time(t))

    def _ends(
        self,
        observations: tf.Tensor,
        actions: tf.Tensor,
        levels: tf.Tensor,
        num_steps: flows.Steps,
    ) -> tf.Tensor:
        """Where the flow takes `levels` [B, n], in deviations from the mean: [E, B, n]."""
        count, members = levels.shape[1] or tf.shape(levels)[1], self.settings.members
        observations, actions = repeat_rows(observations, count), repeat_rows(actions, count)
        field = self._field(self.velocity, observations, actions)
        steps = num_steps if isinstance(num_steps, int) else repeat_rows(num_steps, count)
        end = self._integrate(field, _start_values(tf.reshape(levels, [-1, 1])), steps)
        return tf.reshape(end, [members, tf.shape(levels)[0], count])

    def _integrate(
        self, field: flows.Velocity, start: tf.Tensor, num_steps: flows.Steps
    ) -> tf.Tensor:
        """A flow first contracts and then spreads, so each step takes the time of its middle."""
        half = 0.5 / tf.reshape(tf.cast(num_steps, tf.float32), [-1, 1])
        starts = tf.stack([start] * self.settings.members)
        return flows.integrate(lambda x, t: field(x, t + half), starts, num_steps)


def _start_values(levels: tf.Tensor) -> tf.Tensor:
    """The quantiles of a logistic distribution with a deviation of 1."""
    levels = tf.clip_by_value(levels, _LEAST_LEVEL, 1 - _LEAST_LEVEL)
    return tf.math.log(levels / (1 - levels)) * (math.sqrt(3) / math.pi)
