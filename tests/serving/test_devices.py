"""LiteRT and ONNX files, run by processes that never import TensorFlow."""

import shutil

import gymnasium
import numpy as np
import pytest
import scipy.special
import tensorflow as tf

import floq_tf
from floq_tf import Agent, RunError
from floq_tf._src.models.model import Model
from floq_tf._src.models.networks import kernels
from floq_tf._src.serving import runtimes
from floq_tf._src.utils.observations import Observation
from floq_tf._src.utils.spec import Spec
from tests import helpers

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
FORMATS = pytest.mark.parametrize("kind", ["litert", "onnx"])
SMALL = {"hidden": (8, 8)}
PENDULUM = Spec([0.1, 0, 1], [1, 1, 4], [-2], [2], -16, 0, observation_scale=[1, 1, 0.3])
DRIVE = f"""
import runpy, sys
runpy.run_path({str(helpers.ROOT / "export/drive_on_device.py")!r})["main"](*sys.argv[1:])
assert "tensorflow" not in sys.modules
"""


def untrained(spec=PENDULUM, **settings):
    agent = Agent(**settings, normalize_observations=True, reward_scale=0.5)
    agent.model = Model(agent, spec)
    return agent


def ask(folder, tmp_path, **inputs):
    np.savez(tmp_path / "in.npz", **inputs)
    client = helpers.ROOT / "tests/serving/device_client.py"
    helpers.python("-I", client, folder, tmp_path / "in.npz", tmp_path / "out.npz")
    return dict(np.load(tmp_path / "out.npz"))


@FORMATS
def test_a_chunked_floq_answers_and_drives_as_the_agent(kind, tmp_path):
    agent = untrained(
        critic=floq_tf.FlowCritic(**SMALL, distilled_hidden=(4,)),
        policy=floq_tf.FlowPolicy(**SMALL),
        chunk_length=4,
    )
    path = floq_tf.export_models(agent, tmp_path, kind)["policy"]
    seen = np.random.default_rng(1).normal(size=(6, 3)).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((6, 5, 4, 1), np.float32)
    actions = agent.act(seen, deterministic=True)
    found = ask(
        path.parent, tmp_path, observations=seen, noise=0 * actions, actions=actions,
        candidate_noise=noise, num_steps=np.int32(11),
    )  # fmt: skip
    helpers.assert_close(found["policy/actions"], actions, 1e-4)
    helpers.assert_close(found["critic/q"], agent.q(seen, actions, 11), 1e-4)

    env, total = gymnasium.make("Pendulum-v1"), 0
    actor = agent.model.inference.actor(deterministic=True)
    for episode in range(20):
        observation = env.reset(seed=episode)[0]
        for _ in range(50):
            for action in actor(Observation(observation), 0, 0):
                observation, reward, *_ = env.step(action)
                total += reward / 20
    driven = helpers.python("-I", "-c", DRIVE, path, "Pendulum-v1").stdout
    assert float(driven.split()[-1]) == pytest.approx(total, rel=0.01)

    agent.best_of_n = floq_tf.BestOfN(num_candidates=5, num_steps=11)
    helpers.assert_close(found["best_of_n/actions"], agent.act(seen, seed=0), 1e-4)


@FORMATS
def test_a_cloned_policys_file_is_its_best_of_n(kind, tmp_path):
    agent = untrained(
        critic=floq_tf.FlowCritic(**SMALL, members=1, noise_samples=1, num_steps=4),
        policy=floq_tf.ClonedFlowPolicy(
            **SMALL, observation_blocks=1, residual_blocks=1, learned_gain=True, noise_scale=0.7
        ),
        best_of_n=floq_tf.BestOfN(num_candidates=5),
        chunk_length=4,
    )
    path = floq_tf.export_models(agent, tmp_path, kind)["policy"]
    seen = np.random.default_rng(1).normal(size=(6, 3)).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((6, 5, 4, 1), np.float32)
    actions = agent.act(seen, seed=0)
    found = ask(
        path.parent, tmp_path, observations=seen, actions=actions, candidate_noise=noise,
        num_steps=np.int32(4),
    )  # fmt: skip
    helpers.assert_close(found["policy/actions"], actions, 1e-4)
    assert "Mean return" in helpers.python("-I", "-c", DRIVE, path, "Pendulum-v1").stdout


CAMERA = Spec([], [], [-1], [1], -1, 0, camera_layout=[("wrist/rgb", [10, 10, 1])])
AGENTS = {
    "sorl": {"critic": floq_tf.QuantileCritic(**SMALL), "policy": floq_tf.SORLPolicy(**SMALL)},
    "dsrl": {
        "critic": floq_tf.MonolithicCritic(**SMALL),
        "policy": floq_tf.DSRLPolicy(**SMALL, noise_critic_hidden=(4,)),
    },
    "impala": {
        "spec": CAMERA,
        "critic": None,
        "policy": floq_tf.GaussianPolicy(**SMALL, temperature=1),
        "encoder": floq_tf.ImpalaEncoder(channels=(2,), features=4),
    },
    "patches": {"spec": CAMERA, "critic": None, "policy": floq_tf.GaussianPolicy(**SMALL)},
}


@FORMATS
@pytest.mark.parametrize("name", AGENTS)
def test_other_agents(name, kind, tmp_path):
    agent, random = untrained(**AGENTS[name]), np.random.default_rng(1)
    path = floq_tf.export_models(agent, tmp_path, kind)["policy"]
    frames, vectors = (
        random.integers(256, size=(2, 10, 10, 1), dtype=np.uint8),
        random.random((2, 3), np.float32),
    )
    noise = np.random.default_rng(0).standard_normal((2, 1), np.float32)
    found = ask(
        path.parent, tmp_path, observations=vectors, wrist_rgb=frames, noise=noise, actions=noise,
        candidate_noise=noise[:, None], levels=np.float32([[0.1], [0.9]]), risk=np.float32(0.5),
    )  # fmt: skip
    expected = agent.act(vectors if agent.critic else frames, seed=0)
    np.testing.assert_allclose(found["policy/actions"], expected, atol=1e-4)


def test_the_command_writes_nothing_that_differs_from_the_agent(tmp_path, monkeypatch, capsys):
    root = shutil.copytree(helpers.ROOT / "tests/fixtures/run_v1", tmp_path / "run")
    assert helpers.command("export", f"--root_dir={root}", "--format=litert") == 0
    files = sorted((root / "export/litert/20").iterdir())
    assert [x.name for x in files] == [
        "best_of_n.tflite",
        "critic.tflite",
        "floq.json",
        "policy.tflite",
    ]

    def load_askew(model, true=runtimes.RUNTIMES["litert"]):
        return lambda inputs: {k: x * 1.01 + 0.01 for k, x in true.load(model)(inputs).items()}

    askew = runtimes.RUNTIMES["litert"]._replace(load=load_askew)
    monkeypatch.setitem(runtimes.RUNTIMES, "litert", askew)
    with pytest.raises(RunError, match="nothing is written: its q differ"):
        floq_tf.export_models(floq_tf.load(root), tmp_path / "other", "litert")
    assert not (tmp_path / "other").exists()


def test_the_portable_erfc_keeps_its_precision_in_the_tails():
    x = np.linspace(-8, 8, 1001, dtype=np.float32)
    with kernels.exported(portable=True):
        np.testing.assert_allclose(kernels.erfc(tf.constant(x)), scipy.special.erfc(x), rtol=2e-5)
