"""From a log and an agent to an estimate, by the estimator that the log supports."""

import dataclasses
import logging
import numbers
from collections.abc import Sequence
from typing import Literal

import numpy as np

from floq_tf._src.control import fitted_q
from floq_tf._src.control.estimate import Estimator
from floq_tf._src.control.fqe_estimator import FQEEstimator
from floq_tf._src.control.logs import Logs
from floq_tf._src.control.model_estimator import ModelEstimator
from floq_tf._src.data.tables.load_report import listed
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.data.tasks.plant import Plant
from floq_tf._src.models.critic import Critic
from floq_tf._src.models.model import Model
from floq_tf._src.training.agent import Agent
from floq_tf._src.training.estimates import Estimate
from floq_tf._src.utils.errors import InputError

log = logging.getLogger(__name__)

KINDS = "auto", "model", "fqe"
_FEWEST_ROWS, _FEWEST_SEGMENTS = 500, 12  # To learn a model from, and to test it on.


def estimate(
    agent: Agent,
    dataset: Dataset,
    *,
    critic: Critic | None = None,
    updates: int | None = None,
    seed: int = 0,
    estimator: Literal["auto", "model", "fqe"] = "auto",
    deterministic: bool = False,
    plant: Plant | None = None,
) -> Estimate:
    """Estimates from `dataset` alone whether the agent's policy is better than the logged one.

    This is off-policy evaluation. The policy is rolled out in an ensemble that has learned the
    dynamics, if that predicts held-out segments of the log well. Otherwise it is judged by fitted
    Q evaluation (FQE; Le et al. 2019, arXiv 1903.08738), in which a new critic learns
    Q(s, a) = r + gamma Q(s', pi(s')). A verdict needs changes of set point or test moves in the
    log, or else `plant=floq_tf.Plant(unconfounded=True)`. The agent's exports then carry it.

    Args:
      agent: trained. It is judged as it acts, with best of N and chunks.
      dataset: logs in time order, which need not be those that it was trained on. If it names an
        incumbent, the policy is compared with that.
      critic: the settings of FQE's critic. By default a small `MonolithicCritic`.
      updates: of each of FQE's fits. By default, enough for the horizon.
      seed: of the estimator.
      estimator: 'model', 'fqe', or 'auto' as above. With `critic` or `updates`, 'auto' is FQE.
      deterministic: judges the agent as `controller()` and the `deterministic` signature act.
      plant: what is known of the plant, and its limits.

    Returns:
      The policy's `value`, the logs' `behavior_value`, a 95% interval of their difference, and a
      `verdict` with its `reason`: see docs/control.md#the-estimate.

    >>> floq_tf.estimate(agent, dataset, updates=10).verdict  # After `fit`'s example.
    'cannot tell'
    """
    if not isinstance(dataset, Dataset):
        raise InputError("dataset must be a floq_tf.Dataset: see Dataset.load(...).")
    if not isinstance(critic, Critic | None):
        raise InputError(f"critic must be settings such as floq_tf.FlowCritic(), not {critic!r}.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 on, not {seed!r}.")
    if not isinstance(plant, Plant | None):
        raise InputError(f"plant must be a floq_tf.Plant, not {plant!r}.")
    fitted = fit([dataset], agent.model, estimator, critic, updates, seed, plant)
    found = fitted.estimate(agent.model, deterministic)
    agent.model.progress.estimate = dataclasses.asdict(found)
    return found


def fit(
    parts: Sequence[Dataset],
    model: Model,
    kind: str = "auto",
    critic: Critic | None = None,
    updates: int | None = None,
    seed: int = 0,
    plant: Plant | None = None,
) -> Estimator:
    """For `model`, and for any other checkpoint of its run."""
    if kind not in KINDS:
        raise InputError(f"estimator must be one of {KINDS}, not {kind!r}.")
    if updates is not None and not (
        isinstance(updates, numbers.Integral) and updates >= fitted_q.SNAPSHOTS
    ):
        raise InputError(f"updates must be {fitted_q.SNAPSHOTS} or more, not {updates!r}.")
    if kind == "model" and (critic or updates):
        raise InputError(
            "critic and updates are FQE's, so they do not go with the model estimator."
        )
    logs, learned = Logs(parts, model, plant), None
    is_enough = len(logs.segments) >= _FEWEST_ROWS and logs.segments[-1] >= _FEWEST_SEGMENTS - 1
    if kind == "model" and not is_enough:
        raise InputError(
            f"A learned model takes {_FEWEST_ROWS} transitions in {_FEWEST_SEGMENTS} episodes or "
            f"segments, and the logs have {len(logs.segments):,} in {logs.segments[-1] + 1:,}."
        )
    if kind != "fqe" and is_enough and not (critic or updates):
        log.info("Learning a model of the dynamics.")
        learned = ModelEstimator(logs, model, seed)
        if kind == "model" or not learned.misfit:
            _announce(learned)
            return learned
        log.info("Using fitted Q evaluation, since %s.", learned.misfit)
    fallback = FQEEstimator(logs, model, critic, updates, seed)
    fallback.model_error = learned.model_error if learned else None
    return fallback


def _announce(learned: ModelEstimator) -> None:
    names = np.array(learned.logs.columns.observations)[learned.dynamics.replayed]
    log.info("Columns that it replays from the log: %s.", listed(names))
