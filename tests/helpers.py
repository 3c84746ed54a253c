import importlib
import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import tensorflow as tf
from tensorboard.compat.proto.event_pb2 import Event

from floq_tf import Dataset, Replay
from floq_tf._src.data.replay.experience import Experience
from floq_tf._src.data.tasks.task import Data
from floq_tf._src.experiments.benchmarks import flops
from floq_tf._src.training import launch, preparation
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import cli
from floq_tf._src.utils.observations import Observation
from floq_tf._src.utils.spec import Spec, Transition

ROOT = Path(__file__).parents[1]
TINY = str(ROOT / "tests/tiny.gin")
POINT = "Task.env_name=tests.toy_envs:Point-v0"


def command(name, *args):
    """Runs a command in this process, which saves importing TensorFlow, and gives its status."""
    module = importlib.import_module(f"floq_tf.{name}")
    return cli.run(module._main, module.__doc__, module._OPTIONS, [str(arg) for arg in args])


def python(*args, **options):
    result = subprocess.run(
        [sys.executable, *map(str, args)], capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stderr
    return result


def tiny_flags(root, *bindings, files=()):
    return [
        *(f"--gin_file={file}" for file in ("gin/quickstart.gin", *files, TINY)),
        *(f"--gin_param={binding}" for binding in bindings),
        f"--root_dir={root}",
    ]


def train(root, *bindings, files=(), export=False):
    config = Config.parse(["gin/quickstart.gin", *files, TINY], bindings)
    launch.train(config, RunFolder(root), export=export)
    return config.agent


def learner_for(agent, dataset):
    """Builds `agent` for `dataset`, without the loop around it."""
    config, data = Config(agent), Data(dataset, None, {})
    config.task.action_low, config.task.action_high = -1.0, 1.0
    agent.model = preparation.new_model(config, data, None)
    return preparation.make_learner(config, data)


def experience(offline, online=(), returns=None, **replay):
    """Of two `Transition`s, with just the episodes that they state."""
    dataset = Dataset.from_transitions([0], [0], [0], [0], [0]).with_transitions(offline)
    result = Experience(dataset, Replay(**replay), 1000, returns)
    for transition in zip(*online, strict=True):
        result.add(Transition(*transition))
    return result


def observed(batch):
    """From a batch of plain vectors, as parts see it, to one as replay gives it."""
    if isinstance(batch.observations, Observation):
        return batch
    now, then = Observation(batch.observations), Observation(batch.next_observations)
    return batch._replace(observations=now, next_observations=then)


def update(model, batch, noise):
    return model.train_step(observed(batch), noise)


def measure(model, batch, noise):
    return model.test_step(observed(batch), noise)


def gradients(model, batch, noise):
    return flops.gradients(model, observed(batch), noise)


def weights(agent):
    return {name: variable.numpy() for name, variable in agent.model.state().items()}


def unit_spec(observations, actions, reward_min=-1.0, reward_max=0.0):
    zeros, ones = [0.0] * observations, [1.0] * observations
    return Spec(zeros, ones, [-1.0] * actions, [1.0] * actions, reward_min, reward_max)


def rows(root, timings=False):
    lines = (Path(root) / "metrics.jsonl").read_text().splitlines()
    return [
        {k: v for k, v in json.loads(line).items() if timings or not k.startswith("time/")}
        for line in lines
    ]


def checkpoint(root, step):
    with np.load(Path(root) / f"checkpoints/{step}.npz") as arrays:
        return dict(arrays)


def replay(root, step):
    """The online rows on disk up to `step`, oldest first. Each file repeats one of the last."""
    paths = sorted(Path(root).glob("replay/*.npz"), key=lambda path: int(path.stem))
    files = [dict(np.load(path)) for path in paths if int(path.stem) <= step]
    return {
        name: np.concatenate([*(file[name][:-1] for file in files), files[-1][name][-1:]])
        for name in Transition._fields * bool(files)
    }


def assert_same_checkpoint(root, other, step):
    ours, theirs = replay(root, step), replay(other, step)
    for name in ours | theirs:  # They may have dropped different numbers of old rows.
        count = min(len(ours[name]), len(theirs[name]))
        np.testing.assert_array_equal(ours[name][-count:], theirs[name][-count:])
    np.testing.assert_equal(checkpoint(root, step), checkpoint(other, step))


def tensorboard_entries(root, timings=False):
    """(tag, step) of everything in the event files."""
    files = [str(path) for path in (Path(root) / "tensorboard").iterdir()]
    events = map(Event.FromString, tf.data.TFRecordDataset(files).as_numpy_iterator())
    entries = [(value.tag, event.step) for event in events for value in event.summary.value]
    return [entry for entry in entries if timings or not entry[0].startswith("time/")]


def assert_close(actual, expected, tolerance, name=""):
    """Within `tolerance` of the expected array's largest magnitude."""
    assert np.shape(actual) == np.shape(expected), name
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, err_msg=name)


def client(name, **constants):
    """The `main` of a client in export/."""
    main = runpy.run_path(str(ROOT / f"export/{name}.py"))["main"]
    main.__globals__.update(constants)
    return main


def follow(page, folder):
    """Runs the `bash` blocks of a tutorial in `folder`, as a reader would."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    script = "".join(re.findall(r"```bash\n(.*?)```", text, re.DOTALL))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path},
        capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done
