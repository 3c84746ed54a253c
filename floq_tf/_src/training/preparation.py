"""From a config and its data to a model, and to a learner that is ready to train it."""

import dataclasses
import gc
import logging
import math
import weakref
from typing import Any

from floq_tf._src.data.replay import placement
from floq_tf._src.data.replay.experience import Experience
from floq_tf._src.data.replay.observations import DatasetObservations
from floq_tf._src.data.replay.returns import Returns
from floq_tf._src.data.replay.settings import Replay
from floq_tf._src.data.tables.load_report import counted, listed
from floq_tf._src.data.tasks import inspection
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.data.tasks.histories import Histories
from floq_tf._src.data.tasks.task import Data
from floq_tf._src.envs.make import Env
from floq_tf._src.models.model import Model
from floq_tf._src.training.config import Config
from floq_tf._src.training.learner import Learner
from floq_tf._src.training.warm_start import WarmStart
from floq_tf._src.utils.spec import Spec

log = logging.getLogger(__name__)
# Agents keep their compiled step, and so its data. Those with the same data share one copy.
_STORED: weakref.WeakValueDictionary[tuple, DatasetObservations] = weakref.WeakValueDictionary()


def describe(data: Data) -> dict[str, Any]:
    """Logs what the data is, and gives that as run.json records it."""
    training, validation = data.training, data.validation
    log.info(
        "Data (%s): %s transitions in %s of mean return %.4g, and %s for validation.",
        data.source.get("path", data.source["origin"]), f"{len(training):,}",
        counted(training.num_episodes, "episode"),
        training.rewards.sum(dtype=float) / training.num_episodes,
        f"{len(validation):,}" if validation else "none",
    )  # fmt: skip
    counts: dict[str, Any] = {"transitions": len(training), "episodes": training.num_episodes}
    if not training.is_simulated:
        log.info("\n".join(f"  {line}" for line in training.report.lines()))
        counts |= {"columns": training.report.roles, "left_out": training.report.dropped}
    own, held_out = (*data.fingerprints, None)[:2]
    return data.source | counts | {"fingerprint": own, "validation_fingerprint": held_out}


def new_model(config: Config, data: Data, env: Env | None, *starts: WarmStart) -> Model:
    """Of several warm starts, later ones win."""
    task, agent = config.task, config.agent
    spec = inspection.inspect(data.parts, env, task.environment, task.action_low, task.action_high)
    inspection.warn_about_scale(
        spec, agent.normalize_observations, agent.reward_scale, agent.reward_shift
    )
    if task.sparse_rewards:  # Whether or not the data has both.
        spec = dataclasses.replace(
            spec, reward_min=-1.0, reward_max=0.0, sparse_rewards=True, reference_returns=None
        )
    for start in starts:
        spec = start.spec_for(spec, agent)
    model = Model(agent, spec)
    for start in starts:
        start.copy_into(model)
    for i, levels in enumerate(model.actuators.levels):
        if levels:
            log.info("Action %d is served at the levels %s.", i, listed(f"{x:g}" for x in levels))
    return model


def adapted(
    model: Model, config: Config, data: Data, env: Env | None, name: str | None, is_new: bool
) -> Model:
    """A model that goes on may meet data that `is_new`, or an environment for the first time."""
    spec, rewards = model.spec, data.training.rewards
    if env:
        env.seen_as(spec.observation_layout, spec.camera_layout, model.stacking)
    inspection.check_bounds(spec, config.task.action_low, config.task.action_high)
    inspection.check_data(spec, data.parts)
    if is_new:
        inspection.check_actions(spec, data.parts)
    if env:
        env.check_fit(spec.observation_size, spec.action_size, spec.observation_layout)
    if (wider := spec.holding_rewards(rewards.min(), rewards.max())) != spec:
        model = _with_rewards_of(wider, model)
    actions = spec.action_layout or data.training.action_layout
    model.spec = dataclasses.replace(wider, env_name=name or spec.env_name, action_layout=actions)
    return model


def make_learner(config: Config, data: Data, carried: tuple = ()) -> Learner:
    """Moves the data to the device, which empties `data`. The model's last learner may still do.

    `carried` is the `Experience.snapshot` of earlier online training.
    """
    inspection.check_chunks(data.training, config.agent.chunk_length)
    model, replay, online_steps = config.agent.model, config.replay, config.schedule.online_steps
    if carried:  # The ring doubles, as each new size compiles anew.
        online_steps = 2 ** math.ceil(math.log2(max(online_steps + len(carried[0].ends), 1)))
    first_actions, max_change = model.stacking.first_actions, model.actuators.max_change
    if model.actuators.is_limited:
        inspection.warn_of_faster_actions(data.training, max_change)
    form = replay.storage, bool(online_steps), first_actions, tuple(max_change)
    keys = [(part, form) for part in data.fingerprints]
    parts = [part.release() for part in data.parts]
    if first_actions:
        parts = [_with_previous_actions(part, model) for part in parts]
    purpose = keys, replay.entries(), min(online_steps, replay.capacity)
    if model.learner and model.learner.purpose == purpose:
        model.learner.replay.restore(*carried)
        return model.learner

    stored = [_STORED.get(key) for key in keys]
    if model.learner:
        model.learner = None
        gc.collect()  # Its data leaves the device before the new data arrives.
    if None in stored:
        on_device = placement.on_device(parts, replay.storage, bool(online_steps))
        stored = [DatasetObservations(part.streams()[0], on_device) for part in parts]
    _STORED.update(zip(keys, filter(None, stored), strict=True))
    options = _returns(model), model.stacking
    training = Experience(parts[0], replay, online_steps, *options, stored[0])
    if carried:
        training.restore(*carried)
    validation = Experience(parts[1], Replay(), 0, *options, stored[1]) if parts[1:] else None
    learner = Learner(model, training, validation)
    model.learner, learner.purpose = learner, purpose
    return learner


def _returns(model: Model) -> Returns | None:
    """How replay should add rewards up, if this agent uses the data's returns."""
    agent, worst = model.settings, model.problem.reward_min
    if not (agent.focus or agent.return_floor):
        return None
    return Returns(agent.discount, agent.reward_scale, agent.reward_shift, worst)


def _with_previous_actions(dataset: Dataset, model: Model) -> Dataset:
    data = dataset.transitions()
    histories = Histories(data, model.stacking.first_actions, model.actuators.max_change)
    return dataset.with_transitions(
        data._replace(observations=histories.steps, next_observations=histories.next_steps)
    )


def _with_rewards_of(spec: Spec, old: Model) -> Model:
    new = old.rebuilt(old.settings, spec)
    if new.critic and new.problem.value_range() != old.problem.value_range():
        log.warning(
            "The new rewards widen the range of Q from [%.4g, %.4g] to [%.4g, %.4g]. The critic's "
            "inputs and outputs are scaled by it, so Q needs some updates to settle.",
            *old.problem.value_range(), *new.problem.value_range(),
        )  # fmt: skip
    return new
