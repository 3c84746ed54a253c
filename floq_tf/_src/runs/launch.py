"""The way of a run: open the folder, load the task, build the model, loop."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Callable
from typing import Any

from floq_tf._src.agents.learner import Learner
from floq_tf._src.agents.model import Model
from floq_tf._src.base import hardware
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.spec import Spec
from floq_tf._src.data import placement
from floq_tf._src.data.replay import MixedReplay, Replay
from floq_tf._src.data.storage import StoredDataset
from floq_tf._src.envs.evaluation import Evaluator
from floq_tf._src.envs.make import Env, make_env
from floq_tf._src.runs import checkpoints, cloned_policy, estimates, resume
from floq_tf._src.runs.cloned_policy import ClonedPolicy
from floq_tf._src.runs.config import Config
from floq_tf._src.runs.folder import Row, RunFolder
from floq_tf._src.runs.logger import Logger
from floq_tf._src.runs.loop import Loop
from floq_tf._src.runs.monitor import Monitor
from floq_tf._src.runs.online import Collector
from floq_tf._src.runs.replay_log import ReplayLog
from floq_tf._src.runs.saver import Saver
from floq_tf._src.serving.export import export_models
from floq_tf._src.tasks import inspection
from floq_tf._src.tasks.task import Data, Source, Task

log = logging.getLogger(__name__)


def train(
    config: Config,
    folder: RunFolder,
    *,
    load_data: Callable[[Env | None, Source | None], Data] | None = None,
    new_env: Callable[[], Env] | None = None,
    export: bool = True,
    policy_from: RunFolder | None = None,
) -> list[Row]:
    """Trains `config.agent` in place, and returns the rows of metrics.jsonl.

    `load_data` and `new_env` stand in for the sources that `config.task` names. `policy_from` is
    a run whose cloned policy takes the place of pretraining.
    """
    policy = cloned_policy.take(policy_from, config.agent, folder) if policy_from else None
    task, schedule, text = config.task, config.schedule, config.text()
    if (env_name := task.simulator()) and not new_env:
        new_env = functools.partial(make_env, env_name)
    if schedule.online_steps and not new_env:
        raise InputError("Schedule.online_steps needs an environment: set Task.env_name.")
    _check_gpu()
    trained = config.agent.model if config.agent.step else None

    with contextlib.ExitStack() as stack:
        env = stack.enter_context(new_env()) if new_env else None
        if not load_data:
            task.check_source()
        stack.enter_context(folder.locked())
        resumed = resume.find(folder, config, evaluates=bool(env and schedule.eval_episodes))
        if config.agent.pretraining and not (resumed.state or trained or policy):
            alone, own = cloned_policy.pretraining_config(config), RunFolder(folder.pretraining)
            train(alone, own, load_data=load_data, new_env=new_env, export=False)
            policy = ClonedPolicy(own)
        if policy:
            resumed.policy = policy.describe()
            resumed.core_seconds = resumed.policy["core_seconds"]
        _announce(config, folder)
        if resumed.state and env:
            folder.warn_of_other_simulators()

        known = trained.spec if trained else folder.read_spec() if resumed.state else None
        if known and known.sparse_rewards != task.sparse_rewards:
            raise InputError(f"This agent was trained with sparse_rewards={known.sparse_rewards}.")
        known = policy.spec if policy else known
        if known and env:
            env.arranged(known.observation_layout)
        data = (
            load_data(env, resumed.data)
            if load_data
            else task.load(env, config.ogbench, resumed.data)
        )
        if known:
            for part in data.parts:
                part.arrange(known)
        if task.sparse_rewards:
            data.make_rewards_sparse()
        description = describe(data)
        resume.check_data(folder, resumed, description["fingerprint"])

        model = _go_on_with(trained, resumed, config, folder) or new_model(
            config, data, env, policy
        )
        view = model.spec.observation_layout, model.spec.camera_layout, config.agent.frame_stack
        model.spec = _fitted(model.spec, data, env and env.seen_as(*view), env_name, task)
        config.agent.model, seed = model, config.agent.seed
        learner, mixed_replay = make_learner(config, data)
        folder.write(
            text, model.spec, resumed.rows, seed=seed, data=description, history=resumed.history,
            device=hardware.device_name(), bfloat16=learner.bfloat16, tf32=learner.tf32,
            **{"policy": resumed.policy} if resumed.policy else {},
        )  # fmt: skip

        collector = evaluator = None
        replay_log = ReplayLog(folder.replay, mixed_replay)
        if new_env and schedule.online_steps:
            actor = model.inference.actor(explore=True)
            online_env = stack.enter_context(new_env()).seen_as(*view)
            online_env.sparse_rewards = task.sparse_rewards
            collector = Collector(online_env, actor, mixed_replay, seed)
            if resumed.state and (online := schedule.progress(model.step).online):
                collector.restore(resumed.state, replay_log.read(resumed.state, online), online)
        if env and schedule.eval_episodes:
            env.sparse_rewards = task.sparse_rewards
            evaluator = Evaluator(env, env_name, schedule.eval_workers)
            stack.callback(evaluator.close)
        logger = stack.enter_context(contextlib.closing(Logger(folder, config)))
        Loop(
            schedule, model, learner, collector, Monitor(model, learner, schedule, evaluator),
            logger, Saver(folder, resumed.history, schedule, model, collector, replay_log),
            functools.partial(export_models, model, folder.export, False) if export else None,
            resumed.core_seconds,
        ).run()  # fmt: skip
        if export and not (env or load_data or model.spec.camera_layout):
            log.info(
                "To estimate whether the policy is better than the logs (with --step=all, to rank "
                "the checkpoints):\n    %s", estimates.command(folder),
            )  # fmt: skip
        return logger.rows


def describe(data: Data) -> dict[str, Any]:
    training, validation = data.training, data.validation
    log.info(
        "Data (%s): %s transitions in %s episodes of mean return %.4g, and %s for validation.",
        data.source.get("path", data.source["origin"]), f"{len(training):,}",
        f"{training.num_episodes:,}", training.rewards.sum(dtype=float) / training.num_episodes,
        f"{len(validation):,}" if validation else "none",
    )  # fmt: skip
    counts: dict[str, Any] = {"transitions": len(training), "episodes": training.num_episodes}
    if not training.is_simulated:
        log.info("\n".join(f"  {line}" for line in training.report.lines()))
        counts |= {"columns": training.report.roles, "left_out": training.report.dropped}
    return data.source | counts | {"fingerprint": training.fingerprint()}


def new_model(
    config: Config, data: Data, env: Env | None, policy: ClonedPolicy | None = None
) -> Model:
    task, agent = config.task, config.agent
    spec = inspection.inspect(data.parts, env, task.environment, task.action_low, task.action_high)
    inspection.warn_about_scale(
        spec, agent.normalize_observations, agent.reward_scale, agent.reward_shift
    )
    if task.sparse_rewards:  # Whether or not the data has both.
        spec = dataclasses.replace(spec, reward_min=-1.0, reward_max=0.0, sparse_rewards=True)
    model = Model(agent, policy.spec_for(spec) if policy else spec)
    if policy:
        policy.copy_into(model)
    return model


def make_learner(config: Config, data: Data) -> tuple[Learner, MixedReplay]:
    """Moves the data to the device, which empties `data`."""
    inspection.check_chunks(data.training, config.agent.chunk_length)
    model, parts = config.agent.model, [part.release() for part in data.parts]
    on_device = placement.on_device(
        parts, config.replay.storage, bool(config.schedule.online_steps)
    )
    stored = [StoredDataset(part, on_device) for part in parts]
    mixed_replay = MixedReplay(
        stored[0], config.replay, config.schedule.online_steps, model.returns()
    )
    validation = [MixedReplay(part, Replay(), returns=model.returns()) for part in stored[1:]]
    return Learner(model, mixed_replay, *validation), mixed_replay


def _go_on_with(
    trained: Model | None, resumed: resume.ResumeState, config: Config, folder: RunFolder
) -> Model | None:
    """The folder's model or else the caller's. Where there are both, they must be the same."""
    if not resumed.state:
        return trained
    if trained and not checkpoints.holds(resumed.state, trained):
        raise InputError(f"{folder.root} holds another agent, or another step. Pick a new folder.")
    model = trained or Model(config.agent, folder.read_spec())
    model.restore(resumed.state, int(resumed.state["step"]))
    log.info("Resuming from step %d.", model.step)
    return model


def _fitted(spec: Spec, data: Data, env: Env | None, env_name: str | None, task: Task) -> Spec:
    """A model that goes on may meet new data, or an environment for the first time."""
    inspection.check_bounds(spec, task.action_low, task.action_high)
    inspection.check_data(spec, data.parts, env)
    if env:
        env.check_fit(spec.observation_size, spec.action_size, spec.observation_layout)
    actions = spec.action_layout or data.training.action_layout
    return dataclasses.replace(spec, env_name=env_name or spec.env_name, action_layout=actions)


def _check_gpu() -> None:
    advice = "TensorFlow needs CUDA's libraries: in a checkout of floq_tf, pip install '.[gpu]'"
    if os.environ.get("FLOQ_REQUIRE_GPU") == "1" and not hardware.gpus():
        raise InputError(
            f"A GPU was asked for, and none is usable. {advice}. To train on the CPU, give a sweep "
            "--runs_per_gpu=0, or unset FLOQ_REQUIRE_GPU."
        )
    if hardware.has_unused_gpu():
        log.warning("This machine has an NVIDIA driver, but training uses the CPU. %s", advice)


def _announce(config: Config, folder: RunFolder) -> None:
    log.info("Training on %s, into %s", hardware.device_name(), folder.root)
    agent = config.agent
    wide = max(max(part.hidden) for part in (agent.policy, agent.critic) if part) >= 512
    if wide and config.schedule.total_steps > 200_000 and not hardware.gpus():
        log.warning(
            "There is no GPU, and on a CPU the paper's networks and schedule take weeks. For small "
            "networks and a short schedule, add --gin_file=gin/presets/sprint.gin"
        )
    updates = config.schedule.updates_by(config.schedule.total_steps)
    if agent.decay_steps and updates > agent.decay_steps:
        log.warning(
            "The learning rate ends its decay after %d of this run's %d updates. To stretch it, "
            "set Agent.decay_steps to %d, and keep --root_dir=%s",
            agent.decay_steps, updates, updates, folder.root,
        )  # fmt: skip
