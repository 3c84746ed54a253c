import json
import re
import shutil

import gymnasium
import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf._src.data.tasks.random_data import random_dataset
from floq_tf._src.envs.evaluation import Evaluator, summarize
from floq_tf._src.envs.make import make_env
from floq_tf._src.serving.exported_policy import load_policy
from floq_tf._src.training import estimates, launch
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils.observations import Observation
from tests import helpers

PLANT = "tests.toy_envs:Plant-v0"


def test_the_public_surface():
    promised = """Agent BestOfN Callback ClassificationCritic ClonedFlowPolicy DSRLPolicy
        Dataset FlowCritic FlowPolicy GaussianPolicy
        ImpalaEncoder InputError MonolithicCritic PatchEncoder Plant Pretraining
        QuantileCritic ReBRACPolicy Replay ReplayBuffer RunError SORLPolicy estimate export_models
        fit load save"""
    assert floq_tf.__all__ == promised.split()
    script = """
import sys, floq_tf
print("tensorflow" in sys.modules)
[getattr(floq_tf, name) for name in floq_tf.__all__]
print({"mujoco", "dask", "tensorflow_probability", "minari"} & set(sys.modules))
"""
    assert helpers.python("-c", script).stdout.split() == ["False", "set()"]


@pytest.mark.slow
def test_the_examples_in_the_docs_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    page = (helpers.ROOT / "docs/python.md").read_text()
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    # The example's best action is minus the first observation.
    observations = names["observations"][:200]
    assert np.abs(names["agent"].act(observations)[:, 0] + observations[:, 0]).mean() < 0.2
    assert "validation/critic/td_error" in names["metrics"][-1]
    assert np.abs(names["loaded"].act(observations)[:, 0] + observations[:, 0]).mean() < 0.2
    assert (names["loaded"].step, names["own"].step) == (1000, 20)
    assert 1000 < names["more"][-1]["step"] == names["agent"].step
    assert list(tmp_path.glob("my_run/export/critic/*/saved_model.pb"))
    assert names["windows"]["reward"].shape == (32, 2)


@pytest.mark.slow
def test_far_from_unit_scale_the_export_scores_as_the_agent_does(tmp_path):
    env = make_env(PLANT)
    dataset = random_dataset(env, 300)
    agent = floq_tf.Agent(
        critic=floq_tf.FlowCritic(
            hidden=(32, 32), distilled_hidden=(32, 32), num_steps=2, noise_samples=2
        ),
        policy=floq_tf.FlowPolicy(hidden=(32,), num_steps=2, alpha=0.1),
        discount=0.5, batch_size=64, learning_rate=3e-3, target_rate=0.05,
        normalize_observations=True, reward_scale=0.01, reward_shift=1.0,
    )  # fmt: skip
    options = {"env": PLANT, "root_dir": tmp_path, "eval_episodes": 20}
    for steps, online_steps in ((1500, 0), (0, 200)):
        metrics = floq_tf.fit(agent, dataset, steps, online_steps=online_steps, **options)
        actor, about = load_policy(tmp_path / "export/policy")
        exported = summarize(Evaluator(env).run(actor, 20, seed=0))["return"]
        assert about["step"] == agent.step == 1500 + online_steps
        assert exported == pytest.approx(metrics[-1]["evaluation/return"], abs=0.1)
        assert exported > 0.25 * 7 * dataset.rewards.mean()  # Both are negative.
    assert len(dataset) == 2100
    stored = helpers.replay(tmp_path, 1700)  # Replay stays in the environment's units.
    assert stored["observations"].min() > 900
    # A near-perfect policy earns the shift, 1 / 0.01 per step, which the discount doubles.
    assert agent.q([1000.0], [50.0, 1.0]) == pytest.approx(200, abs=60)


@pytest.mark.slow
def test_dict_observations_two_agents_and_saving(tmp_path):
    env = gymnasium.make("tests.toy_envs:DictPoint-v0")
    random = np.random.default_rng(0)
    observations = {"y": random.normal(size=40), "x": random.normal(size=(40, 1))}
    dataset = floq_tf.Dataset(
        obs=observations,
        actions=random.uniform(-1, 1, (40, 2)),
        rewards=-np.ones(40),
        dones=np.ones(40),
    )
    shared = floq_tf.GaussianPolicy(hidden=(8,))
    first, second = (floq_tf.Agent(critic=None, policy=shared, seed=seed) for seed in (0, 1))
    with pytest.raises(floq_tf.InputError, match="untrained"):
        first.act(observations)

    assert "evaluation/success" in floq_tf.fit(first, dataset, 3, env=env)[-1]
    before = first.act(observations)
    assert not any(
        "evaluation" in k for k in floq_tf.fit(second, dataset, 3, env=env, eval_episodes=0)[-1]
    )
    assert not np.array_equal(second.act(observations), before)
    np.testing.assert_array_equal(first.act(dataset.observations), before)
    np.testing.assert_allclose(
        first.act({k: v[0] for k, v in observations.items()}), before[0], atol=1e-6
    )

    for _ in range(2):
        floq_tf.save(first, tmp_path)
    with pytest.raises(floq_tf.InputError, match="another run"):
        floq_tf.save(second, tmp_path)
    with pytest.raises(floq_tf.InputError, match="do not fit"):
        floq_tf.fit(second, dataset, 1, root_dir=tmp_path)
    loaded = floq_tf.load(tmp_path)
    np.testing.assert_array_equal(loaded.act(observations), before)
    floq_tf.fit(loaded, dataset, 2, root_dir=tmp_path)
    about = json.loads((tmp_path / "export/policy/5/assets.extra/floq.json").read_text())
    assert list(about["observation_keys"].items()) == [("x", 1), ("y", 1)]

    for _ in range(2):  # The run gains an environment, and then its fine-tuning goes on.
        floq_tf.fit(
            loaded,
            dataset,
            0,
            env=env.spec.id,
            online_steps=4,
            root_dir=tmp_path,
            export_interval=4,
        )
    assert len(helpers.replay(tmp_path, 13)["rewards"]) == 8
    assert sorted(int(path.name) for path in (tmp_path / "export/policy").iterdir()) == [
        5,
        8,
        9,
        12,
        13,
    ]
    assert floq_tf.load(tmp_path, step=12).model.spec.env_name == "DictPoint-v0"

    for call, message in [
        (lambda: first.act(np.ones(3)), "observations must have shape"),
        (lambda: first.act([np.nan, 0]), "observations holds NaN"),
        (lambda: first.act({"x": 1}), "keys"),
        (lambda: first.q(np.ones(2), np.ones(2)), "no critic"),
        (lambda: floq_tf.fit(first, dataset, 0), "steps must be positive"),
        (lambda: floq_tf.fit(first, dataset, 1, online_step=1), "no argument 'online_step'"),
        (
            lambda: floq_tf.fit(first, dataset, 1, env=env, online_steps=1),
            "each need an environment",
        ),
    ]:
        with pytest.raises(floq_tf.InputError, match=message):
            call()

    first.model.state()["gaussian_policy/dense_0/bias"].assign(np.full(8, np.inf))
    with pytest.raises(
        floq_tf.RunError, match="gaussian_policy/dense_0/bias is not finite at step 3"
    ):
        floq_tf.save(first, tmp_path / "diverged")


def test_a_run_and_its_export_of_format_version_1_still_open(tmp_path):
    """tests/fixtures/README.md says how these were made. Never replace them."""
    root = shutil.copytree(helpers.ROOT / "tests/fixtures/run_v1", tmp_path / "run")
    known = json.loads((root / "expected.json").read_text())
    inputs = {key: tf.constant(known[key]) for key in ("observations", "actions", "noise")}

    agent = floq_tf.load(root)
    helpers.assert_close(agent.q(known["observations"], known["actions"]), known["q"], 1e-5)
    helpers.assert_close(
        agent.model.inference.actions(
            Observation(inputs["observations"]), inputs["noise"][:, None]
        ),
        known["chosen"],
        1e-5,
    )
    critic = tf.saved_model.load(root / "export/critic/20")
    q = critic.signatures["serving_default"](
        observations=inputs["observations"], actions=inputs["actions"], num_steps=tf.constant(4)
    )["q"]
    helpers.assert_close(q, known["q"], 1e-5)
    actor, _ = load_policy(root / "export/policy")
    helpers.assert_close(
        actor.decide(Observation(inputs["observations"].numpy()[0]), inputs["noise"].numpy()[0])[0],
        known["chosen"][0],
        1e-5,
    )

    flags = [
        f"--gin_file={root}/config.gin",
        f"--gin_param=Task.dataset={root}/data.npz",
        "--gin_param=Schedule.online_steps=15",
    ]
    history = helpers.rows(root)
    assert helpers.command("train", *flags, f"--root_dir={root}") == 0
    assert helpers.rows(root)[:-1] == history
    old, new = helpers.checkpoint(root, 20)["replay/actions"], helpers.replay(root, 25)["actions"]
    np.testing.assert_array_equal(new[:10], old)


def test_the_export_and_the_estimates_of_the_second_release_still_open():
    root = helpers.ROOT / "tests/fixtures/run_v2"
    known, agent = json.loads((root / "expected.json").read_text()), floq_tf.load(root)
    observations = np.float32(known["observations"])
    actor, _ = load_policy(root / "export/policy")
    noise = np.ones((1, 1), np.float32)
    helpers.assert_close(
        actor.decide(Observation(observations[0]), noise),
        agent.model.inference.actions(Observation(observations[:1]), noise[None]),
        1e-5,
    )
    ranking = estimates.read(RunFolder(root), agent.model.settings)
    assert [(one.step, round(one.value)) for one in ranking] == [(20, -640), (10, -643), (15, -647)]


@pytest.mark.slow
def test_a_run_of_format_version_3_still_opens_and_resumes(tmp_path):
    root = shutil.copytree(helpers.ROOT / "tests/fixtures/run_v3", tmp_path / "run")
    known, agent = json.loads((root / "expected.json").read_text()), floq_tf.load(root)
    helpers.assert_close(agent.q(known["observations"], known["chosen"]), known["q"], 1e-5)
    helpers.assert_close(agent.act(known["observations"], seed=0), known["chosen"], 1e-5)
    actor, _ = load_policy(root / "export/policy")
    noise = np.random.default_rng(0).standard_normal(actor.noise_shape, np.float32)
    first = actor.decide(Observation(np.float32(known["observations"][0])), noise)
    helpers.assert_close(first, known["chosen"][0], 1e-5)

    rows, config = helpers.rows(root), Config.of_run(RunFolder(root))
    config.schedule.offline_steps = 30
    launch.train(config, RunFolder(root), export=False)
    assert helpers.rows(root)[:-1] == rows
    assert config.agent.step == 30


@pytest.mark.slow
def test_a_run_of_format_version_2_still_opens_and_resumes(tmp_path):
    root = shutil.copytree(helpers.ROOT / "tests/fixtures/run_v2", tmp_path / "run")
    known, agent = json.loads((root / "expected.json").read_text()), floq_tf.load(root)
    helpers.assert_close(agent.q(known["observations"], known["actions"]), known["q"], 1e-5)
    helpers.assert_close(agent.act(known["observations"], seed=0), known["chosen"], 1e-5)

    rows, replay = helpers.rows(root), helpers.replay(root, 20)["actions"]
    flags = [
        f"--gin_file={root}/config.gin",
        f"--gin_param=Task.dataset={helpers.ROOT}/tests/fixtures/run_v1/data.npz",
        "--gin_param=Schedule.online_steps=15",
    ]
    assert helpers.command("train", *flags, f"--root_dir={root}") == 0
    assert helpers.rows(root)[:-1] == rows
    np.testing.assert_array_equal(helpers.replay(root, 25)["actions"][:10], replay)
    assert sorted(path.name for path in (root / "replay").iterdir()) == [
        "15.npz",
        "20.npz",
        "25.npz",
    ]
