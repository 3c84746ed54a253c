"""The way of a run: open the folder, load the task, build the model, loop."""

import contextlib
import functools
import logging
import os
from collections.abc import Callable, Sequence

from floq_tf._src.data.tasks import column_order
from floq_tf._src.data.tasks.task import Data
from floq_tf._src.envs import physics, trial
from floq_tf._src.envs.evaluation import Evaluator
from floq_tf._src.envs.make import Env, make_env
from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.models.model import Model
from floq_tf._src.training import (
    checkpoints,
    cloned_policy,
    duties,
    preparation,
    resume,
    warm_start,
)
from floq_tf._src.training.callbacks import AnyCallback
from floq_tf._src.training.cloned_policy import ClonedPolicy
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import Row, RunFolder
from floq_tf._src.training.learner import Learner
from floq_tf._src.training.logger import Logger
from floq_tf._src.training.loop import Clock, Loop
from floq_tf._src.training.monitor import Monitor
from floq_tf._src.training.online import Collector
from floq_tf._src.training.replay_log import ReplayLog
from floq_tf._src.training.resume import ResumeState
from floq_tf._src.training.saver import Saver
from floq_tf._src.training.warm_start import Source, WarmStart
from floq_tf._src.utils import hardware
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.signals import StopRequests
from floq_tf._src.utils.spec import Spec

log = logging.getLogger(__name__)


def train(
    config: Config,
    folder: RunFolder,
    *,
    load_data: Callable[[Env | None, dict | None], Data] | None = None,
    new_env: Callable[[], Env] | None = None,
    export: bool = True,
    init_from: Source | None = None,
    policy_from: Source | None = None,
    callbacks: Sequence[AnyCallback] = (),
    is_temporary: bool = False,
) -> list[Row]:
    """Trains `config.agent` in place, and returns the rows of metrics.jsonl.

    `load_data` and `new_env` stand in for the sources that `config.task` names. If the folder
    `is_temporary`, the agent keeps its online data.
    """
    agent, task, schedule = config.agent, config.task, config.schedule
    if not agent.step and (kept := resume.kept_settings(folder, config)):
        config.take(kept)
        listed = ", ".join(f"{name} = {value}" for name, value in kept.items())
        log.info("This run keeps what it began with, where a new one would differ: %s.", listed)
    starts = _warm_starts(config, folder, init_from, policy_from)
    text, trained = config.text(), agent.model if agent.step else None
    new_online_env = new_env
    if (env_name := task.simulator()) and not new_env:
        new_env = functools.partial(make_env, env_name)
        online_name = task.simulator(for_evaluation=False) if schedule.online_steps else None
        new_online_env = functools.partial(make_env, online_name or env_name)
    if schedule.online_steps and not new_env:
        raise InputError("Schedule.online_steps needs an environment: set Task.env_name.")
    _check_devices()

    with contextlib.ExitStack() as stack:
        env = stack.enter_context(new_env()) if new_env else None
        if not load_data:
            task.check_source()
        if OGBenchId.parse(env_name) and not folder.has_begun():
            physics.check()
        stack.enter_context(folder.locked())
        resumed = resume.find(folder, config, evaluates=bool(env and schedule.eval_episodes))
        if agent.pretraining and not (resumed.state or trained or policy_from is not None):
            alone, own = cloned_policy.pretraining_config(config), RunFolder(folder.pretraining)
            train(
                alone, own, load_data=load_data, new_env=new_env, export=False, init_from=init_from
            )
            starts.append(ClonedPolicy(own.root))
        if starts:
            resumed.origins = {start.KEY: start.describe() for start in starts}
            resumed.core_seconds = resumed.origins.get("policy", {}).get("core_seconds", 0.0)
        _announce(config, folder)
        if resumed.state and env:
            folder.warn_of_other_simulators()

        known = trained.spec if trained else folder.read_spec() if resumed.state else None
        if known and known.sparse_rewards != task.sparse_rewards:
            raise InputError(f"This agent was trained with sparse_rewards={known.sparse_rewards}.")
        data = _load(config, load_data, env, starts[0].spec if starts else known, resumed)
        description = preparation.describe(data)
        resume.check_data(folder, resumed, description)

        model = _go_on_with(trained, resumed, config, folder)
        model = model or preparation.new_model(config, data, env, *starts)
        agent.model = preparation.adapted(
            model, config, data, env, env_name, is_new=not resumed.state
        )
        is_known = bool(resumed.state and known and known.env_name == agent.model.spec.env_name)
        if env and not is_known and data.source["origin"] != "random actions":
            _try(env, config, data)
        carried = agent.model.progress.online_data if is_temporary else ()
        learner = preparation.make_learner(config, data, carried)
        if is_temporary and schedule.online_steps:
            stack.callback(
                lambda: setattr(agent.model.progress, "online_data", learner.replay.snapshot())
            )
        text += warm_start.binding(resumed.origins)
        folder.write(
            text, agent.model.spec, resumed.rows, seed=agent.seed, data=description,
            history=resumed.history, device=hardware.device_name(), bfloat16=learner.bfloat16,
            tf32=learner.tf32, **resumed.origins,
        )  # fmt: skip

        online_env = None
        if new_online_env and schedule.online_steps:
            online_env = stack.enter_context(new_online_env())
        evaluator = None
        if env and schedule.eval_episodes:
            env.sparse_rewards = task.sparse_rewards
            evaluator = Evaluator(env, env_name, schedule.eval_workers)
            stack.callback(evaluator.close)
        return _loop(config, folder, resumed, learner, online_env, evaluator, callbacks, export)


def _try(env: Env, config: Config, data: Data) -> None:
    episodes = trial.observe(env, data.training.actions[: trial.STEPS], config.agent.step)
    if config.task.check_observations:
        trial.compare(env, episodes, config.agent.model.spec)


def _warm_starts(
    config: Config, folder: RunFolder, init_from: Source | None, policy_from: Source | None
) -> list[WarmStart]:
    if init_from is not None and policy_from is not None:
        raise InputError("Give init_from or policy_from, not both.")
    kinds = (WarmStart, init_from), (ClonedPolicy, policy_from)
    opened = (kind.open(x, config.agent, folder) for kind, x in kinds if x is not None)
    return list(filter(None, opened))


def _load(
    config: Config,
    load_data: Callable[[Env | None, dict | None], Data] | None,
    env: Env | None,
    known: Spec | None,
    resumed: ResumeState,
) -> Data:
    """With its columns in the order that earlier training has `known`."""
    if known and env:
        env.arranged(known.observation_layout)
    if load_data:
        data = load_data(env, resumed.data)
    else:
        data = config.task.load(env, config.ogbench, resumed.data)
    for part in data.parts:
        if known:
            column_order.arrange(part, known)
    return data


def _loop(
    config: Config,
    folder: RunFolder,
    resumed: ResumeState,
    learner: Learner,
    online_env: Env | None,
    evaluator: Evaluator | None,
    callbacks: Sequence[AnyCallback],
    export: bool,
) -> list[Row]:
    agent, model, schedule = config.agent, config.agent.model, config.schedule
    replay_log, collector = ReplayLog(folder.replay, learner.replay), None
    if online_env:
        online_env.seen_as(model.spec.observation_layout, model.spec.camera_layout, model.stacking)
        online_env.sparse_rewards = config.task.sparse_rewards
        actor = model.inference.actor(explore=True)
        collector = Collector(
            online_env, actor, learner.replay, agent.seed, model.progress.online_episodes
        )
        if resumed.state and (online := schedule.progress(model.step).online):
            learner.replay.restore(*replay_log.read(resumed.state, online), collected=online)
            collector.restore(resumed.state)

    saver = Saver(folder, resumed.history, schedule, model, collector, replay_log)
    loop = Loop(
        schedule, model, learner, collector, saver, Clock(resumed.core_seconds), StopRequests()
    )
    kept = model.step if resumed.state and not resumed.is_rescored else None
    with contextlib.closing(Logger(folder, config)) as logger:
        loop.run([
            duties.Checkpointing(loop, logger),
            duties.Reporting(loop, logger, Monitor(model, learner, schedule, evaluator)),
            duties.CallersCallbacks(loop, logger, agent, callbacks),
            duties.Pruning(loop, logger),
            *([duties.Exporting(loop, logger, kept)] if export else []),
        ])  # fmt: skip
    return logger.rows


def _go_on_with(
    trained: Model | None, resumed: ResumeState, config: Config, folder: RunFolder
) -> Model | None:
    """The folder's model or else the caller's. Where there are both, they must be the same."""
    if not resumed.state:
        return trained
    if trained and not checkpoints.holds(resumed.state, trained):
        raise InputError(f"{folder.root} holds another agent, or another step. Pick a new folder.")
    step = int(resumed.state["step"])
    model = trained or Model(config.agent, folder.read_spec(step))
    model.start_from(resumed.state, step)
    log.info("Resuming from step %d.", model.step)
    return model


def _check_devices() -> None:
    hardware.check_one_device()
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
