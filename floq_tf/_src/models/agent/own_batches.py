"""Updates on the caller's own batches, for `Agent.update` and for Keras's `fit`."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import keras
import numpy as np

from floq_tf._src.models.agent import batches, features, inputs
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.parts import Metrics
from floq_tf._src.utils import hardware
from floq_tf._src.utils.errors import InputError, RunError
from floq_tf._src.utils.graphs import traced

log = logging.getLogger(__name__)


class OwnBatches:
    """Checks each batch, and gives it to the model's steps. Each batch size compiles once."""

    def __init__(self, model: Any):
        self._model, (self._bfloat16, self._tf32) = model, model.settings.rounding()
        self._train_step, self._test_step = (
            traced(self._tuned_step, xla=True),
            traced(model.test_step),
        )
        self._has_begun = self._has_warned = False
        self._sizes: set[int] = set()  # Of the batches so far.
        self.totals: dict[str, np.ndarray] = {}  # Over an epoch: each metric's sum, and its rows.

    def update(self, batch: Mapping[str, Any]) -> dict[str, float]:
        hardware.check_one_device()
        model, batch = self._model, self._checked(batch)
        if not self._has_begun:
            self._begin(batch)
        self._check_rewards(batch["rewards"])
        untried = () if (size := len(batch["rewards"])) in self._sizes else model.state().values()
        with hardware.tf32(self._tf32), hardware.explaining_memory(untried):
            logs = {name: float(value) for name, value in self._train_step(batch).items()}
        self._sizes.add(size)
        model.progress.step += 1
        for name, value in logs.items():
            if name.endswith("loss") and not math.isfinite(value):
                raise RunError(f"{name} is not finite at step {model.step}: training has diverged.")
        policy_was_due = int(model.updates) % model.settings.policy.update_interval == 0
        return {name: x for name, x in logs.items() if policy_was_due or name.startswith("critic/")}

    def measure(self, batch: Mapping[str, Any]) -> dict[str, float]:
        with features.explaining_checks():
            return {name: float(x) for name, x in self._test_step(self._checked(batch)).items()}

    def next_mean(self, step: Callable[[Any], dict], batches: Iterator) -> dict[str, float]:
        """Gives Keras's next batch to `update` or `measure`. Returns the epoch's means so far."""
        batch, *others = keras.utils.unpack_x_y_sample_weight(next(batches))
        if any(other is not None for other in others):
            raise InputError("A batch is one dict, without targets or sample weights.")
        logs, rows = step(batch), np.size(batch["rewards"])
        for name, value in logs.items():
            self.totals[name] = self.totals.get(name, 0) + np.array([value * rows, rows])
        return {name: float(total / rows) for name, (total, rows) in self.totals.items()}

    def _tuned_step(self, batch: Mapping[str, Any]) -> Metrics:
        with kernels.tuned(bfloat16=self._bfloat16, xla_cpu=not hardware.gpus()):
            return self._model.train_step(batch)

    def _begin(self, batch: Mapping[str, Any]) -> None:
        agent = self._model.settings
        if agent.pretraining and not self._model.step:
            raise InputError(
                "With Agent.pretraining the policy learns before the critic, which only "
                "`floq_tf.fit` does. Call that first, or set pretraining=None to update both parts."
            )
        hindsight = {"focus": agent.focus, "return_floor": agent.return_floor}
        for name, is_set in (hindsight | {"floor_steps": len(agent.horizons()) > 1}).items():
            if is_set:
                log.warning("Agent.%s needs whole episodes, so `update` goes without it.", name)
        self.measure(batch)  # For its checks, which XLA would skip.
        self._has_begun = True

    def _checked(self, batch: Mapping[str, Any]) -> dict[str, Any]:
        """As arrays of the shapes that the agent takes."""
        batches.check_keys(batch)
        model, read = self._model, dict[str, Any]()
        for key, values in batch.items():
            if key.endswith("observations"):
                read[key] = inputs.read_observations(values, model.spec, model.encoders.shapes)[0]
            elif key.endswith("actions"):
                shape, layout = model.normalizer.action_shape, model.spec.action_layout
                read[key] = inputs.read_batch(key, values, shape, layout)[0]
            else:
                read[key] = inputs.read_batch(key, values, (model.settings.horizons()[0],), None)[0]
        sizes = {len(getattr(values, "vector", values)) for values in read.values()}
        if len(sizes) > 1 or not min(sizes):
            raise InputError(
                f"The batch's arrays must have one length above 0, and have {sorted(sizes)}."
            )
        if not np.isin(read["terminals"], (0, 1)).all():
            raise InputError("terminals must be 0 or 1.")
        return read

    def _check_rewards(self, rewards: np.ndarray) -> None:
        agent, problem = self._model.settings, self._model.problem
        scaled = agent.reward_scale * rewards + agent.reward_shift
        beyond = max(problem.reward_min - scaled.min(), scaled.max() - problem.reward_max)
        is_outside = beyond > 0.01 * (problem.reward_max - problem.reward_min)
        if self._model.critic and is_outside and not self._has_warned:
            self._has_warned = True
            log.warning(
                "This batch has rewards outside the range that the agent was built for, so Q may "
                "leave the range of its critic. Set Agent.reward_min and Agent.reward_max."
            )
