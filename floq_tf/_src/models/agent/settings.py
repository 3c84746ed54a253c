"""What describes an agent. Every algorithm here is a choice of a critic and a policy."""

import dataclasses
from typing import Annotated, Literal

import pydantic

from floq_tf._src.models.agent.best_of_n import BestOfN
from floq_tf._src.models.agent.optimizer import WEIGHT_DECAY
from floq_tf._src.models.agent.pretraining import Pretraining
from floq_tf._src.models.critic import Critic
from floq_tf._src.models.critics.flow import FlowCritic
from floq_tf._src.models.encoder import Encoder
from floq_tf._src.models.policies.flow import FlowPolicy
from floq_tf._src.models.policy import Policy
from floq_tf._src.utils import hardware
from floq_tf._src.utils.changes import Rule
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.keras_objects import OptimizerSetting
from floq_tf._src.utils.settings import (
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

_UPWARDS = Rule("to a larger number", lambda old, new, done: None not in (old, new) and new > old)


class AgentSettings(Settings, abstract=True):
    """The settings of `Agent`.

    Args:
      critic: learns Q. Only `GaussianPolicy` and `ClonedFlowPolicy` can do with None.
      policy: learns to act.
      best_of_n: how many of the policy's actions the critic ranks for a decision.
      pretraining: if set, the policy is cloned first, and then only the critic learns. See
        docs/presets.md#long-tasks.
      backup: what a TD target bootstraps from. It is Q of the next action of the 'policy', Q of
        the policy's 'best_of_n', or a learned V if 'in_sample'. See
        docs/agents.md#the-backups.
      expectile: the expectile of Q that V learns under the in-sample backup. At 0.5 V is the mean,
        and near 1 it is the value of the best action in the data.
      risk: the policy maximises the mean of this share of the worst returns (CVaR). At 1 that is
        the mean return. Below 1 it needs a critic that learns quantiles: docs/agents.md#risk.
      encoder: turns images into features. With None, images get a `PatchEncoder`. See
        docs/own-data.md#images.
      frame_stack: the number of each camera's newest frames that an observation holds.
      image_shift: in training, images move at random by up to this many pixels.
      history: the number of newest steps that the agent sees, each an observation with the action
        that led to it. See docs/control.md#history.
      max_action_change: how far an action may move in one step, in the environment's units. It is
        one number, or a number or None for each action. See docs/control.md#rate-limits.
      keep_action_levels: an action that the data holds at only a few levels is served at those.
        See docs/control.md#levels.
      seed: decides the first weights, the batches, the noise and the episodes.
      discount: the discount gamma for one step of the environment, which must be below 1.
      batch_size: the transitions of each update.
      optimizer: a Keras optimiser, or the name of one, in place of our Adam and Muon and their
        rates. One that is named takes `learning_rate`. See docs/keras.md#callbacks-and-optimisers.
      learning_rate: Adam's rate.
      policy_learning_rate: Adam's rate for the policy, if it differs from the critic's.
      decay_steps: if set, all rates fall along a cosine to a twentieth over this many updates.
      muon_rate: if set, Muon trains the hidden layers' kernels at this rate, and Adam the rest.
        See docs/presets.md#short-tasks.
      policy_muon_rate: Muon's rate for the policy, if it differs from the critic's. With 0, Adam
        trains all of the policy.
      muon_weight_decay: each update shrinks the kernels that Muon trains by this times its rate.
      muon_interval: the number of updates for which Muon keeps the matrix that orthogonalises a
        kernel's momentum.
      muon_scaled: Muon's steps have the published factor max(1, outputs / inputs)^0.5, and the same
        size at any `muon_interval`. Runs from before version 0.4 have False.
      max_gradient_norm: if set, the critic's and the policy's gradient are each clipped to it.
      target_rate: the rate tau at which target networks follow the online ones.
      chunk_length: the number of actions that one decision gives. See
        docs/agents.md#action-chunks.
      td_steps: the n of the n-step return in a TD target. A target covers a whole chunk at least.
        Above that, Q assumes the data's later actions.
      floor_steps: if above `td_steps`, no TD target is below the n-step return with this n. This
        and the next two are hindsight, which is sound only where nothing is left to chance. See
        docs/presets.md#hindsight.
      focus: the share of each batch that is drawn by prioritised sampling, from transitions that
        lead to higher rewards.
      return_floor: no TD target is below the return that followed in the data.
      normalize_observations: standardises observations by the training data's mean and deviation.
      fourier_columns: the columns of the observation, counted from 0, whose sines and cosines the
        networks also see. That sharpens Q along them, as at a maze's walls.
      reward_scale: the agent learns from `reward_scale * r + reward_shift`.
      reward_shift: the constant that is added to each reward after scaling.
      reward_min: the lowest reward, in the environment's units, or None for the data's. The range
        of rewards, widened to hold 0 and divided by 1 - gamma, is the range of Q.
      reward_max: the highest reward, or None for the data's.
      precision: the type of the products between hidden layers and in Muon, in training. 'auto' is
        'bfloat16' on a CPU with AVX-512 BF16 or a GPU from Ampere on, and 'float32' elsewhere.
      tf32: lets a GPU from Ampere on round the factors of float32 products to 10 bits in training,
        as TensorFlow and JAX do by default. False is true float32, and slower there. Acting and
        exports follow TensorFlow's own switch, whose "off" holds for training too.
    """

    critic: Critic | None = dataclasses.field(default_factory=FlowCritic)
    policy: Policy = dataclasses.field(default_factory=FlowPolicy)
    best_of_n: BestOfN = dataclasses.field(default_factory=BestOfN)
    pretraining: Pretraining | None = None
    backup: Literal["policy", "best_of_n", "in_sample"] = "policy"
    expectile: Annotated[float, pydantic.Field(gt=0, lt=1)] = 0.9
    risk: Rate = 1.0
    encoder: Encoder | None = None
    frame_stack: Count = 1
    image_shift: CountOrZero = 0
    history: Annotated[Count, pydantic.Field(le=64)] = 1
    max_action_change: Positive | tuple[Positive | None, ...] | None = None
    keep_action_levels: bool = True
    seed: CountOrZero = 0
    discount: Fraction = 0.99
    batch_size: Count = 256
    optimizer: OptimizerSetting = None
    learning_rate: Positive = 3e-4
    policy_learning_rate: Positive | None = None
    decay_steps: Annotated[Count | None, _UPWARDS] = None
    muon_rate: Positive | None = None
    policy_muon_rate: NonNegative | None = None
    muon_weight_decay: NonNegative = WEIGHT_DECAY
    muon_interval: Count = 1
    muon_scaled: bool = True
    max_gradient_norm: Positive | None = None
    target_rate: Rate = 0.005
    chunk_length: Count = 1
    td_steps: StepCount = 1
    floor_steps: StepCount = 1
    focus: Share = 0.0
    return_floor: bool = False
    normalize_observations: bool = False
    fourier_columns: tuple[CountOrZero, ...] = ()
    reward_scale: Positive = 1.0
    reward_shift: Finite = 0.0
    reward_min: Finite | None = None
    reward_max: Finite | None = None
    precision: Literal["float32", "bfloat16", "auto"] = "float32"
    tf32: bool = True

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
        if self.pretraining and (self.policy_learning_rate, self.policy_muon_rate) != (None, None):
            raise InputError(
                "With Agent.pretraining, the policy's rates are Pretraining.learning_rate and "
                "Pretraining.muon_rate. Leave policy_learning_rate and policy_muon_rate at None."
            )
        if self.optimizer and self.policy_learning_rate:
            raise InputError("A Keras optimiser has one rate: leave policy_learning_rate at None.")
        if self.fourier_columns and not self.normalize_observations:
            raise InputError("Agent.fourier_columns needs Agent.normalize_observations = True.")
        if proposal not in self.policy.proposals:
            offered = " or ".join(map(repr, self.policy.proposals))
            raise InputError(f"BestOfN.proposal = {proposal!r}, but {policy} offers {offered}.")
        for name, risk in {"Agent.risk": self.risk, "BestOfN.risk": self.best_of_n.risk}.items():
            if risk and risk < 1 and (reason := self.why_no_quantiles()):
                raise InputError(f"{name} = {risk} needs the distribution of returns. {reason}")
        if self.best_of_n.ranking == "distilled" and self.best_of_n.risk not in (None, self.risk):
            raise InputError(
                "The distilled critic knows only Agent.risk. Set BestOfN.ranking = 'full'."
            )

    def why_no_quantiles(self) -> str | None:
        """What keeps this agent from learning the distribution of returns, if anything does."""
        if not (self.critic and self.critic.learns_quantiles):
            return (
                "This agent learns no quantiles. Train one with FlowCritic.distributional = True, "
                "or with a QuantileCritic whose error is not 'squared'."
            )
        if self.backup == "in_sample":
            return "Agent.backup = 'in_sample' keeps only the mean of later steps. Take another."
        return None

    def horizons(self) -> list[int]:
        """The steps after which a TD target bootstraps, and then those of its floor, if any."""
        steps = max(self.td_steps, self.chunk_length)
        return [steps, self.floor_steps] if self.critic and self.floor_steps > steps else [steps]

    def rates(self, role: str) -> tuple[float, float | None]:
        """Adam's and Muon's, for the 'critic' or the 'policy'."""
        if role == "critic":
            return self.learning_rate, self.muon_rate
        muon_rate = self.muon_rate if self.policy_muon_rate is None else self.policy_muon_rate
        return self.policy_learning_rate or self.learning_rate, muon_rate

    def rounding(self) -> tuple[bool, bool]:
        """Whether training on this machine uses bfloat16, and whether it uses TF32."""
        is_fast = self.precision == "auto" and hardware.has_fast_bfloat16()
        return is_fast or self.precision == "bfloat16", self.tf32 and hardware.uses_tf32()
