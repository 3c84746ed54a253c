"""Small pieces of real work. With `plain`, each gets the same result in a simpler way."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tensorflow as tf

from floq_tf._src.agents import train_step
from floq_tf._src.base.graphs import traced
from floq_tf._src.base.noise import Noise
from floq_tf._src.benchmarks import measures
from floq_tf._src.data.replay_buffer import ReplayBuffer
from floq_tf._src.runs import launch, storage
from floq_tf._src.runs.config import Config
from floq_tf._src.runs.folder import RunFolder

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
    return Config.parse(files, [*exact, *short, *changes])


def _moments(config: Config, plain: bool) -> Arrays:
    learner = measures.prepare(config)[1]
    model, noise = config.agent.model, _CompiledNoise(config.agent.seed, 0)
    if plain:  # Op by op, without XLA and our own kernels.
        sample = model.sample(learner.replay, noise)
        batch = model.batch(sample, learner.replay.observe(sample.observation_ids), noise)
        train_step.update(model, batch, noise)
    else:
        learner.train(1)
    state = model.variables().items()
    return {name: slot.numpy() for name, slot in state if name.startswith(("adam/first/", "muon/"))}
