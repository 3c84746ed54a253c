"""Every agent goes through the same life: offline, online, interrupted, exported, loaded."""

import shutil

import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf._src.serving.exported_policy import load_policy
from floq_tf._src.training import launch
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils.gin_files import BUNDLED
from floq_tf._src.utils.observations import Observation
from tests import helpers

pytestmark = pytest.mark.slow

CHUNKED = "Agent.chunk_length=5"
AGENTS = {path.stem: ([str(path)], []) for path in sorted((BUNDLED / "agents").glob("*.gin"))}
del AGENTS["floq"]  # It has tests/runs and tests/serving.
del AGENTS["fql-iqn-squared"]  # It has test_reference.py.
AGENTS["floq-chunked-best-of-n"] = (
    ["gin/presets/fast.gin"],
    ["BestOfN.num_candidates=3", "BestOfN.proposal=flow", "FlowPolicy.averaged=True", CHUNKED],
)
# The recipe is for every agent. Each of these keeps its own critic and policy.
AGENTS["floq-chunked-best-of-n"][0].append("gin/presets/recipe.gin")
for name in ("sorl", "dsrl"):  # Each with the ordinary critic is in test_reference.py.
    AGENTS[name][0].append("gin/presets/recipe.gin")
    AGENTS[name][1].extend(["Agent.critic=@FlowCritic()", "BestOfN.num_candidates=3", CHUNKED])
for name in ("bc", "fql-iqn", "rebrac"):
    AGENTS[name][0].append("gin/presets/recipe.gin")
AGENTS["fql-resnet"][0].insert(0, AGENTS.pop("fql-ensemble")[0][0])  # Both in one run.
AGENTS["fql-hl-gauss"][0].append("gin/presets/maze.gin")
AGENTS["ifql"][1].append("MonolithicCritic.members=3")
AGENTS["risk"] = ["gin/presets/risk.gin"], ["BestOfN.num_candidates=3", "FlowCritic.members=2"]
AGENTS["long-horizon"] = ["gin/presets/long-horizon.gin"], []


@pytest.mark.parametrize("name", AGENTS)
def test_trains_resumes_exactly_and_exports(name, tmp_path):
    files, bindings = AGENTS[name]
    bindings = [*bindings, helpers.POINT, "Schedule.offline_steps=7", "Schedule.online_steps=13"]
    bindings.append("Task.deterministic=True")  # So that the presets use hindsight.
    whole, resumed = tmp_path / "whole", tmp_path / "resumed"
    bindings.append("Schedule.keep_checkpoints=9")
    trained = helpers.train(whole, *bindings, files=files, export=True)
    before, after = (helpers.checkpoint(whole, step) for step in (7, 20))
    for role in trained.model.modules:  # A policy that was cloned first stays as it is.
        names = trained.model.weights_of(role)
        moved = {not np.array_equal(before[name], after[name]) for name in names}
        assert moved == {role == "critic" or not trained.pretraining}

    shutil.copytree(whole, resumed)
    (resumed / "checkpoints/20.npz").unlink()
    # The same model, which has its step compiled. What a checkpoint lacks stays as at step 20.
    trained.model.start_from(helpers.checkpoint(whole, 10), 10)
    config = Config.of_run(RunFolder(resumed))
    config.agent = trained
    launch.train(config, RunFolder(resumed), export=False)
    helpers.assert_same_checkpoint(whole, resumed, 20)
    assert helpers.rows(whole) == helpers.rows(resumed)

    agent, random = floq_tf.load(whole), np.random.default_rng(0)
    observations = random.normal(size=(5, 2)).astype(np.float32)
    np.testing.assert_array_equal(
        agent.act(observations, seed=0), trained.act(observations, seed=0)
    )

    actor, about = load_policy(whole / "export/policy")
    is_cloned = name in ("ifql", "qc", "long-horizon")
    is_chunked = is_cloned or CHUNKED in bindings
    assert about["action_shape"] == ([5, 2] if is_chunked else [2])
    noise = random.normal(size=actor.noise_shape).astype(np.float32)
    normalized = agent.model.inference.policy_observations(
        Observation(tf.constant(observations[:1]))
    )
    expected = agent.model.policy.act(normalized, noise).numpy().reshape(-1, 2)
    if is_cloned:  # Its exported policy is the whole agent.
        expected = agent.model.inference.actor().decide(Observation(observations[0]), noise)
    helpers.assert_close(actor.decide(Observation(observations[0]), noise), expected, 1e-5)

    if name == "sorl":
        by_steps = tf.saved_model.load(whole / "export/policy/20").signatures["flow"](
            observations=tf.constant(observations[[0, 0, 0]]),
            noise=tf.tile(noise.reshape(1, 5, 2), [3, 1, 1]),
            num_steps=tf.constant([4, 1, 3]),
        )["actions"]
        helpers.assert_close(by_steps[0], expected, 1e-5)
        assert len(np.unique(by_steps, axis=0)) == 3
    if name == "bc":
        assert {path.name for path in (whole / "export").iterdir()} == {"policy", "models.config"}
        return
    actions, steps = agent.act(observations, seed=1), tf.constant(agent.model.critic.num_steps or 1)
    critic, best_of_n = (
        tf.saved_model.load(whole / f"export/{m}/20") for m in ("critic", "best_of_n")
    )
    inputs = {"observations": tf.constant(observations), "num_steps": steps}
    q = critic.signatures["serving_default"](actions=tf.constant(actions), **inputs)["q"]
    helpers.assert_close(q, agent.q(observations, actions), 1e-5)
    shape = (5, agent.best_of_n.num_candidates, *about["action_shape"])
    noise = tf.constant(np.random.default_rng(1).standard_normal(shape, np.float32))
    best = best_of_n.signatures["with_noise"](candidate_noise=noise, **inputs)
    helpers.assert_close(best["actions"], actions, 1e-5)
    helpers.assert_close(best["q"], q, 1e-4)  # Stored actions are clipped by 1e-5.
