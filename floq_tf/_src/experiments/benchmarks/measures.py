"""Each function measures one thing, in a fresh process, and returns one row of the table."""

import contextlib
import dataclasses
import functools
import os
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil
import pyarrow.csv
import pyarrow.parquet
import tensorflow as tf

from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.envs.evaluation import Evaluator
from floq_tf._src.envs.make import Env, make_env
from floq_tf._src.experiments.benchmarks import flops, lowering
from floq_tf._src.training import launch, preparation, scoring
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.training.learner import SECONDS_PER_CALL, Learner
from floq_tf._src.training.online import Collector
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.spec import Transition

MOST_CSV_ROWS = 2_000_000
Row = dict[str, Any]


def update(config: Config, repeats: int) -> Row:
    _, learner, load_seconds = prepare(config)
    compile_seconds = _seconds(lambda: learner.train(1))
    first_update = time.time() - psutil.Process().create_time()
    learner.train(1)
    count = max(1, int(SECONDS_PER_CALL / _seconds(lambda: learner.train(1))))
    seconds = [_seconds(lambda: learner.train(count)) / count for _ in range(repeats)]
    peak_memory, held_memory = _peak_gigabytes(), psutil.Process().memory_info().rss / 1e9
    low, median, high = np.percentile(seconds, [25, 50, 75])
    operations, rate = (
        flops.per_update(config.agent.model, learner.fixed_batch()),
        flops.plain_rate(),
    )
    return {
        "precision": "bfloat16" if learner.bfloat16 else "tf32" if learner.tf32 else "float32",
        "ms": 1e3 * median,
        "ms_quartiles": [1e3 * low, 1e3 * high],
        "gflop": operations / 1e9,
        "plain_gflops": rate / 1e9,
        "share_of_plain": operations / median / rate,
        "load_s": load_seconds,
        "compile_s": compile_seconds - median,
        "first_update_s": first_update,
        "peak_gb": peak_memory,
        "held_gb": held_memory,
    }


def h100(config: Config, repeats: int) -> Row:
    """Counts, and no timings: of one call of the train step, compiled for that GPU."""
    config.replay.storage, config.schedule.online_steps = "device", 0
    with lowering.as_on_an_h100():
        learner = prepare(config)[1]
        found = lowering.compile_for_h100(learner.step.traced, learner.block, [])
    return {
        "updates_per_call": learner.block,
        "kernels": round(found["launches"] / learner.block),
        "scratch_mb": found["scratch_bytes"] / 1e6,
        "written_mb": found["output_bytes"] / 1e6,
        "in_place_mb": found["in_place_bytes"] / 1e6,
        "loops_of_unknown_length": found["loops_of_unknown_length"],
        "branches": found["branches"],
    }


def loop(config: Config, repeats: int) -> Row:
    """A whole run without evaluation: the time outside the compiled step, and memory on the way."""
    config.schedule.eval_episodes = 0
    config.schedule.eval_interval = config.schedule.total_steps
    calls, train, process = [], Learner.train, psutil.Process()

    def timed_train(learner: Learner, updates: int) -> None:
        started = time.perf_counter()
        train(learner, updates)
        calls.append((config.agent.step, started, time.perf_counter(), process.memory_info().rss))

    Learner.train = timed_train  # type: ignore[method-assign, assignment]
    with tempfile.TemporaryDirectory() as root:
        launch.train(config, RunFolder(root), export=False)
    # Up to the first log, things are still being compiled.
    warm = np.array([call for call in calls if call[0] >= config.schedule.log_interval])
    if len(warm) < 2:
        raise InputError("Measuring the loop needs a schedule of several log intervals.")
    steps, starts, ends, memory = warm.T
    return {
        "steps": config.schedule.total_steps,
        "loop_overhead": (ends[-1] - starts[0]) / (ends - starts).sum() - 1,
        "gb_by_quarter": (
            np.interp(np.linspace(steps[0], steps[-1], 5), steps, memory) / 1e9
        ).tolist(),
    }


def online(config: Config, repeats: int) -> Row:
    """One online step with its update, against one of many updates in a call. They take turns."""
    count = 50
    # The ring is as long as the online phase, and its size may bear on a step's cost.
    config.schedule.online_steps = max(config.schedule.online_steps, count * (repeats + 1))
    env, learner, _ = prepare(config)
    if env is None:
        raise InputError("Measuring an online step needs Task.env_name.")
    collector = Collector(env, config.agent.model.inference.actor(explore=True), learner.replay, 0)

    def steps() -> None:
        for step in range(count):
            collector.step(step)
            learner.train(1)

    turns = [(_seconds(lambda: learner.train(count)), _seconds(steps)) for _ in range(repeats + 1)]
    offline, whole = np.array(turns[1:]).T  # The first turn compiles.
    return {
        "update_ms": 1e3 * np.median(offline) / count,
        "online_step_ms": 1e3 * np.median(whole) / count,
        "ratio": np.median(whole / offline),
    }


def replay(config: Config, repeats: int) -> Row:
    """Adding and sampling, with the dataset and a full online ring of the same size."""
    config.replay.storage = "device"
    size = config.replay.capacity = config.schedule.online_steps = len(_load(config)[1].training)
    learner = prepare(config)[1]
    experience, model = learner.replay, config.agent.model
    widths = Transition.shapes(
        model.spec.observation_size + len(model.stacking.first_actions), model.spec.action_size
    )
    experience.restore(Transition(*(np.ones((size, *width), np.float32) for width in widths)))
    transition = Transition(*(np.ones(width, np.float32) for width in widths))

    @tf.function(jit_compile=True, autograph=False)
    def sample(step: tf.Tensor) -> dict:
        return learner.sampler.batch(Noise(0, step))

    steps = iter(range(2**31))
    actions = {
        "add_us": lambda: experience.add(transition),
        "sample_us": lambda: sample(tf.constant(next(steps))),
    }
    return {
        name: 1e6 * np.median(timeit.repeat(action, number=200, repeat=repeats + 1)[1:]) / 200
        for name, action in actions.items()
    }


def evaluation(config: Config, repeats: int) -> Row:
    """An untrained policy's episodes: one by one, in batches, and also in worker processes."""
    env = prepare(config)[0]
    if env is None or not config.schedule.eval_episodes:
        raise InputError("Measuring evaluation needs Task.env_name and Schedule.eval_episodes.")
    actor, row = config.agent.model.inference.actor(), {}
    for name, policy, workers in (
        ("one_by_one_s", dataclasses.replace(actor, takes_batches=False), 1),
        ("one_process_s", actor, 1),
        ("all_cores_s", actor, config.schedule.eval_workers),
    ):
        with contextlib.closing(Evaluator(env, config.task.environment, workers)) as evaluator:
            first = evaluator.run(policy, evaluator.workers, 0)[0]  # Starts them, as a run does.
            started = time.perf_counter()
            played = evaluator.run(policy, config.schedule.eval_episodes, 0)
            row[name] = time.perf_counter() - started
    decisions = sum(len(episode.actions) for episode in played) / config.agent.chunk_length
    deciding = decisions * scoring.latency_ms(actor, first) / 1e3
    return row | {"share_of_deciding": deciding / row["one_by_one_s"]}


def reading(config: Config, repeats: int) -> Row:
    """The data as a table of numbered columns, ids and times, with 16 episodes interleaved."""
    data, row = _load(config)[1].training, {}
    episode = (np.cumsum(data.ends, dtype=np.int64) - data.ends).astype(np.int64)
    step = np.arange(len(data)) - np.append(0, np.flatnonzero(data.ends) + 1)[episode]
    columns = {f"obs_{i}": x for i, x in enumerate(data.vectors.T)}
    columns |= {f"action_{i}": x for i, x in enumerate(data.actions.T)}
    columns |= {"reward": data.rewards, "done": data.masks == 0, "episode_id": episode}
    table = pyarrow.table(columns | {"timestamp": step.astype("datetime64[s]")})
    table = table.take(np.lexsort((step, episode // 16)))
    writers = {"parquet": pyarrow.parquet.write_table, "csv": pyarrow.csv.write_csv}
    if len(table) > MOST_CSV_ROWS:
        del writers["csv"]
    with tempfile.TemporaryDirectory() as folder:
        for kind, write in writers.items():
            write(table, path := f"{folder}/steps.{kind}")
            load = functools.partial(Dataset.load, path)
            row[f"{kind}_s"] = np.median(timeit.repeat(load, number=1, repeat=repeats))
    return {"columns": table.num_columns} | row


def _load(config: Config) -> tuple[Env | None, Any]:
    config.task.check_source()
    env = make_env(config.task.environment) if config.task.environment else None
    return env, config.task.load(env, config.ogbench)


def prepare(config: Config) -> tuple[Env | None, Learner, float]:
    """As a run starts, and the seconds that reading, checking and moving the data took."""
    started = time.perf_counter()
    env, data = _load(config)
    preparation.describe(data)
    config.agent.model = preparation.new_model(config, data, env)
    if env:
        env.seen_as(env.layout, data.training.cameras, config.agent.model.stacking)
    return env, preparation.make_learner(config, data), time.perf_counter() - started


def _seconds(action: Callable[[], Any]) -> float:
    return timeit.timeit(action, number=1)


def _peak_gigabytes() -> float:
    if os.name == "nt":
        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
