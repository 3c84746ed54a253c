"""An agent's settings, built: its networks, their optimisers, and how a batch is made. No I/O."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import tensorflow as tf

from floq_tf._src.agents import n_step, weights
from floq_tf._src.agents.actuators import Actuators
from floq_tf._src.agents.encoders import Encoders, shifted
from floq_tf._src.agents.inference import Inference
from floq_tf._src.agents.normalizer import Normalizer
from floq_tf._src.agents.optimizer import Optimizer
from floq_tf._src.agents.settings import AgentSettings
from floq_tf._src.base import hardware
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.noise import Noise
from floq_tf._src.base.observations import History, Observation
from floq_tf._src.base.spec import Spec
from floq_tf._src.data.replay import MixedReplay, OnlineData, Sample
from floq_tf._src.data.returns import Returns
from floq_tf._src.learning.in_sample import ValueModule
from floq_tf._src.learning.parts import Batch, Module, Problem

log = logging.getLogger(__name__)


class Model:
    """A role is 'critic' or 'policy'. Each has its module, encoders, targets and optimiser."""

    def __init__(self, settings: AgentSettings, spec: Spec):
        hardware.gpus()  # Memory growth must be on before the first variable is made.
        self.settings = agent = settings.copy()
        self.spec = spec
        self.step = 0  # Offline updates plus online environment steps so far.
        self.online_episodes = 0  # Begun so far. Each has a seed of its own.
        self.online_data: OnlineData | None = None  # What it collected outside any run folder.
        self.divergence: str | None = None  # A warning that its exports carry.
        self.updates = tf.Variable(0, dtype=tf.int64, trainable=False)
        self.compiled: dict[str, Any] = {}  # Train steps, which later calls use again.

        self.actuators = Actuators(spec, agent.max_action_change, agent.keep_action_levels)
        self.history = _history(agent, spec, self.actuators)
        self.normalizer = Normalizer(
            spec, agent.chunk_length, agent.normalize_observations, self.history, self.actuators
        )
        self.encoders = Encoders(agent, self.history.shapes(spec.observation_shapes))
        self.problem = Problem(
            self.encoders.size, self.normalizer.flat_size, agent.chunk_length,
            *_reward_range(agent, spec), agent.discount, agent.seed, agent.critic,
            needs_q_gradient=not agent.policy.is_cloned,
        )  # fmt: skip
        conditioned = self.problem.observation_size + agent.policy.condition_size
        for_critic = dataclasses.replace(self.problem, observation_size=conditioned)
        self.critic = agent.critic.build(for_critic) if agent.critic else None
        self.policy = agent.policy.build(self.problem)
        self.value: ValueModule | None = None  # It learns with the critic.
        if self.critic and agent.backup == "in_sample":
            self.value = ValueModule(self.critic, agent.expectile)
        self.modules: dict[str, Module] = {"critic": self.critic} if self.critic else {}
        self.modules["policy"] = self.policy

        self.targets = {
            role: [*module.targets(), *self.encoders.targets(role)]
            for role, module in self.modules.items()
        }
        self.reset_targets()
        self._weights = weights.of_modules(self.modules | {"value": self.value})
        for role in self.modules:
            self._weights |= weights.of_modules({"encoder": self.encoders.layers(role)})
        learning = ["critic"] if agent.pretraining else self.modules
        self.optimizers = {role: self._optimizer(role) for role in learning}
        self.inference = Inference(
            spec, self.normalizer, self.encoders, self.critic, self.policy, agent.best_of_n,
            agent.reward_scale,
        )  # fmt: skip

    def __reduce__(self) -> NoReturn:
        raise InputError("A trained agent cannot be pickled. Use floq_tf.save and floq_tf.load.")

    def variables(self) -> weights.Named:
        """Everything that an update changes, by the names that checkpoints store."""
        slots = {name: x for own in self.optimizers.values() for name, x in own.state.items()}
        return self._weights | {"adam/updates": self.updates} | slots

    def weights_of(self, role: str) -> weights.Named:
        """With its targets' and its encoders'."""
        value = self.value if role == "critic" else None
        owned = weights.of_modules({role: self.modules[role], "value": value})
        return owned | weights.of_modules({"encoder": self.encoders.layers(role)})

    def restore(self, values: Mapping[str, Any], step: int) -> None:
        """From what `variables` gave, or a checkpoint."""
        for name, variable in self.variables().items():
            if name not in values or tuple(values[name].shape) != tuple(variable.shape):
                raise InputError(f"The saved weights do not fit the settings: see {name}.")
            variable.assign(values[name])
        self.step, self.online_episodes = step, int(values.get("online/episode", -1)) + 1

    def rebuilt(self, settings: AgentSettings, spec: Spec) -> "Model":
        """A copy that has come as far, with settings or a spec that need the same weights."""
        model = Model(settings, spec)
        model.restore(self.variables(), self.step)
        model.online_episodes, model.divergence = self.online_episodes, self.divergence
        model.online_data = self.online_data
        return model

    def reset_targets(self) -> None:
        for pairs in self.targets.values():
            for target, online in pairs:
                target.set_weights(online.get_weights())

    def returns(self) -> Returns | None:
        """How replay should add rewards up, if this agent uses the data's returns."""
        agent, worst = self.settings, self.problem.reward_min
        if not (agent.focus or agent.return_floor):
            return None
        return Returns(agent.discount, agent.reward_scale, agent.reward_shift, worst)

    def sample(self, source: MixedReplay, noise: Noise) -> Sample:
        agent = self.settings
        return source.sample(
            noise, agent.batch_size, agent.chunk_length, agent.horizons(), agent.focus
        )

    def batch(
        self, sample: Sample, observations: Sequence[Observation], noise: Noise, horizon: int = 0
    ) -> Batch:
        """Transitions up to the `horizon`-th of the agent's horizons.

        `observations` are what `MixedReplay.observe` gives. They are not encoded yet.
        """
        agent, (window, valid, _, floors) = self.settings, sample
        window = window._replace(rewards=agent.reward_scale * window.rewards + agent.reward_shift)
        length = agent.horizons()[horizon] + agent.chunk_length
        window, valid = tf.nest.map_structure(lambda x: x[:, :length], (window, valid))
        ends = observations[0], observations[1 + horizon]
        batch = n_step.make_batch(window, valid, ends, self.normalizer, agent.discount, noise)
        if agent.image_shift:
            batch = shifted(batch, agent.image_shift, noise)
        return batch if floors is None or not agent.return_floor else batch._replace(floors=floors)

    def _optimizer(self, role: str) -> Optimizer:
        agent, is_policy = self.settings, role == "policy"
        return Optimizer(
            weights.trained(self.weights_of(role), self.targets[role]), self.updates,
            *agent.rates(role), decay_steps=agent.decay_steps,
            hidden_kernels=weights.hidden_kernels([self.modules, self.value]),
            muon_interval=agent.muon_interval, weight_decay=agent.muon_weight_decay,
            muon_scaled=agent.muon_scaled,
            update_interval=agent.policy.update_interval if is_policy else 1,
            adam_coasts=is_policy and agent.policy.delays_as_rebrac,
        )  # fmt: skip


def _history(agent: AgentSettings, spec: Spec, actuators: Actuators) -> History:
    if agent.history == 1 and not actuators.is_limited:
        return History(images=agent.frame_stack)
    if spec.camera_layout:
        raise InputError(
            "Agent.history and Agent.max_action_change take observations without images. For a "
            "history of images, set Agent.frame_stack."
        )
    assert spec.median_actions is not None, "these settings cannot change in an older run"
    return History(agent.history, first_actions=tuple(spec.median_actions))


def _reward_range(agent: AgentSettings, spec: Spec) -> tuple[float, float]:
    """The range of the rewards that the agent sees. It holds 0, the reward after the end."""
    low = spec.reward_min if agent.reward_min is None else agent.reward_min
    high = spec.reward_max if agent.reward_max is None else agent.reward_max
    if None not in (agent.reward_min, agent.reward_max) and low > high:
        raise InputError(f"Agent.reward_min = {low} is above Agent.reward_max = {high}.")
    bounds = [0.0, *(agent.reward_scale * r + agent.reward_shift for r in (low, high))]
    if not any(bounds):
        log.warning(
            "Every reward is 0, so Q has nothing to learn. Assuming rewards in [-1, 0]. If others "
            "will come online, set Agent.reward_min and Agent.reward_max."
        )
        return -1.0, 0.0
    return min(bounds), max(bounds)
