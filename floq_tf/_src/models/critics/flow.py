"""floq's critic: a velocity field that carries noise to Q, and its distilled copy."""

import functools
from collections.abc import Callable
from typing import Literal

import tensorflow as tf

from floq_tf._src.models import flows, update
from floq_tf._src.models.critic import Critic, CriticModule, NextActions, evenly_spaced
from floq_tf._src.models.critics import flow_diagnostics
from floq_tf._src.models.critics.distributional_flow import DistributionalFlowModule
from floq_tf._src.models.critics.velocity import VelocityField
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.mlp import MLP
from floq_tf._src.models.parts import Batch, Metrics, Problem, Signature, repeat_rows
from floq_tf._src.utils.graphs import traced
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import Count, Fraction, NonNegative, Positive, StepCount, Widths
from floq_tf._src.utils.summaries import Report

TRAJECTORY_TIMES = 17


class FlowCritic(Critic):
    """floq's critic (Agrawalla et al. 2025, arXiv 2509.06863): a flow from noise to Q.

    Q(s, a) is where K Euler steps of a velocity v(z, t | s, a) take a uniform start z0. With the
    TD target y and z = (1 - t) z0 + t y, the loss is (v(z, t | s, a) - (y - z0))^2. `hidden` or
    `network` describes the velocity network, which maps one tensor of s, a, the features of z and
    those of t to one number.

    Args:
      distilled_hidden: the widths of the plain critic that learns the flow's Q, and that the
        policy maximises. Beside a `ClonedFlowPolicy` there is none.
      num_steps: the number K of Euler steps.
      noise_samples: the number m of start values for each transition.
      noise_coverage: the paper's kappa. Start values are uniform on kappa times the range of Q.
      interpolant_embedding: the features of z. 'hl_gauss' is its mass in 50 smoothed bins, and
        'centered_hl_gauss' is 50 times that, less 1. 'normalized' and 'raw' are one number.
      sigma: the smoothing of HL-Gauss, in bin widths.
      time_embedding: the features of t: 'fourier', 'cosine', 'harmonic' or 'scalar'. See
        docs/paper.md.
      train_at_zero_only: trains the velocity at t = 0 alone. Use it with `num_steps = 1`.
      share_at_zero: the share of the flow loss's samples that are at t = 0. The others have uniform
        times, at which z gives part of the target away.
      target_samples: the start values for a TD target, or None for `noise_samples`.
      flow_samples: the start values for the flow loss, whose scale does not depend on it.
      distill_samples: the start values for the distilled critic's target.
      distill_steps: the Euler steps for the distilled critic's target, or None for `num_steps`.
      stratified_noise: spreads a transition's start values and times evenly.
      mirrored_starts: with 'mean' aggregation, every second member integrates a TD target from the
        opposite start. See docs/presets.md#short-tasks.
      distill_from: the distilled critic regresses on the 'flow', or on the 'td_target', which
        spares an integration.
      prediction: the network gives the 'velocity', or the line's 'endpoint' y', from which the
        velocity (y' - z) / (1 - t) follows exactly. See docs/presets.md#the-ant-mazes.
      distributional: the flow carries each start value to a return of its own, and so gives the
        whole distribution: see docs/agents.md#risk. It learns its start range and takes z as one
        number, so the settings for those do nothing. Neither do those for the flow loss's samples
        and times, `distill_from` and `prediction`.

    >>> floq = floq_tf.Agent(critic=floq_tf.FlowCritic(hidden=(256, 256), num_steps=4))
    """

    distilled_hidden: Widths = (512, 512, 512, 512)
    num_steps: StepCount = 8
    noise_samples: Count = 8
    noise_coverage: NonNegative = 0.1
    interpolant_embedding: Literal["hl_gauss", "centered_hl_gauss", "normalized", "raw"] = (
        "hl_gauss"
    )
    sigma: Positive = 16.0
    time_embedding: Literal["fourier", "cosine", "harmonic", "scalar"] = "fourier"
    train_at_zero_only: bool = False
    share_at_zero: Fraction = 0.0
    target_samples: Count | None = None
    flow_samples: Count | None = None
    distill_samples: Count | None = None
    distill_steps: StepCount | None = None
    stratified_noise: bool = False
    mirrored_starts: bool = False
    distill_from: Literal["flow", "td_target"] = "flow"
    prediction: Literal["velocity", "endpoint"] = "velocity"
    distributional: bool = False

    @property
    def learns_quantiles(self) -> bool:
        return self.distributional

    def build(self, problem: Problem) -> CriticModule:
        if self.distributional:
            return DistributionalFlowModule(self, problem)
        return FlowCriticModule(self, problem)


class FlowCriticModule(CriticModule[FlowCritic]):
    """The velocity network, its target network and the distilled critic.

    Args:
      settings: a `FlowCritic`.
      problem: the sizes and ranges.

    >>> problem = extend.Problem(3, 2, 1, -1, 0, 0.9, 0)
    >>> module = floq_tf.FlowCritic(hidden=(8,), distilled_hidden=(8,)).build(problem)
    >>> module.values(tf.zeros([5, 3]), tf.zeros([5, 2]), num_steps=4).shape
    TensorShape([2, 5, 8])
    """

    def __init__(self, settings: FlowCritic, problem: Problem):
        super().__init__(settings, problem)
        self.velocity = VelocityField(settings, problem)
        self.target_velocity = VelocityField(settings, problem, "target_velocity")
        self.distilled: MLP | None = None
        if problem.needs_q_gradient:
            self.distilled = MLP(
                "distilled", problem.observation_size + problem.action_size,
                settings.distilled_hidden, outputs=1, seed=problem.seed, members=settings.members,
                layer_norm=True,
                output_range=problem.value_range() if settings.scaled_output else None,
            )  # fmt: skip

    def targets(self) -> list[tuple[VelocityField, VelocityField]]:
        return [(self.target_velocity, self.velocity)]

    def loss(self, batch: Batch, policy: NextActions, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        settings, size = self.settings, batch.size
        uniform = noise.stratified if settings.stratified_noise else noise.uniform
        flow_samples = settings.flow_samples or settings.noise_samples
        distill_samples = settings.distill_samples or settings.noise_samples

        # Step 1: integrate the target flow at s' and a'.
        y = self.td_target(batch, policy, noise)

        # Step 2: on the line from a start value to y, the velocity should be y - start.
        start = self.start_values(uniform("start", [size, max(flow_samples, distill_samples)]))
        t = uniform("critic_time", [size, flow_samples]) * float(not settings.train_at_zero_only)
        if share := settings.share_at_zero:
            t = tf.maximum(t - share, 0.0) / (1 - share)
        rows = batch.repeat(flow_samples)
        # The paper sums over its m samples. The factor keeps that scale however many are drawn.
        flow_loss = settings.noise_samples * update.flow_matching_loss(
            self.velocity.given(rows.observations, rows.actions),
            start=_column(start[:, :flow_samples]),
            end=_column(repeat_rows(y, flow_samples)),
            t=_column(t),
            weights=self.velocity.loss_weights(_column(t)),
        )

        # Step 3: a plain network learns where the flow ends, for the policy to follow.
        steps = settings.distill_steps or settings.num_steps
        flow_q = self.integrate(
            batch.observations, batch.actions, start[:, :distill_samples], steps
        )
        losses = {"flow_loss": flow_loss}
        if self.distilled is not None:
            distilled_q = self.q(batch.observations, batch.actions)
            teacher = flow_q if settings.distill_from == "flow" else y[None, :, None]
            losses["distilled_loss"] = update.distillation_loss(distilled_q, teacher)

        low, high = kernels.as_inputs(*self.velocity.embedding_range)
        return tf.add_n(list(losses.values())), losses | {
            "td_error": update.mean_squared_error(tf.reduce_mean(flow_q, axis=[0, 2]), y),
            "target": tf.reduce_mean(y),
            "targets_out_of_range": tf.reduce_mean(tf.cast((y < low) | (y > high), tf.float32)),
        }

    def td_target(self, batch: Batch, policy: NextActions, noise: Noise) -> tf.Tensor:
        settings = self.settings
        samples = settings.target_samples or settings.noise_samples
        uniform = noise.stratified if settings.stratified_noise else noise.uniform
        fractions = _column(uniform("target_start", [batch.size, samples]))
        # A flow ends higher from a higher start, by the spread of its targets. Left in y, that
        # noise feeds on itself. In the members' mean, opposite starts cancel it.
        mirrored = settings.mirrored_starts and settings.aggregation == "mean"
        pair = fractions, (1 - fractions if mirrored else fractions)
        start = self.start_values(tf.stack([pair[i % 2] for i in range(settings.members)]))

        def target_q(observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
            field = self.target_velocity.given(observations, actions)
            return flows.integrate(field, start, settings.num_steps)[..., 0]

        next_q = self.next_values(batch, policy, noise, target_q, samples)
        return update.td_target(batch.rewards, batch.discounts, next_q, batch.floors)

    def q(self, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        if self.distilled is not None:
            return self.distilled(tf.concat([observations, actions], axis=-1))[..., 0]
        middle = self.start_values(tf.zeros_like(actions[:, :1]) + 0.5)
        steps = self.settings.num_steps
        return flows.unroll(*self._flow(observations, actions, middle, steps), steps)[..., 0]

    def quick_target_q(self, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        # At t = 0 the velocity points at the mean target, so a floor makes do with one Euler step.
        start = self.start_values(tf.fill([self.settings.members, actions.shape[0], 1], 0.5))
        velocity = self.target_velocity.given(observations, actions)
        return (start + velocity(start, tf.zeros([1, 1])))[..., 0]

    def values(
        self, observations: tf.Tensor, actions: tf.Tensor, num_steps: flows.Steps
    ) -> tf.Tensor:
        return self.integrate(observations, actions, self._fixed_start(observations), num_steps)

    def paths(
        self, observations: tf.Tensor, actions: tf.Tensor, num_steps: flows.Steps, starts: int = 0
    ) -> tf.Tensor:
        """How `values` gets there: [K + 1, E, B, m], or with so many `starts` in place of m."""
        start = self._fixed_start(observations, starts)
        path = flows.trajectory(*self._flow(observations, actions, start, num_steps))
        return tf.reshape(path, tf.concat([tf.shape(path)[:2], tf.shape(start)], axis=0))

    def signatures(self) -> list[Signature]:
        def trajectory(observations: tf.Tensor, actions: tf.Tensor, num_steps: tf.Tensor) -> dict:
            return {"z": tf.transpose(self.paths(observations, actions, num_steps), [2, 0, 1, 3])}

        def batched_trajectory(
            observations: tf.Tensor, actions: tf.Tensor, num_steps: tf.Tensor
        ) -> dict:
            """At fixed times, so that its length does not depend on the other rows."""
            z = trajectory(observations, actions, num_steps)["z"]
            steps = tf.cast(num_steps[:, None], tf.float32) * tf.linspace(
                0.0, 1.0, TRAJECTORY_TIMES
            )
            distances = steps[..., None] - tf.range(tf.shape(z)[1], dtype=tf.float32)
            return {"z": tf.einsum("btk,bkem->btem", tf.maximum(1 - tf.abs(distances), 0), z)}

        return [trajectory, batched_trajectory]

    def diagnostics(self, batch: Batch) -> Report:
        q = None if self.distilled is None else self.q
        return flow_diagnostics.report(self._traced_paths, q, batch, self.settings.num_steps)

    @functools.cached_property
    def _traced_paths(self) -> Callable[..., tf.Tensor]:
        # One start value would show nothing of how the flow contracts.
        starts = flow_diagnostics.STARTS if self.settings.noise_samples == 1 else 0
        return traced(functools.partial(self.paths, starts=starts))

    def start_values(self, fractions: tf.Tensor) -> tf.Tensor:
        low, high = kernels.as_inputs(*self.velocity.start_range)
        return (1 - fractions) * low + fractions * high

    def integrate(
        self, observations: tf.Tensor, actions: tf.Tensor, start: tf.Tensor, num_steps: flows.Steps
    ) -> tf.Tensor:
        """The online flow's end points from `start` [B, m]: [E, B, m]."""
        end = flows.integrate(*self._flow(observations, actions, start, num_steps))
        return tf.reshape(end, [self.settings.members, tf.shape(start)[0], start.shape[1]])

    def _flow(
        self, observations: tf.Tensor, actions: tf.Tensor, start: tf.Tensor, num_steps: flows.Steps
    ) -> tuple[flows.Velocity, tf.Tensor, flows.Steps]:
        """The integrator's arguments, with a row for each of the B * m start values."""
        repeat = functools.partial(repeat_rows, times=start.shape[1])
        field = self.velocity.given(repeat(observations), repeat(actions))
        if not isinstance(num_steps, int):
            num_steps = repeat(num_steps)
        return field, tf.stack([_column(start)] * self.settings.members), num_steps

    def _fixed_start(self, observations: tf.Tensor, starts: int = 0) -> tf.Tensor:
        start = self.start_values(evenly_spaced(starts or self.settings.noise_samples))
        return tf.tile(start[None], [tf.shape(observations)[0], 1])


def _column(x: tf.Tensor) -> tf.Tensor:
    return tf.reshape(x, [-1, 1])
