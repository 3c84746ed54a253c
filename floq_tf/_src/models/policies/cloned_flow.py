"""The policy of IDQL, IFQL and Q-chunking: a flow that is only cloned, and acts by best of N."""

from typing import Annotated, ClassVar

import tensorflow as tf

from floq_tf._src.models import flows
from floq_tf._src.models.networks.mlp import MLP
from floq_tf._src.models.parts import Batch, Metrics, Problem, Signature, repeat_rows
from floq_tf._src.models.policy import (
    Policy,
    PolicyModule,
    QFunction,
    clip,
    cloning_loss,
    flow_signature,
)
from floq_tf._src.utils.changes import SCORING, UNTIL_ONLINE
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import CountOrZero, NonNegative, StepCount

LOG_GAIN_LIMIT = 3.0


class ClonedFlowPolicy(Policy):
    """A flow that imitates the data and never sees a reward, so that it can serve many tasks.

    The agent improves on the data by drawing `BestOfN.num_candidates` actions from it, and taking
    the one with the highest Q (Hansen-Estruch et al. 2023, arXiv 2304.10573).

    Args:
      observation_blocks: if set, the observation first passes this many residual blocks. They run
        once for a decision, and the velocity network once for each candidate and step.
      learned_gain: the network gives an action a and a gain g for each of its numbers, and the
        velocity is g (a - x). It then need not carry the noise in x through its layers.
      num_steps: the Euler steps from noise to an action.
      noise_scale: multiplies the noise that candidates start from. Below 1 they stay nearer the
        data's usual actions, which leaves the critic fewer of the flow's mistakes to pick.

    >>> ifql = floq_tf.Agent(
    ...     policy=floq_tf.ClonedFlowPolicy(), best_of_n=floq_tf.BestOfN(num_candidates=32),
    ...     backup="in_sample",
    ... )
    """

    observation_blocks: CountOrZero = 0
    learned_gain: bool = False
    num_steps: Annotated[StepCount, UNTIL_ONLINE, SCORING] = 10
    noise_scale: Annotated[NonNegative, UNTIL_ONLINE, SCORING] = 1.0

    needs_critic: ClassVar[bool] = False
    is_cloned: ClassVar[bool] = True
    proposals: ClassVar[tuple[str, ...]] = ("one_step", "flow")  # Both are the flow.

    def build(self, problem: Problem) -> PolicyModule:
        return ClonedFlowPolicyModule(self, problem)


class ClonedFlowPolicyModule(PolicyModule[ClonedFlowPolicy]):
    def __init__(self, settings: ClonedFlowPolicy, problem: Problem):
        super().__init__(settings, problem)
        self.trunk: MLP | None = None
        features, actions = problem.observation_size, problem.action_size
        if blocks := settings.observation_blocks:
            self.trunk = MLP(
                "policy_trunk", features, settings.hidden, None, seed=problem.seed,
                residual_blocks=blocks,
            )  # fmt: skip
            features = settings.hidden[-1]
        outputs = 2 * actions if settings.learned_gain else actions
        self.flow = self.network("flow_policy", features + actions + 1, outputs)

    def loss(self, batch: Batch, q: QFunction, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        loss = cloning_loss(self._velocity(self._features(batch.observations)), batch, noise)
        return loss, {"bc_flow_loss": loss}

    def act(self, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return self.propose("flow", observations, noise[:, None])[:, 0]

    def propose(self, proposal: str, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        features = repeat_rows(self._features(observations), tf.shape(noise)[1])
        start = self.settings.noise_scale * tf.reshape(noise, [-1, noise.shape[-1]])
        actions = flows.integrate(self._velocity(features), start, self.settings.num_steps)
        return tf.reshape(clip(actions), tf.shape(noise))

    def flow_actions(
        self, observations: tf.Tensor, start: tf.Tensor, num_steps: flows.Steps
    ) -> tf.Tensor:
        return clip(flows.integrate(self._velocity(self._features(observations)), start, num_steps))

    def signatures(self) -> list[Signature]:
        return [flow_signature(self.flow_actions)]

    def _features(self, observations: tf.Tensor) -> tf.Tensor:
        return observations if self.trunk is None else self.trunk(observations)

    def _velocity(self, features: tf.Tensor) -> flows.Velocity:
        network, size = self.flow.given(features), self.problem.action_size

        def towards_an_action(x: tf.Tensor, t: tf.Tensor) -> tf.Tensor:
            actions, unbounded = tf.split(network(x, t), [size, size], axis=-1)
            return (actions - x) * tf.exp(LOG_GAIN_LIMIT * tf.tanh(unbounded / LOG_GAIN_LIMIT))

        return towards_an_action if self.settings.learned_gain else network
