"""FQL's policy (Park et al. 2025), which floq keeps."""

from typing import ClassVar

import tensorflow as tf

from floq_tf._src.models import flows, update
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.base import Network
from floq_tf._src.models.parts import Batch, Metrics, Problem, Signature
from floq_tf._src.models.policy import (
    Policy,
    PolicyModule,
    QFunction,
    clip,
    cloning_loss,
    each_candidate,
    flow_signature,
)
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import NonNegative, StepCount


class FlowPolicy(Policy):
    """FQL's policy (Park et al. 2025, arXiv 2502.02538), which floq keeps.

    A flow imitates the data. A one-step network pi acts, and with Gaussian noise z its loss is
    alpha * |pi(s, z) - flow(s, z)|^2 - Q(s, pi(s, z)).

    Args:
      alpha: how closely the one-step policy must follow the data. Tune it first: see
        docs/metrics.md#tuning.
      num_steps: M, the Euler steps of the flow.
      normalize_q: divides the Q term by the batch's mean |Q|.
      averaged: acts and bootstraps with a target network of the one-step policy, which is steadier.

    >>> cautious = floq_tf.Agent(policy=floq_tf.FlowPolicy(alpha=300))
    """

    alpha: NonNegative = 10.0
    num_steps: StepCount = 10
    normalize_q: bool = False
    averaged: bool = False

    proposals: ClassVar[tuple[str, ...]] = ("one_step", "flow")

    @property
    def views(self) -> dict[str, str | None]:
        return {"flow": None, "one_step": None} | ({"actor": "one_step"} if self.averaged else {})

    def build(self, problem: Problem) -> PolicyModule:
        return FlowPolicyModule(self, problem)


class FlowPolicyModule(PolicyModule[FlowPolicy]):
    """The flow that imitates the data, and the one-step network that acts.

    Args:
      settings: a `FlowPolicy`.
      problem: the sizes and ranges.

    >>> problem = extend.Problem(3, 2, 1, -1, 0, 0.9, 0)
    >>> module = floq_tf.FlowPolicy(hidden=(8,)).build(problem)
    >>> module.act(tf.zeros([5, 3]), noise=tf.zeros([5, 2])).shape
    TensorShape([5, 2])
    """

    def __init__(self, settings: FlowPolicy, problem: Problem):
        super().__init__(settings, problem)
        inputs, outputs = problem.observation_size + problem.action_size, problem.action_size
        self.flow = self.network("flow_policy", inputs + 1, outputs)  # It takes the time too.
        self.actor = self.one_step = self.network("one_step_policy", inputs, outputs)
        if settings.averaged:
            self.actor = self.network("averaged_policy", inputs, outputs)

    def targets(self) -> list[tuple[Network, Network]]:
        return [(self.actor, self.one_step)] if self.settings.averaged else []

    def loss(self, batch: Batch, q: QFunction, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        observations, shape = batch.observations, batch.actions.shape
        bc_flow_loss = cloning_loss(self.flow.given(self.view(observations, "flow")), batch, noise)

        start = noise.normal("policy", shape)
        actions = self.one_step(tf.concat([self.view(observations, "one_step"), start], axis=-1))
        distill_loss, q_loss = update.one_step_losses(
            actions,
            flow_actions=self.flow_actions(observations, start),
            q=tf.reduce_mean(q(observations, clip(actions)), axis=0),
            normalize_q=self.settings.normalize_q,
        )
        # Each action of a chunk is held to the data as firmly as a single action would be.
        (alpha,) = kernels.as_inputs(self.settings.alpha * self.problem.chunk_length)
        return bc_flow_loss + alpha * distill_loss + q_loss, {
            "bc_flow_loss": bc_flow_loss,
            "distill_loss": distill_loss,
            "q_loss": q_loss,
        }

    def act(self, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        seen = self.view(observations, "actor" if self.settings.averaged else "one_step")
        return clip(self.actor(tf.concat([seen, noise], axis=-1)))

    def flow_actions(
        self, observations: tf.Tensor, noise: tf.Tensor, num_steps: flows.Steps | None = None
    ) -> tf.Tensor:
        steps = self.settings.num_steps if num_steps is None else num_steps
        return clip(flows.integrate(self.flow.given(self.view(observations, "flow")), noise, steps))

    def propose(self, proposal: str, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        draw = self.flow_actions if proposal == "flow" else self.act
        return each_candidate(draw, observations, noise)

    def signatures(self) -> list[Signature]:
        return [flow_signature(self.flow_actions)]
