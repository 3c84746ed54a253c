"""From a log and an agent to an estimate."""

import copy
import logging
import math
import numbers
from collections.abc import Sequence

import numpy as np

from floq_tf._src.agents.agent import Agent
from floq_tf._src.agents.model import Model
from floq_tf._src.base import progress, seeds
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.spec import Transition
from floq_tf._src.critics.monolithic import MonolithicCritic
from floq_tf._src.learning.critic import Critic
from floq_tf._src.ope import behavior, fitted_q
from floq_tf._src.ope.coverage import Neighbourhoods
from floq_tf._src.ope.decisions import Decisions
from floq_tf._src.ope.estimate import Estimate, judge
from floq_tf._src.tasks import inspection
from floq_tf._src.tasks.dataset import Dataset
from floq_tf._src.tasks.exploration import exploration

log = logging.getLogger(__name__)

FITS = 4
_HORIZONS = 4  # After backups over so many, 2% of the first guess is left in a value.
_USUAL_UPDATES = 2_000, 50_000  # Between these, a fit is as long as the training was.


def estimate(
    agent: Agent,
    dataset: Dataset,
    *,
    critic: Critic | None = None,
    updates: int | None = None,
    seed: int = 0,
) -> Estimate:
    """Estimates from `dataset` alone whether the agent's policy is better than the logged one.

    This is off-policy evaluation by fitted Q evaluation (Le et al. 2019, arXiv 1903.08738): a new
    critic learns Q(s, a) = r + gamma Q(s', pi(s')), and is read at the episodes' first states.

    Args:
      agent: trained. It is judged as it acts, with best of N and chunks.
      dataset: whole episodes, which need not be those that it was trained on.
      critic: the settings of the evaluator. By default a small `MonolithicCritic`.
      updates: of each of the evaluator's fits. By default, enough for the horizon.
      seed: of those fits.

    Returns:
      The policy's `value`, the logs' `behavior_value`, a 95% interval of their difference, and a
      `verdict` with its `reason`: see docs/without-a-simulator.md#the-estimate.

    >>> floq_tf.estimate(agent, dataset, updates=10).verdict  # After `fit`'s example.
    'cannot tell'
    """
    if not isinstance(dataset, Dataset):
        raise InputError("dataset must be a floq_tf.Dataset: see Dataset.load(...).")
    if not isinstance(critic, Critic | None):
        raise InputError(f"critic must be settings such as floq_tf.FlowCritic(), not {critic!r}.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 on, not {seed!r}.")
    return Estimator([dataset], agent.model, critic, updates, seed).estimate(agent.model)


class Estimator:
    """For `model`, and for any other checkpoint of its run."""

    def __init__(
        self,
        parts: Sequence[Dataset],
        model: Model,
        critic: Critic | None = None,
        updates: int | None = None,
        seed: int = 0,
    ):
        if updates is not None and not (
            isinstance(updates, numbers.Integral) and updates >= fitted_q.SNAPSHOTS
        ):
            raise InputError(f"updates must be {fitted_q.SNAPSHOTS} or more, not {updates!r}.")
        data, agent, self._seed = _joined(parts, model), model.settings, seed
        self.behavior = behavior.of(data, agent.discount, agent.chunk_length)
        self._decisions = decisions = Decisions(data, self.behavior, model)
        self._neighbourhoods, self._exploration = Neighbourhoods(decisions), exploration(parts[0])
        needed = math.ceil(_HORIZONS * decisions.weight / fitted_q.TARGET_RATE)
        self._updates = updates or max(needed, int(np.clip(model.step, *_USUAL_UPDATES)))
        self._had_time = self._updates >= needed
        width = 64 if model.spec.observation_size + model.normalizer.flat_size <= 16 else 128
        critic = critic or MonolithicCritic(hidden=(width,) * 3, members=1, scaled_output=True)
        self._evaluator = fitted_q.FittedQ(critic, decisions, self._updates)

    def estimate(self, model: Model) -> Estimate:
        log.info(
            "Estimating step %s: %d fits of %s updates.",
            f"{model.step:,}", FITS, f"{self._updates:,}",
        )  # fmt: skip
        policy_actions = self._decisions.policy_actions(model)
        coverage, visits = self._neighbourhoods.walk(policy_actions)
        snapshots = []
        with progress.bar("Fitting", FITS * self._updates, "update") as bar:
            for fit in range(FITS):
                seed = seeds.derive(self._seed, "evaluator", fit)
                for snapshot in self._evaluator.fit(policy_actions, visits, seed):
                    snapshots.append(snapshot)
                    bar.update(self._updates // fitted_q.SNAPSHOTS)
                log.info("  Fit %d: %.4g", fit + 1, snapshots[-1].mean())
        return judge(
            np.reshape(snapshots, (FITS, fitted_q.SNAPSHOTS, -1)), self._evaluator.value_range,
            self._had_time, self.behavior, coverage, self._exploration, model.step,
            model.settings.discount,
        )  # fmt: skip


def refuse_images(model: Model) -> None:
    if model.spec.camera_layout:
        raise InputError("Estimates take vectors only: pixels do not show which states are alike.")


def _joined(parts: Sequence[Dataset], model: Model) -> Transition:
    refuse_images(model)
    parts = [copy.copy(part) for part in parts]  # Arranging must leave the caller's as it is.
    for part in parts:
        part.arrange(model.spec)
    inspection.check_data(model.spec, parts, None)
    inspection.check_chunks(parts[0], model.settings.chunk_length)
    columns = ([getattr(part, name) for part in parts] for name in Transition._fields)
    return Transition(*(np.concatenate(x) if len(x) > 1 else x[0] for x in columns))
