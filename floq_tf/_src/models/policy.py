"""The interface that a policy fills in to be trained, checkpointed and exported."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, TypeVar

import tensorflow as tf

from floq_tf._src.models import flows, update
from floq_tf._src.models.flows import Velocity
from floq_tf._src.models.module import Module
from floq_tf._src.models.networks.base import Network
from floq_tf._src.models.parts import (
    Batch,
    Metrics,
    Part,
    Problem,
    Signature,
    repeat_rows,
)
from floq_tf._src.utils.changes import ALWAYS
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import Count

QFunction = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
"""(observations, actions) -> [E, B]."""


class Policy(Part, abstract=True):
    """A policy's settings. Subclass it to write your own: see docs/extending.md.

    Args:
      update_interval: the policy and its target networks learn on every n-th update. The other
        updates train only the critic, and skip the policy's work.

    >>> class DelayedPolicy(extend.Policy):
    ...     update_interval = 4
    >>> DelayedPolicy().update_interval
    4
    """

    update_interval: Annotated[Count, ALWAYS] = 1

    needs_critic: ClassVar[bool] = True
    is_cloned: ClassVar[bool] = False  # It never reads Q, so the agent is its best of N.
    proposals: ClassVar[tuple[str, ...]] = ("one_step",)  # What `BestOfN.proposal` may be.
    condition_size: ClassVar[int] = 0  # Numbers that `conditioned` adds to an observation.

    @property
    def delays_as_rebrac(self) -> bool:
        """See `ReBRACPolicy.reference_delay`."""
        return False

    @property
    def views(self) -> dict[str, str | None]:
        """Its image encoders by name, each with the one whose target network it is, if any."""
        return {"policy": None}

    def build(self, problem: Problem) -> "PolicyModule":
        """Makes the module that holds this policy's networks."""
        raise NotImplementedError(f"{type(self).__name__} needs a `build`.")


P = TypeVar("P", bound=Policy)


class PolicyModule(Module[P]):
    """A policy as a `keras.Model`. A subclass defines `loss` and `act`, and may define more.

    Every Keras layer or variable among its attributes is saved, and trained unless it is one of
    the `targets`. Observations are [B, O]. Actions are [B, A] and lie in [-1, 1]. Noise is standard
    Gaussian, and shaped like the actions.

    Args:
      settings: the `Policy` that builds it.
      problem: the sizes and ranges.
      name: the Keras model's. By default, that of its settings' class.

    >>> policy = floq_tf.FlowPolicy(hidden=(8,)).build(extend.Problem(3, 2, 1, -1, 0, 0.9, 0))
    >>> policy.act(tf.zeros([5, 3]), noise=tf.zeros([5, 2])).shape
    TensorShape([5, 2])
    """

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        """The actions [B, A] of `inputs` = [observations, noise]: `act`, with a gradient."""
        with flows.differentiable():
            return self.act(*inputs)

    def loss(self, batch: Batch, q: QFunction, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        """Returns what to minimise, and scalars to log. `q(observations, actions)` is [E, B]."""
        raise NotImplementedError

    def act(self, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """The actions that are evaluated and served."""
        raise NotImplementedError

    def explore(self, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """The actions that collect data online."""
        return self.act(observations, noise)

    def conditioned(self, observations: tf.Tensor, noise: Noise | None = None) -> tf.Tensor:
        """What the critic sees: in an update with its `noise`, and else for the acting policy."""
        return observations

    def next_actions(self, batch: Batch, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The a' of the TD target, and a penalty on its value. The batch is `conditioned`."""
        return self.act(batch.next_observations, noise), tf.zeros_like(batch.rewards)

    def propose(self, proposal: str, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Candidates [B, N, A] for best of N: what it would do, and then what it might try."""
        first = self.act(observations, noise[:, 0])[:, None]
        return tf.concat([first, each_candidate(self.explore, observations, noise)[:, 1:]], axis=1)

    def view(self, observations: Any, name: str) -> tf.Tensor:
        """With images and several `views`, observations come as a dict of them."""
        return observations[name] if isinstance(observations, dict) else observations

    def network(self, name: str, inputs: int, outputs: int, output_gain: float = 1.0) -> Network:
        """A network as the settings describe it, from [B, inputs] to [B, outputs]."""
        seed = self.problem.seed
        return self.settings.make_network(name, inputs, outputs, output_gain=output_gain, seed=seed)


def each_candidate(act: Callable, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """`act` on observations [B, O] and each of their noises [B, N, A]: [B, N, A]."""
    rows = repeat_rows(observations, tf.shape(noise)[1]), tf.reshape(noise, [-1, noise.shape[-1]])
    return tf.reshape(act(*rows), tf.shape(noise))


def cloning_loss(velocity: Velocity, batch: Batch, noise: Noise) -> tf.Tensor:
    """Of a flow that is to carry Gaussian noise to the data's actions."""
    return update.flow_matching_loss(
        velocity,
        start=noise.normal("bc_start", batch.actions.shape),
        end=batch.actions,
        t=noise.uniform("bc_time", [batch.size])[:, None],
        weights=batch.taken,
    )


def flow_signature(actions: Callable[[tf.Tensor, tf.Tensor, tf.Tensor], tf.Tensor]) -> Signature:
    """Exports a policy's integration, with the step count as an argument."""

    def flow(observations: tf.Tensor, noise: tf.Tensor, num_steps: tf.Tensor) -> dict:
        return {"actions": actions(observations, noise, num_steps)}

    return flow


def clip(actions: tf.Tensor) -> tf.Tensor:
    return tf.clip_by_value(actions, -1.0, 1.0)
