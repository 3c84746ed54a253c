"""The agent that users hold: its settings and, once it is built, their model."""

import functools
import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import Self

from floq_tf._src.data.tasks import inspection
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.data.tasks.task import Task
from floq_tf._src.models.agent.settings import AgentSettings
from floq_tf._src.models.model import Model
from floq_tf._src.training import summary
from floq_tf._src.training.controller import Controller
from floq_tf._src.utils import changes, gin_files, hardware, user_code
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.files import PathLike

_WARM_START = " With fit(init_from=...), that starts from this one's weights."
log = logging.getLogger(__name__)


class Agent(AgentSettings):
    """An offline RL agent: a critic, a policy, and the settings by which they learn.

    By default it is floq (Agrawalla et al. 2025, arXiv 2509.06863) with the paper's settings.
    `floq_tf.fit` trains it, or `update` does in a loop of your own. It copies the parts that it is
    given, so change them as in `agent.policy.alpha = 3`. Once it is trained, few settings may
    change: see docs/runs.md#changing-settings.

    >>> fql = floq_tf.Agent(critic=floq_tf.MonolithicCritic(), discount=0.995)
    >>> fql.policy.alpha = 300
    >>> fql.step
    0
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        # Copies, so that a change to one agent's parts leaves other agents alone.
        self.critic, self.policy = self.critic and self.critic.copy(), self.policy.copy()
        self.encoder = self.encoder and self.encoder.copy()
        self.pretraining = self.pretraining and self.pretraining.copy()
        self._model: Model | None = None

    @classmethod
    def from_gin(
        cls,
        files: PathLike | Sequence[PathLike] = (),
        bindings: str | Sequence[str] = (),
        trust_code: bool = False,
    ) -> Self:
        """Makes the agent that the commands would make of these files and bindings.

        What the files say of the task and the schedule is left out, since `fit` takes that. Their
        task decides only whether a preset uses hindsight: see docs/presets.md#hindsight.

        Args:
          files: as for `--gin_file`. Those that ship with floq_tf are found from anywhere.
          bindings: as for `--gin_param`. They come after the files, and so win.
          trust_code: runs the code that a file in a run folder names. Yours need no such word.

        Returns:
          A new, untrained agent.

        >>> sprint = floq_tf.Agent.from_gin("gin/presets/sprint.gin", ["FlowPolicy.alpha=3"])
        >>> sprint.policy.alpha, sprint.batch_size
        (3.0, 512)
        """
        paths = [files] if isinstance(files, str | os.PathLike) else files
        bindings = [bindings] if isinstance(bindings, str) else bindings
        with user_code.trusting(trust_code), gin_files.parsed(list(map(str, paths)), bindings):
            task, agent = Task.of_gin(), gin_files.build(cls)
        gin_files.warn_if_unused(bindings, agent.entries())
        if task.sparse_rewards:
            log.warning(
                "These files are tuned for sparse rewards: pass sparse_rewards=True to fit."
            )
        return agent

    @property
    def step(self) -> int:
        """Offline updates plus online environment steps so far."""
        return self._model.step if self._model else 0

    @property
    def was_given_weights(self) -> bool:
        """Whether its model is untrained, and yet has weights that were loaded or set."""
        return bool(self._model and self._model.was_given_weights)

    def act(
        self, observations: Any, *, seed: int | None = None, deterministic: bool = False
    ) -> np.ndarray:
        """Chooses actions as evaluation does, by best of N if the agent has candidates.

        Args:
          observations: one [O] or a batch [B, O], in the environment's units. If the data had
            named columns or images, a dict or a table with those names will do. An agent with a
            history or a rate limit takes its newest steps: see docs/control.md#history.
          seed: repeats a whole call. With None, each call draws new noise.
          deterministic: makes each action depend on its observation alone.

        Returns:
          Actions [A] or [B, A] in the environment's units. Chunks of h are [h, A] or [B, h, A].

        >>> agent.act(np.zeros((4, 1)), seed=0).shape  # The agent of `fit`'s example.
        (4, 1)
        """
        return self.model.inference.act(observations, seed, deterministic)

    def controller(self) -> Controller:
        """Makes a deterministic controller, which keeps the history and plays chunks.

        Returns:
          An object with `reset(actions=None)`, `step(observations)` and `in_range`, for one plant
          or a batch: see docs/control.md.

        >>> controller = agent.controller()  # The agent of `fit`'s example.
        >>> controller.step([0.5]).shape, controller.in_range
        ((1,), True)
        """
        return Controller(self.model)

    def q(self, observations: Any, actions: ArrayLike, num_steps: int | None = None) -> np.ndarray:
        """Estimates Q(s, a), as the mean over the critic's members and start values.

        Args:
          observations: as for `act`.
          actions: one for each observation, shaped as `act` gives them.
          num_steps: the Euler steps of a flow critic, from 1 to 1024. By default as in training.

        Returns:
          One number, or [B] for a batch, with `reward_scale` undone.

        >>> agent.q(np.zeros((4, 1)), np.zeros((4, 1))).shape  # The agent of `fit`'s example.
        (4,)
        """
        return self.model.inference.q(observations, actions, num_steps)

    def quantiles(
        self, observations: Any, actions: ArrayLike, levels: ArrayLike, num_steps: int | None = None
    ) -> np.ndarray:
        """Estimates quantiles of the discounted return: see docs/agents.md#risk.

        Args:
          observations: as for `act`.
          actions: as for `q`.
          levels: numbers between 0 and 1. The quantile at 0.1 has a tenth of the returns below it.
          num_steps: as for `q`.

        Returns:
          [B, levels], or [levels] for one observation, with `reward_scale` undone.

        >>> careful = floq_tf.Agent(critic=floq_tf.QuantileCritic(hidden=(16,)), risk=0.25)
        >>> careful.build(dataset)  # The data of `fit`'s example.
        >>> careful.quantiles(np.zeros((4, 1)), np.zeros((4, 1)), [0.1, 0.5, 0.9]).shape
        (4, 3)
        """
        return self.model.inference.quantiles(observations, actions, levels, num_steps)

    def build(
        self,
        dataset: Dataset,
        action_low: ArrayLike | None = None,
        action_high: ArrayLike | None = None,
    ) -> None:
        """Makes the networks of an untrained agent, so that `update` can train them.

        Args:
          dataset: gives the sizes, the range of the rewards and the observations' statistics. A
            typical part of the data will do.
          action_low: one number, or one for each dimension. By default the data's.
          action_high: as `action_low`.

        >>> cloning = floq_tf.Agent(critic=None, policy=floq_tf.GaussianPolicy(hidden=(16,)))
        >>> cloning.build(dataset, action_low=-1, action_high=1)  # The data of `fit`'s example.
        """
        if self.step:
            raise InputError("This agent is trained, and `build` would discard its weights.")
        if not isinstance(dataset, Dataset):
            raise InputError("dataset must be a floq_tf.Dataset: see Dataset(...).")
        hardware.check_one_device()
        low, high = np.asarray(action_low).tolist(), np.asarray(action_high).tolist()
        task = Task(action_low=low, action_high=high)  # For its checks.
        spec = inspection.inspect([dataset], None, None, task.action_low, task.action_high)
        self.model = Model(self, spec)

    def update(self, batch: Mapping[str, Any]) -> dict[str, float]:
        """Makes one update on a batch of your own. The first call with a batch size compiles.

        Args:
          batch: arrays or tensors in the environment's units, under the keys `observations` and
            `next_observations` (as for `act`), `actions` (as `act` gives them), `rewards` [B] and
            `terminals` [B], which is 1 where the task ended and 0 at a time limit. ReBRAC also
            reads `next_actions`. For n-step returns or chunks, `rewards` and `terminals` are
            [B, n], where n is the larger of `td_steps` and `chunk_length`, and
            `next_observations` is n steps later.

        Returns:
          The losses from before the update, by the names in docs/metrics.md.

        >>> cloning = floq_tf.Agent(critic=None, policy=floq_tf.GaussianPolicy(hidden=(16,)))
        >>> cloning.build(dataset)  # The data of `fit`'s example.
        >>> batch = {
        ...     "observations": dataset.observations[:32], "actions": dataset.actions[:32],
        ...     "rewards": dataset.rewards[:32], "terminals": 1 - dataset.masks[:32],
        ...     "next_observations": dataset.next_observations[:32],
        ... }
        >>> sorted(cloning.update(batch)), cloning.step
        (['policy/bc_loss', 'policy/std'], 1)
        """
        return self.model.own_batches.update(batch)

    def summary(self) -> None:
        """Prints the agent's networks and their sizes, as `print(agent)` does.

        >>> floq_tf.Agent().summary()
        FlowCritic of 512-512-512-512 and FlowPolicy of 512-512-512-512, not built yet.
        """
        print(self)

    def __str__(self) -> str:
        return summary.of_model(self._model) if self._model else summary.of_settings(self)

    def __deepcopy__(self, memo: dict) -> Self:
        twin = self.copy()
        if self._model:
            twin.model = self._model.rebuilt(self._model.settings, self._model.spec)
        return twin

    @property
    def model(self) -> Model:
        """The `keras.Model` of a built agent, with its `critic` and `policy`: see docs/keras.md.

        A setting that was changed takes effect here or is refused, so ask again after a change.

        >>> agent.model.critic([tf.zeros([4, 1]), tf.zeros([4, 1])]).shape  # Of `fit`'s example.
        TensorShape([4])
        """
        if (old := self._model) is None:
            raise InputError("This agent is untrained: use floq_tf.fit, floq_tf.load or its build.")
        before, now = old.settings.entries(), self.entries()
        done, advice = changes.StepsDone(old.step), "Set them back, or make a new Agent."
        if old.step and changes.check(before, now, done, "this agent", advice + _WARM_START):
            self.model = old = old.rebuilt(self, old.spec)
        elif not old.step and [x.text for x in before.values()] != [x.text for x in now.values()]:
            new = Model(self, old.spec)
            if old.was_given_weights:
                given = {k: x for role in old.modules for k, x in old.weights_of(role).items()}
                if new.start_from(given):
                    raise InputError("These settings do not fit the weights that it was given.")
            self.model = old = new
        return old

    @model.setter
    def model(self, model: Model) -> None:
        self._model = model
        model.on_compile = functools.partial(setattr, self, "optimizer")
