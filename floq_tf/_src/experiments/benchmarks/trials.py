"""Small pieces of real work. With `plain`, each gets the same result in a simpler way."""

import functools
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tensorflow as tf

from floq_tf._src.data.replay.observations import table_of_stream
from floq_tf._src.data.replay.replay_buffer import ReplayBuffer
from floq_tf._src.data.tables.streams import Stream
from floq_tf._src.experiments.benchmarks import measures
from floq_tf._src.serving import devices
from floq_tf._src.serving.runtimes import RUNTIMES
from floq_tf._src.training import launch, storage
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import hardware
from floq_tf._src.utils.graphs import traced
from floq_tf._src.utils.noise import Noise

Arrays = dict[str, np.ndarray]
_OBSERVATIONS = np.linspace(-1, 1, 24, dtype=np.float32).reshape(8, 3)


def update(folder: Path, plain: bool) -> Arrays:
    """The optimizer's first moments after one update, which are multiples of the gradients."""
    return _moments(_config(), plain)


def rounded_update(folder: Path, plain: bool) -> Arrays:
    """The same with bfloat16 or TF32, where the device has them."""
    return _moments(_config("Agent.precision='auto'", "Agent.tf32=True"), plain)


def replay(folder: Path, plain: bool) -> Arrays:
    """A ring that wraps around, with a leaf of each type that devices treat differently."""
    types = {name: tf.as_dtype(name) for name in ("float32", "int32", "uint8", "bool")}
    ring = ReplayBuffer({name: tf.TensorSpec([2], dtype) for name, dtype in types.items()}, 1, 5)
    add = ring.add_batch if plain else traced(ring.add_batch, xla=True)
    read = ring.gather_all if plain else traced(ring.gather_all, xla=True)
    for step in range(8):
        add({name: tf.cast([[step, step % 2]], dtype) for name, dtype in types.items()})
    return {name: leaf.numpy() for name, leaf in read().items()}


def images(folder: Path, plain: bool) -> Arrays:
    """Rows from all over a uint8 table of more than 2**31 numbers, and how fast it loads."""
    return _large_table(np.uint8, plain)


def floats(folder: Path, plain: bool) -> Arrays:
    """The same for floats. Halves have the same kernels, in less memory."""
    return _large_table(np.float16, plain)


def resume(folder: Path, plain: bool) -> Arrays:
    """Offline and then online, with a stop on the way."""
    for steps in [4] if plain else [2, 4]:
        config = _config(f"Schedule.online_steps={steps}")
        launch.train(config, RunFolder(folder), export=steps == 4 and not plain)
    actions = config.agent.act(_OBSERVATIONS, deterministic=True)
    return {"actions": actions, "q": config.agent.q(_OBSERVATIONS, actions)}


def export(folder: Path, plain: bool) -> Arrays:
    """Of the run that `resume` left."""
    agent = storage.load(folder)
    if plain:
        actions = agent.act(_OBSERVATIONS, deterministic=True)
        return {"actions": actions, "q": agent.q(_OBSERVATIONS, actions, num_steps=4)}
    policy, critic = (
        tf.saved_model.load(str(folder / "export" / name / str(agent.step)))
        for name in ("policy", "critic")
    )
    seen = {"observations": tf.constant(_OBSERVATIONS)}
    actions = policy.signatures["deterministic"](**seen)["actions"]
    q = critic.signatures["serving_default"](**seen, actions=actions, num_steps=tf.constant(4))["q"]
    return {"actions": actions.numpy(), "q": q.numpy()}


def litert(folder: Path, plain: bool) -> Arrays:
    """Of the run that `resume` left."""
    return _on_a_device(folder, "litert", plain)


def onnx(folder: Path, plain: bool) -> Arrays:
    return _on_a_device(folder, "onnx", plain)


def _on_a_device(folder: Path, kind: str, plain: bool) -> Arrays:
    agent, actions = storage.load(folder), _OBSERVATIONS[:, :1]
    if plain:
        return {"q": agent.q(_OBSERVATIONS, actions, num_steps=4)}
    path = devices.export_files(agent.model, RunFolder(folder).export, kind)["critic"]
    inputs = {"observations": _OBSERVATIONS, "actions": actions, "num_steps": np.array(4, "int32")}
    return RUNTIMES[kind].load(path.read_bytes())(inputs)


def _large_table(dtype: type, plain: bool) -> Arrays:
    """It is smaller without a GPU, or without room. Its rows repeat, to spare the host."""
    distinct: np.ndarray = np.random.default_rng(0).integers(256, size=(251, 2**14)).astype(dtype)
    free = (hardware.free_gpu_memory() if hardware.gpus() else None) or 2**29
    repeats = np.clip(free // 2 // distinct.nbytes, 1, 2**31 // distinct.size + 1)
    if plain:
        return {"first": distinct, "last": distinct}
    rows, started = np.tile(np.arange(251), repeats), time.perf_counter()
    table = table_of_stream(Stream(distinct, rows, distinct[:0]))
    first = tf.gather(table, np.arange(251)).numpy()
    rate = len(rows) * distinct[0].nbytes / (time.perf_counter() - started) / 1e9
    read = traced(lambda ids: tf.gather(table, ids), xla=True)
    last = read(tf.range(len(rows) - 251, len(rows), dtype=tf.int64)).numpy()
    return {"first": first, "last": last, "GB/s": np.array(rate)}


class _CompiledNoise(Noise):
    """XLA makes other floats of the same random bits than TensorFlow's own kernels do."""

    def normal(self, name: str, shape: Sequence[int]) -> tf.Tensor:
        return traced(functools.partial(super().normal, name, shape), xla=True)()

    def uniform(self, name: str, shape: Sequence[int]) -> tf.Tensor:
        return traced(functools.partial(super().uniform, name, shape), xla=True)()


def _config(*changes: str) -> Config:
    exact = "Agent.precision='float32'", "Agent.tf32=False"
    short = "Task.random_episodes=5", "Schedule.offline_steps=4", "Schedule.eval_episodes=0"
    files = ["gin/quickstart.gin", "gin/presets/recipe.gin"]
    return Config.parse(files, [*exact, *short, "Task.deterministic=True", *changes])


def _moments(config: Config, plain: bool) -> Arrays:
    learner = measures.prepare(config)[1]
    model, noise = config.agent.model, _CompiledNoise(config.agent.seed, 0)
    if plain:  # Op by op, without XLA and our own kernels.
        model.train_step(learner.sampler.batch(noise), noise)
    else:
        learner.train(1)
    state = model.state().items()
    return {name: slot.numpy() for name, slot in state if name.startswith(("adam/first/", "muon/"))}
