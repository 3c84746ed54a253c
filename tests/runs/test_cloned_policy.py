"""A policy that is cloned before the critic learns: in the run itself, or in another."""

import json
import shutil

import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf._src.training import launch
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from tests import helpers

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("stub_model")]
FILES = ["gin/presets/long-horizon.gin"]
QUICK = helpers.POINT, "Agent.critic=@MonolithicCritic()", "BestOfN.num_candidates=8"
QUICK += "Task.deterministic=True", "Task.sparse_rewards=True"


def train(root, *bindings, source=None):
    taken = [f"--policy_from={source}"] if source else []
    flags = helpers.tiny_flags(root, *QUICK, *bindings, files=FILES)
    return helpers.command("train", *flags, *taken)


def policy_weights(root):
    return {k: v for k, v in helpers.checkpoint(root, 20).items() if "policy" in k.split("/")[0]}


def new_agent():
    return Config.parse([*FILES, helpers.TINY], QUICK).agent


@pytest.fixture(scope="module")
def first(tmp_path_factory, stub_model):
    root = tmp_path_factory.mktemp("first")
    assert train(root) == 0
    return root


def test_each_part_has_its_own_training_and_the_policy_then_stays(first):
    alone = Config.of_run(RunFolder(first / "pretraining")).agent
    assert (alone.critic, alone.batch_size, alone.decay_steps) == (None, 8, 20)
    assert policy_weights(first)
    np.testing.assert_equal(policy_weights(first), policy_weights(first / "pretraining"))
    assert not any("adam" in name and "policy" in name for name in helpers.checkpoint(first, 20))
    cloning = helpers.rows(first / "pretraining", timings=True)[-1]["time/core_seconds"]
    assert json.loads((first / "run.json").read_text())["policy"]["core_seconds"] == cloning
    assert helpers.rows(first, timings=True)[0]["time/core_seconds"] > cloning


def test_a_run_that_stopped_while_cloning_goes_on_to_the_same_result(first, tmp_path):
    shutil.copytree(first / "pretraining", tmp_path / "pretraining")
    (tmp_path / "pretraining/checkpoints/20.npz").unlink()
    helpers.train(tmp_path, *QUICK, files=FILES)
    helpers.assert_same_checkpoint(first, tmp_path, 20)


def test_a_taken_policy_makes_a_whole_run_that_outlives_its_source(first, tmp_path):
    source, root = shutil.copytree(first, tmp_path / "source"), tmp_path / "run"
    other_shape = "ClonedFlowPolicy.hidden=(5,)", "Pretraining.steps=7"
    files = ["gin/quickstart.gin", *FILES, helpers.TINY]
    config = Config.parse(files, [*QUICK, *other_shape, "Schedule.offline_steps=10"])
    launch.train(config, RunFolder(root), export=False, policy_from=source)
    shutil.rmtree(source)
    assert train(root, *other_shape, source=source) == 0
    assert not (root / "pretraining").exists()
    assert (root / "config.gin").read_text() == (first / "config.gin").read_text()
    helpers.assert_same_checkpoint(first, root, 20)
    records = (json.loads((folder / "run.json").read_text()) for folder in (first, root))
    assert next(records)["policy"] == next(records)["policy"]


def test_new_data_and_rewards_keep_the_policys_units(first):
    random, agent, old = np.random.default_rng(0), new_agent(), floq_tf.load(first)
    seen = random.normal(3, 2, (60, 2))
    dataset = floq_tf.Dataset(
        observations=seen, actions=random.uniform(-0.5, 0.5, (60, 2)),
        rewards=random.uniform(0, 9, 60), terminals=np.arange(60) % 10 == 9,
    )  # fmt: skip
    floq_tf.fit(agent, dataset, 2, policy_from=first)
    assert agent.model.problem.reward_max > 8
    agent.best_of_n = old.best_of_n = floq_tf.BestOfN()
    np.testing.assert_array_equal(agent.act(seen, seed=0), old.act(seen, seed=0))
    with pytest.raises(floq_tf.InputError, match="needs a new Agent"):
        floq_tf.fit(agent, dataset, 2, policy_from=first)


@pytest.mark.parametrize(
    ("binding", "message"),
    [
        ("Agent.chunk_length=2", "Agent.chunk_length = 2, but it has 5"),
        ("Agent.normalize_observations=False", "normalize_observations = False, but it has True"),
        ("Task.env_name=Pendulum-v1", "the agent"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused(first, binding, message, tmp_path, capsys):
    assert train(tmp_path, binding, source=first) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run.json").exists()


def test_only_a_cloned_policy_is_taken_and_never_in_place_of_a_runs_own(first, tmp_path, capsys):
    assert train(tmp_path / "a", source=helpers.ROOT / "tests/fixtures/run_v2") == 2
    assert "has a FlowPolicy, which was not only cloned" in capsys.readouterr().err
    assert train(tmp_path / "a", source=tmp_path / "nothing") == 2
    assert "is not a run folder" in capsys.readouterr().err
    earlier = shutil.copytree(first / "pretraining", tmp_path / "earlier")
    (earlier / "checkpoints/20.npz").unlink()
    assert train(first, source=earlier) == 2
    assert "began with other weights" in capsys.readouterr().err


def test_the_served_default_is_the_best_of_n_and_not_plain_cloning(first):
    agent, seen = floq_tf.load(first), np.zeros((400, 2), np.float32)
    signatures = tf.saved_model.load(first / "export/policy/20").signatures
    assert "one_step" not in signatures
    served = signatures["serving_default"](observations=tf.constant(seen))["actions"]
    best = agent.q(seen, agent.act(seen, seed=0))
    agent.best_of_n = floq_tf.BestOfN()
    gain = best.mean() - agent.q(seen, agent.act(seen, seed=0)).mean()
    assert abs(agent.q(seen, served).mean() - best.mean()) < gain / 3


def test_an_export_scores_as_its_run(first, tmp_path):
    for name, flag in (
        ("run", f"--root_dir={first}"),
        ("export", f"--policy_dir={first}/export/policy"),
    ):
        assert helpers.command("evaluate", flag, "--episodes=9", f"--json={tmp_path / name}") == 0
    run, export = (json.loads((tmp_path / name).read_text())[0] for name in ("run", "export"))
    assert (run["return"], run["length"]) == (export["return"], export["length"])


def test_tensorboard_has_values_along_episodes_and_errors_side_by_side(first):
    tags = {tag for tag, _ in helpers.tensorboard_entries(first)}
    assert {"calibration/along_episodes", "custom_scalars__config__"} <= tags


def test_a_policys_encoders_are_cloned_and_kept_with_it(tmp_path):
    helpers.train(tmp_path, *QUICK, "Task.env_name=tests.toy_envs:Cameras-v0", files=FILES)
    own, cloned = (helpers.checkpoint(root, 20) for root in (tmp_path, tmp_path / "pretraining"))
    encoders = [name for name in cloned if name.startswith("encoder/")]
    assert encoders
    np.testing.assert_equal([own[name] for name in encoders], [cloned[name] for name in encoders])
