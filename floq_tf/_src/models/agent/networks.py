"""All that an agent's settings build: its critic, policy, encoders and optimisers."""

import dataclasses
import json
import logging
import zlib
from collections.abc import Mapping
from typing import Any, NoReturn

import keras
import tensorflow as tf
from typing_extensions import Self

from floq_tf._src.models import weights
from floq_tf._src.models.agent.actuators import Actuators
from floq_tf._src.models.agent.encoders import Encoders
from floq_tf._src.models.agent.inference import Inference
from floq_tf._src.models.agent.normalizer import Normalizer
from floq_tf._src.models.agent.optimizer import AdamAndMuon, KerasOptimizer, Optimizer
from floq_tf._src.models.agent.settings import AgentSettings
from floq_tf._src.models.distributional import DistributionalModule
from floq_tf._src.models.in_sample import ValueModule
from floq_tf._src.models.module import Module
from floq_tf._src.models.parts import Problem
from floq_tf._src.utils import hardware, keras_objects
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.observations import History
from floq_tf._src.utils.settings import from_plain, to_plain
from floq_tf._src.utils.spec import Spec

log = logging.getLogger(__name__)


@dataclasses.dataclass
class Progress:
    """What an agent carries from one call of `fit` to the next, apart from its variables."""

    step: int = 0  # Offline updates plus online environment steps so far.
    online_episodes: int = 0  # Begun so far. Each has a seed of its own.
    online_data: tuple = ()  # What it collected outside any run folder.
    divergence: str | None = None  # A warning that its exports carry.
    estimate: dict[str, Any] | None = None  # They carry it too, as long as it is of their step.


class AgentNetworks(keras.Model):
    """A role is 'critic' or 'policy'. Each has its module, encoders, targets and optimiser."""

    def __init__(self, settings: AgentSettings, spec: Spec):
        hardware.gpus()  # Memory growth must be on before the first variable is made.
        super().__init__(name="agent", dtype="float32")
        self.settings = agent = settings.copy()
        self.spec, self.progress = spec, Progress()
        self.updates = tf.Variable(0, dtype=tf.int64, trainable=False)

        self.actuators = Actuators(spec, agent.max_action_change, agent.keep_action_levels)
        self.stacking = _stacking(agent, spec, self.actuators)
        self.normalizer = Normalizer(
            spec, agent.chunk_length, agent.normalize_observations, self.stacking, self.actuators
        )
        if max(agent.fourier_columns, default=-1) >= spec.observation_size:
            raise InputError(
                f"Agent.fourier_columns = {agent.fourier_columns} counts from 0, and an "
                f"observation has {spec.observation_size} numbers."
            )
        self.encoders = Encoders(agent, self.stacking.shapes(spec.observation_shapes))
        self.problem = Problem(
            self.encoders.size, self.normalizer.flat_size, agent.chunk_length,
            *_reward_range(agent, spec), agent.discount, agent.seed, agent.critic,
            needs_q_gradient=not agent.policy.is_cloned, risk=agent.risk,
        )  # fmt: skip
        conditioned = self.problem.observation_size + agent.policy.condition_size
        for_critic = dataclasses.replace(self.problem, observation_size=conditioned)
        self.critic = agent.critic.build(for_critic) if agent.critic else None
        self.policy = agent.policy.build(self.problem)
        self.value: ValueModule | None = None  # It learns with the critic.
        if self.critic and agent.backup == "in_sample":
            self.value = ValueModule(self.critic, agent.expectile)
        self.encoder_layers = [self.encoders.layers(role) for role in self.modules]  # For Keras.
        for role in self.modules:
            weights.start_targets(self.encoders.targets(role))

        self._named = weights.of_modules(self.modules | {"value": self.value})
        for role in self.modules:
            self._named.update(weights.of_modules({"encoder": self.encoders.layers(role)}))
        self._make_optimizers()
        self.inference = Inference(
            spec, self.normalizer, self.encoders, self.critic, self.policy, agent.best_of_n,
            agent.reward_scale, self._why_no_quantiles(),
        )  # fmt: skip
        self.built, self._first_checksum = True, self._checksum()

    def __reduce__(self) -> NoReturn:
        raise InputError("A trained agent cannot be pickled. Use floq_tf.save and floq_tf.load.")

    @property
    def step(self) -> int:
        """Offline updates plus online environment steps so far."""
        return self.progress.step

    @property
    def modules(self) -> dict[str, Module]:
        """By role."""
        return ({"critic": self.critic} if self.critic else {}) | {"policy": self.policy}

    @property
    def was_given_weights(self) -> bool:
        """Whether it is untrained, and yet someone has loaded or set weights."""
        return not self.step and self._checksum() != self._first_checksum

    def targets(self, role: str) -> list[tuple[keras.Layer, keras.Layer]]:
        """Its target networks and its encoders', each with the online one."""
        return [*self.modules[role].targets(), *self.encoders.targets(role)]

    def state(self) -> weights.Named:
        """Everything that an update changes, by the names that checkpoints store."""
        slots = {name: x for own in self.optimizers.values() for name, x in own.state.items()}
        return {**self._named, "adam/updates": self.updates, **slots}

    def weights_of(self, role: str) -> weights.Named:
        """With its targets' and its encoders'."""
        value = self.value if role == "critic" else None
        owned = weights.of_modules({role: self.modules[role], "value": value})
        return owned | weights.of_modules({"encoder": self.encoders.layers(role)})

    def start_from(self, saved: Mapping[str, Any], step: int | None = None) -> list[str]:
        """Takes weights by the names of `state`. Resuming, loading and warm starts all come here.

        Args:
          saved: a checkpoint, or only some networks of one.
          step: where training goes on, with the optimisers' state. Then nothing may be missing.
            With None, the optimisers and the step stay as they are.

        Returns:
          The networks that were not saved. A target among them starts equal to its online one.
        """
        wanted = self._named if step is None else self.state()
        fresh = weights.missing_networks(wanted, saved) if step is None else {}
        taken = {name: x for name, x in wanted.items() if name not in fresh}
        for name, variable in taken.items():
            if name not in saved or tuple(saved[name].shape) != tuple(variable.shape):
                raise InputError(f"The saved weights do not fit the settings: see {name}.")
        for name, variable in taken.items():
            variable.assign(saved[name])
        is_fresh = {id(wanted[name]) for name in fresh}
        for role in self.modules:
            pairs = self.targets(role)
            weights.start_targets([x for x in pairs if is_fresh & set(map(id, x[0].weights))])
        self.progress.step = self.step if step is None else step
        self.progress.online_episodes = int(saved.get("online/episode", -1)) + 1
        return list(dict.fromkeys(fresh.values()))

    def rebuilt(self, settings: AgentSettings, spec: Spec) -> Self:
        """A copy that has come as far, with settings or a spec that need the same weights."""
        model = type(self)(settings, spec)
        model.start_from(self.state(), self.step)
        model.progress = dataclasses.replace(self.progress)
        if to_plain(settings.best_of_n) != to_plain(self.settings.best_of_n):
            model.progress.estimate = None
        return model

    def get_config(self) -> dict[str, str]:
        parts = {"settings": to_plain(self.settings), "spec": vars(self.spec)}
        return {name: json.dumps(part) for name, part in parts.items()}  # Keras leaves text alone.

    @classmethod
    def from_config(cls, config: dict[str, str]) -> Self:
        settings, spec = (json.loads(config[name]) for name in ("settings", "spec"))
        return cls(from_plain(settings), Spec.from_json(spec))

    def _why_no_quantiles(self) -> str | None:
        agent = self.settings
        if (reason := agent.why_no_quantiles()) or isinstance(self.critic, DistributionalModule):
            return reason
        reason = f"{type(agent.critic).__name__} builds a module of its own, without quantiles."
        if min(agent.risk, agent.best_of_n.risk or 1) < 1:
            raise InputError(f"A risk below 1 needs the distribution of returns. {reason}")
        return reason

    def _checksum(self) -> int:
        return zlib.crc32(b"".join(weight.numpy().tobytes() for weight in self._named.values()))

    def _make_optimizers(self) -> None:
        agent, made = self.settings, {}
        self.optimizer = None  # A Keras optimiser, where callbacks look for the learning rate.
        for role in ["critic"] if agent.pretraining else self.modules:
            following = {id(x) for target, _ in self.targets(role) for x in target.weights}
            own = self.weights_of(role)
            own = {name: x for name, x in own.items() if x.trainable and id(x) not in following}
            made[role] = (
                self._keras_optimizer(role, own) if agent.optimizer else self._ours(role, own)
            )
        self.optimizers: dict[str, Optimizer] = made

    def _ours(self, role: str, trained: weights.Named) -> Optimizer:
        agent, is_policy = self.settings, role == "policy"
        return AdamAndMuon(
            trained, self.updates, *agent.rates(role), decay_steps=agent.decay_steps,
            hidden_kernels=weights.hidden_kernels([self.modules, self.value]),
            muon_interval=agent.muon_interval, muon_scaled=agent.muon_scaled,
            weight_decay=agent.muon_weight_decay, max_gradient_norm=agent.max_gradient_norm,
            update_interval=agent.policy.update_interval if is_policy else 1,
            adam_coasts=is_policy and agent.policy.delays_as_rebrac,
        )  # fmt: skip

    def _keras_optimizer(self, role: str, trained: weights.Named) -> Optimizer:
        """Each part counts its own steps. They share one learning rate, so a callback sets both."""
        agent, first = self.settings, self.optimizer
        optimizer = keras_objects.make_optimizer(agent.optimizer, agent.learning_rate)
        if first is None:
            self.optimizer = optimizer
        else:
            getattr(optimizer, "inner_optimizer", optimizer).learning_rate = lambda: (
                first.learning_rate
            )
        return KerasOptimizer(optimizer, role, trained, agent.max_gradient_norm)


def _stacking(agent: AgentSettings, spec: Spec, actuators: Actuators) -> History:
    if agent.history == 1 and not actuators.is_limited:
        return History(images=agent.frame_stack)
    if spec.camera_layout:
        raise InputError(
            "Agent.history and Agent.max_action_change take observations without images. For a "
            "history of images, set Agent.frame_stack."
        )
    assert spec.median_actions is not None, "these settings cannot change once it is trained"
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
