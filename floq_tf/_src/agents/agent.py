"""The agent that users hold: its settings and, once it is trained, the model that they built."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from floq_tf._src.agents.model import Model
from floq_tf._src.agents.settings import AgentSettings
from floq_tf._src.base import changes
from floq_tf._src.base.errors import InputError


class Agent(AgentSettings):
    """An offline RL agent: floq with the paper's settings, unless told otherwise.

    The public interface is the settings, `act`, `q` and `step`. `floq_tf.fit` trains it.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        # Copies, so that a change to one agent's parts leaves other agents alone.
        self.critic, self.policy = self.critic and self.critic.copy(), self.policy.copy()
        self.encoder = self.encoder and self.encoder.copy()
        self.pretraining = self.pretraining and self.pretraining.copy()
        self._model: Model | None = None

    @property
    def step(self) -> int:
        """Offline updates plus online environment steps so far."""
        return self._model.step if self._model else 0

    def act(
        self, observations: Any, *, seed: int | None = None, deterministic: bool = False
    ) -> np.ndarray:
        """Actions for one observation or a batch, in the environment's units.

        A `seed` repeats a whole call. If `deterministic`, each depends on its observation alone.
        """
        return self.model.inference.act(observations, seed, deterministic)

    def q(self, observations: Any, actions: ArrayLike, num_steps: int | None = None) -> np.ndarray:
        """Q of one pair or a batch, integrated in `num_steps` (by default, as in training)."""
        return self.model.inference.q(observations, actions, num_steps)

    @property
    def model(self) -> Model:
        """The only way to it, so a setting that was changed either takes effect or is refused."""
        if (old := self._model) is None:
            raise InputError("This agent is untrained: use floq_tf.fit or floq_tf.load.")
        done, advice = changes.Progress(old.step), "Set them back, or make a new Agent."
        if not changes.check(old.settings.entries(), self.entries(), done, "this agent", advice):
            return old
        new = Model(self, old.spec)
        new.restore(old.variables(), old.step)
        self._model = new
        return new

    @model.setter
    def model(self, model: Model) -> None:
        self._model = model
