"""Parts from outside the package, starting with those of docs/extending.md."""

import json
import re
import shutil
import subprocess
import sys
import types

import keras
import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf import InputError, extend
from floq_tf._src.models.model import Model
from floq_tf._src.training.config import Config
from floq_tf._src.utils.noise import Noise
from tests import helpers
from tests.agents.test_learner import random_batch, random_dataset, tiny_agent

PAGE = (helpers.ROOT / "docs/extending.md").read_text()
RUN = [helpers.POINT, "BestOfN.num_candidates=4", "Agent.reward_scale=2"]


@pytest.fixture
def my_parts(tmp_path, monkeypatch):
    for language, suffix in (("python", "py"), ("gin", "gin")):
        blocks = re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)
        (tmp_path / f"my_parts.{suffix}").write_text("\n".join(blocks))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "my_parts", raising=False)
    return [str(tmp_path / "my_parts.gin")]


def test_the_example_encoder_learns_and_loads(my_parts, tmp_path):
    bindings = "Task.env_name=DotReach-v0", "Agent.encoder=@TinyEncoder()"
    agent = helpers.train(tmp_path / "run", *bindings, files=[*my_parts, "gin/agents/bc.gin"])
    first, last = (helpers.checkpoint(tmp_path / "run", step) for step in (10, 20))
    assert first["encoder/policy/0/0"].shape == (16 * 16 * 3, 32)
    assert not np.array_equal(first["encoder/policy/0/0"], last["encoder/policy/0/0"])
    frame = np.full((32, 32, 3), 9, np.uint8)
    np.testing.assert_array_equal(floq_tf.load(tmp_path / "run").act(frame), agent.act(frame))


@pytest.mark.slow
def test_the_example_trains_resumes_loads_ranks_and_exports(my_parts, tmp_path):
    whole, resumed = tmp_path / "whole", tmp_path / "resumed"
    helpers.train(whole, *RUN, files=my_parts, export=True)
    shutil.copytree(whole, resumed)
    (resumed / "checkpoints/20.npz").unlink()
    helpers.train(resumed, *RUN, files=my_parts)
    helpers.assert_same_checkpoint(whole, resumed, 20)

    agent, random = floq_tf.load(whole), np.random.default_rng(0)
    observations = np.float32(random.normal(size=(200, 2)))
    noise = np.random.default_rng(1).standard_normal((200, 4, 2), np.float32)
    candidates = np.stack([agent.model.policy.act(observations, noise[:, i]) for i in range(4)])

    def best(steps):
        winners = np.argmax([agent.q(observations, one, steps) for one in candidates], axis=0)
        return candidates[winners, range(200)]

    assert np.abs(best(3) - best(1)).max() > 0.1
    np.testing.assert_allclose(agent.act(observations, seed=1), best(3), atol=1e-5)

    folder, pair = whole / "export/critic/20", (observations, 0.9 * candidates[0])
    assert json.loads((folder / "assets.extra/floq.json").read_text())["critic_num_steps"] == 3
    critic = tf.saved_model.load(folder)
    inputs = dict(zip(("observations", "actions"), map(tf.constant, pair), strict=True))
    served = critic.signatures["serving_default"](**inputs, num_steps=tf.constant(7))["q"]
    helpers.assert_close(served, agent.q(*pair, 7), 1e-5)
    lowest = np.min(agent.model.critic.q(*pair), axis=0) / 2
    helpers.assert_close(critic.signatures["pessimistic"](**inputs)["q"], lowest, 1e-5)

    export = [sys.executable, "-m", "floq_tf.export", f"--root_dir={whole}"]
    elsewhere = subprocess.run([*export, "--trust_code"], capture_output=True, text=True)
    assert elsewhere.returncode == 2
    assert "needs the module my_parts" in elsewhere.stderr


@pytest.mark.slow
def test_a_subclass_keeps_its_parents_bindings_diagnostics_and_signatures(my_parts, tmp_path):
    bindings = helpers.POINT, "Agent.critic=@CautiousCritic()", "CautiousCritic.num_steps=2"
    agent = helpers.train(tmp_path / "run", *bindings, files=my_parts, export=True)
    assert (agent.critic.hidden, agent.critic.num_steps) == ((16, 16), 2)
    assert {"critic/caution_loss", "flow/curvature"} <= set(helpers.rows(tmp_path / "run")[-1])
    assert "trajectory" in tf.saved_model.load(tmp_path / "run/export/critic/20").signatures
    assert type(floq_tf.load(tmp_path / "run").critic).__name__ == "CautiousCritic"


class ShortFlow(floq_tf.FlowCritic):
    num_steps = 2


def test_a_subclass_keeps_its_own_defaults(caplog):
    assert ShortFlow().num_steps == 2
    critic = Config.parse([], ["Agent.critic=@ShortFlow()", "FlowCritic.members=3"]).agent.critic
    assert (critic.num_steps, critic.members) == (2, 3)
    assert "no effect" not in caplog.text


class LinearPolicy(extend.Policy):
    needs_critic = False
    proposals = ("one_step", "still")
    fault: str = ""

    def build(self, problem):
        return LinearModule(self, problem)


class LinearModule(extend.PolicyModule):
    def __init__(self, settings, problem):
        super().__init__(settings, problem)
        self.helper = types.SimpleNamespace(layers=[keras.layers.Dense(problem.action_size)])
        self.helper.layers[0].build([None, problem.observation_size])
        self.gain = keras.Variable(1.0)
        self.faulty = {
            "twins": lambda: [self.network("twin", 1, 1), self.network("twin", 1, 1)],
            "borrowed": lambda: self.network("critic", 1, 1),
            "unbuilt": lambda: keras.layers.Dense(1),
            "unused": lambda: floq_tf.GaussianPolicy(hidden=(2,)).build(problem),
        }.get(settings.fault, list)()

    def act(self, observations, noise):
        return tf.tanh(self.gain * self.helper.layers[0](observations))

    def propose(self, proposal, observations, noise):
        return 0 * noise if proposal == "still" else super().propose(proposal, observations, noise)

    def loss(self, batch, q, noise):
        errors = batch.taken * (self.act(batch.observations, None) - batch.actions)
        return tf.reduce_mean(errors**2), {}

    def diagnostics(self, batch):
        return extend.Report({"linear/gain": self.gain.value})


def test_a_policy_of_plain_keras_layers_from_python(tmp_path):
    agent, dataset = floq_tf.Agent(critic=None, policy=LinearPolicy()), random_dataset()
    (row,) = floq_tf.fit(agent, dataset, 5, root_dir=tmp_path, action_low=-1, action_high=1)
    assert row["linear/gain"] != 1
    assert row["policy/loss"] > 0
    loaded = floq_tf.load(tmp_path)
    np.testing.assert_array_equal(loaded.act(dataset.observations), agent.act(dataset.observations))
    loaded.best_of_n.proposal = "still"
    assert not loaded.act(dataset.observations).any()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("twins", "Two networks are named 'twin'"),
        ("borrowed", "Two networks are named 'critic'"),
        ("unbuilt", "LinearPolicy/faulty is not built"),
        ("unused", "No loss reaches the weight gaussian_policy/"),
    ],
)
def test_no_weight_is_lost_without_a_word(fault, message):
    critic = floq_tf.MonolithicCritic(hidden=(2,))
    agent = floq_tf.Agent(critic=critic, policy=LinearPolicy(hidden=(2,), fault=fault))
    with pytest.raises(InputError, match=message):
        helpers.update(Model(agent, helpers.unit_spec(3, 2)), random_batch(4), Noise(0, 0))


def test_names_and_values_that_a_run_could_not_load_again():
    with pytest.raises(InputError, match="floq_tf has a FlowCritic already"):
        type("FlowCritic", (extend.Critic,), {})
    with pytest.raises(InputError, match=r"there is no class Unknown\..* define it first"):
        Config.parse([], ["Agent.critic=@Unknown()"])

    class Limited(floq_tf.FlowPolicy):
        limit: float = float("inf")

    with pytest.raises(InputError, match=r"Limited\.limit = inf cannot be saved"):
        Config(floq_tf.Agent(policy=Limited())).text()


def test_a_q_without_a_gradient_is_refused():
    model = Model(tiny_agent(), helpers.unit_spec(3, 2))
    model.critic.q = lambda s, a: model.critic.values(s, a, 1)[..., 0]
    with pytest.raises(InputError, match="q has no gradient"):
        helpers.measure(model, random_batch(4), Noise(0, 0))
