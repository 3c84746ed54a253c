"""What describes an agent. Every algorithm here is a choice of a critic and a policy."""

import dataclasses
from typing import Annotated, Literal

import pydantic

from floq_tf._src.agents.best_of_n import BestOfN
from floq_tf._src.agents.pretraining import Pretraining
from floq_tf._src.base.changes import Rule
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.settings import (
    Count,
    CountOrZero,
    Finite,
    Fraction,
    NonNegative,
    Positive,
    Rate,
    Settings,
    Share,
    StepCount,
)
from floq_tf._src.critics.flow import FlowCritic
from floq_tf._src.learning.critic import Critic
from floq_tf._src.learning.encoder import Encoder
from floq_tf._src.learning.policy import Policy
from floq_tf._src.policies.flow import FlowPolicy

_UPWARDS = Rule("to a larger number", lambda old, new, done: None not in (old, new) and new > old)


class AgentSettings(Settings, abstract=True):
    critic: Critic | None = dataclasses.field(default_factory=FlowCritic)
    policy: Policy = dataclasses.field(default_factory=FlowPolicy)
    best_of_n: BestOfN = dataclasses.field(default_factory=BestOfN)
    pretraining: Pretraining | None = None  # None: the policy and the critic learn together.
    # What a TD target bootstraps from: Q of the policy's action, Q of its best of N, or V.
    backup: Literal["policy", "best_of_n", "in_sample"] = "policy"
    expectile: Annotated[float, pydantic.Field(gt=0, lt=1)] = 0.9  # Of Q, which V learns.
    encoder: Encoder | None = None  # Of images. None: a PatchEncoder, if there are any.
    frame_stack: Count = 1  # An observation holds so many of each camera's newest frames.
    image_shift: CountOrZero = 0  # In training, images move at random by up to so many pixels.
    seed: CountOrZero = 0
    discount: Fraction = 0.99
    batch_size: Count = 256
    learning_rate: Positive = 3e-4
    decay_steps: Annotated[Count | None, _UPWARDS] = None
    muon_rate: Positive | None = None  # Of the hidden kernels. None: Adam trains them too.
    muon_weight_decay: NonNegative = 0.02  # An update takes muon_rate times this off a kernel.
    muon_interval: Count = 1  # Updates that share one orthogonalising matrix.
    max_gradient_norm: Positive | None = None  # Of the critic's, and of the policy's.
    target_rate: Rate = 0.005  # tau
    chunk_length: Count = 1  # h
    td_steps: StepCount = 1  # Of the data's rewards in a TD target. A whole chunk at least.
    focus: Share = 0.0  # Of each batch, drawn from rows that lead to higher rewards.
    return_floor: bool = False  # No TD target is below the return that the data went on to get.
    normalize_observations: bool = False
    reward_scale: Positive = 1.0  # The agent learns from reward_scale * r + reward_shift.
    reward_shift: Finite = 0.0
    reward_min: Finite | None = None  # In the environment's units. None: from the data.
    reward_max: Finite | None = None
    precision: Literal["float32", "bfloat16", "auto"] = "float32"  # Of hidden products in training.
    tf32: bool = True  # Lets a GPU round the factors of float32 products, in training.

    def __post_init__(self) -> None:
        policy, proposal = type(self.policy).__name__, self.best_of_n.proposal
        if self.critic is None and self.policy.needs_critic:
            raise InputError(f"{policy} needs a critic: set Agent.critic.")
        if self.critic is None and self.best_of_n.num_candidates > 1:
            raise InputError("BestOfN.num_candidates > 1 needs a critic to rank the candidates.")
        if self.critic is None and self.backup != "policy":
            raise InputError(f"Agent.backup = {self.backup!r} needs a critic: set Agent.critic.")
        if self.backup == "best_of_n" and self.policy.condition_size:
            raise InputError(
                f"Agent.backup = 'best_of_n' does not work with {policy}, whose critic depends on "
                "how the policy will act."
            )
        if self.pretraining and not (self.policy.is_cloned and self.critic):
            raise InputError(
                "Agent.pretraining trains a ClonedFlowPolicy and then a critic, but this agent has "
                + (f"a {policy}." if self.critic else "no critic.")
            )
        if proposal not in self.policy.proposals:
            offered = " or ".join(map(repr, self.policy.proposals))
            raise InputError(f"BestOfN.proposal = {proposal!r}, but {policy} offers {offered}.")
