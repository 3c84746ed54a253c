"""The agent and its parts as Keras models, starting with the examples of docs/keras.md."""

import csv
import re
import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf import InputError, extend
from floq_tf._src.models import weights
from floq_tf._src.training.config import Config
from tests import helpers
from tests.agents.test_learner import random_batch, random_dataset, tiny_agent
from tests.agents.test_own_loop import batch_of
from tests.runs.test_callbacks import point_data, small_agent

PROBLEM = extend.Problem(3, 2, 1, -1, 0, 0.9, 0, critic=floq_tf.MonolithicCritic())
S, A = (tf.constant(np.random.default_rng(0).uniform(-0.5, 0.5, (4, n)), "float32") for n in (3, 2))


def built(agent):
    agent.build(random_dataset(), -1, 1)
    return agent


@pytest.mark.slow
def test_the_pages_examples_learn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (helpers.ROOT / "docs/keras.md").read_text(), {"__name__": "__main__"}
    keras.utils.set_random_seed(0)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    asked = np.float32([[-0.6], [0.0], [0.6]])
    np.testing.assert_allclose(names["agent"].model(asked), -asked, atol=0.2)
    assert float(names["slope"][0, 0]) == pytest.approx(-1, abs=0.4)
    np.testing.assert_allclose(names["actor"](asked), -asked, atol=0.15)
    np.testing.assert_allclose(names["q_flow"]([asked, 0 * asked]), -abs(asked[:, 0]), atol=0.15)
    logged = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert [float(row["critic/q"]) for row in logged] == [x["critic/q"] for x in names["rows"]]


def test_on_its_own_the_critic_bootstraps():
    """A reward of -1 for ever, at a discount of a half."""
    settings = floq_tf.FlowCritic(hidden=(16,), num_steps=2, noise_samples=2, scaled_output=True)
    critic = settings.build(extend.Problem(3, 2, 1, -4, 4, 0.5, 0, needs_q_gradient=False))
    adam, ones = (
        keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.01, 400)),
        tf.ones(4),
    )

    @tf.function
    def learn(step):
        with tf.GradientTape() as tape:
            loss = critic.td_loss(S, A, -ones, ones / 2, S, A, extend.Noise(0, step))
        adam.apply(tape.gradient(loss, critic.trainable_weights), critic.trainable_weights)
        critic.update_targets(0.1)

    for step in tf.range(400):
        learn(step)
    np.testing.assert_allclose(critic([S, A]), -2, atol=0.15)


def test_keras_fit_gives_the_weights_of_update():
    fitted, updated, steps = built(small_agent()), built(small_agent()), batch_of(random_dataset())
    batches = tf.data.Dataset.from_tensor_slices(steps).batch(3)
    history = fitted.model.fit(batches, epochs=2, validation_data=batches, verbose=0).history
    losses = [updated.update(batch) for batch in batches.repeat(2)]
    assert fitted.step == 4
    np.testing.assert_equal(helpers.weights(fitted), helpers.weights(updated))
    assert history["critic/loss"] == pytest.approx(
        np.reshape([x["critic/loss"] for x in losses], (2, 2)).mean(axis=1)
    )
    assert len(history["val_critic/q"]) == 2


def test_the_commands_train_with_train_step(monkeypatch):
    agent = built(small_agent())
    monkeypatch.setattr(type(agent.model), "train_step", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        floq_tf.fit(agent, random_dataset(), 1)


@pytest.mark.parametrize(
    "settings",
    [
        floq_tf.FlowCritic(hidden=(8,), distilled_hidden=(8,), num_steps=3),
        floq_tf.QuantileCritic(hidden=(8,)),
        floq_tf.FlowPolicy(hidden=(8,), averaged=True),
        floq_tf.ClonedFlowPolicy(hidden=(8,), num_steps=3),
        floq_tf.DSRLPolicy(hidden=(8,), noise_critic_hidden=(8,), num_steps=2),
    ],
    ids=lambda settings: type(settings).__name__,
)
def test_a_part_is_called_differentiated_summarised_and_saved(settings, tmp_path, capsys):
    part, nudge = settings.build(PROBLEM), tf.constant([[0.001, 0, 0]])
    part.set_weights([1.1 * weight for weight in part.get_weights()])  # Not what its seed gives.
    with tf.GradientTape() as tape:
        tape.watch(S)
        outputs = part([S, A])
    slope = np.sum(part([S + nudge, A]) - part([S - nudge, A])) / 0.002
    assert np.sum(tape.gradient(outputs, S)[:, 0]) == pytest.approx(slope, rel=0.05)
    for target, online in part.targets():
        assert not target.trainable_weights
        np.testing.assert_equal(target.get_weights(), online.get_weights())

    part.summary()
    assert f"Total params: {part.count_params():,}" in capsys.readouterr().out
    part.save(tmp_path / "part.keras")
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "part.keras")([S, A]), outputs)


def test_q_is_where_euler_steps_of_the_velocity_end(tmp_path):
    agent = built(tiny_agent(noise_samples=1, members=1))
    agent.model.critic.velocity.save(tmp_path / "velocity.keras")
    velocity = keras.saving.load_model(tmp_path / "velocity.keras")
    z = tf.fill([4, 1], np.float32(np.mean(agent.model.critic.velocity.start_range)))
    for t in 0.0, 0.5:
        z += velocity([S, A, z, tf.fill([4, 1], t)]) / 2
    helpers.assert_close(agent.model.critic([S, A], num_steps=2), z[:, 0], 1e-5)
    helpers.assert_close(agent.q(S, A, num_steps=2), z[:, 0], 1e-5)


def test_the_whole_model_acts_and_saves(tmp_path):
    agent = built(tiny_agent().copy(normalize_observations=True, backup="in_sample"))
    agent.model.set_weights([1.1 * weight for weight in agent.model.get_weights()])
    agent.model.save(tmp_path / "agent.keras")
    loaded = keras.saving.load_model(tmp_path / "agent.keras")
    np.testing.assert_equal(loaded.get_weights(), agent.model.get_weights())
    helpers.assert_close(loaded(S), agent.act(S, deterministic=True), 1e-5)
    assert len(loaded.weights) == sum(not name.startswith("adam/") for name in loaded.state())


def test_given_honours_a_subclass_of_the_mlp():
    class Doubled(extend.MLP):
        def call(self, x):
            return 2 * super().call(x)

    doubled, plain = (cls("net", 5, (4,), 1, seed=0, members=2) for cls in (Doubled, extend.MLP))
    helpers.assert_close(doubled.given(S)(A[:1]), 2 * plain.given(S)(A[:1]), 1e-5)


class Gated(keras.Model):
    def __init__(self, width=4, **options):
        super().__init__(**options)
        self.value, self.gate = (keras.layers.Dense(width, name) for name in (None, "sigmoid"))
        self.out = keras.layers.Dense(1)

    def call(self, x):
        return self.out(self.value(x) * self.gate(x))


def functional(inputs, outputs):
    x = keras.Input([inputs])
    return keras.Model(x, keras.layers.Dense(outputs)(keras.layers.Dense(4, "tanh")(x) + 1))


@pytest.mark.slow
def test_own_networks_and_a_keras_optimiser_train_resume_and_export(tmp_path):
    def trained(root):
        critic = floq_tf.FlowCritic(network=Gated(), distilled_hidden=(4,), num_steps=2)
        policy = floq_tf.FlowPolicy(network=functional, num_steps=2, update_interval=2)
        optimizer = keras.optimizers.AdamW(keras.optimizers.schedules.CosineDecay(0.01, 9))
        agent = floq_tf.Agent(critic=critic, policy=policy, optimizer=optimizer, batch_size=4)
        floq_tf.fit(agent, random_dataset(), 6, root_dir=root, checkpoint_interval=3)
        return agent

    whole, resumed = tmp_path / "whole", tmp_path / "resumed"
    agent = trained(whole)
    first, last = helpers.checkpoint(whole, 3), helpers.checkpoint(whole, 6)
    assert last["velocity/member_1/0"].shape[1] == 4
    assert not np.array_equal(first["velocity/member_1/0"], last["velocity/member_1/0"])
    assert not np.array_equal(last["velocity/member_0/0"], last["velocity/member_1/0"])
    assert (last["optimizer/critic/0"], last["optimizer/policy/0"]) == (6, 3)  # Their steps.
    shutil.copytree(whole, resumed)
    (resumed / "checkpoints/6.npz").unlink()
    trained(resumed)
    helpers.assert_same_checkpoint(whole, resumed, 6)

    served = tf.saved_model.load(whole / "export/critic/6").signatures["serving_default"]
    for steps in 1, 5:
        q = served(observations=S, actions=A, num_steps=tf.constant(steps))["q"]
        helpers.assert_close(q, agent.q(S, A, steps), 1e-5)
    helpers.python("-m", "floq_tf.export", f"--root_dir={whole}", "--format=onnx", "--trust_code")


def test_equal_models_are_equal_settings_and_start_alike(tmp_path):
    critics = [floq_tf.MonolithicCritic(network=functional(5, 1)) for _ in range(2)]
    assert critics[0].network == critics[1].network
    text = Config(floq_tf.Agent(critic=critics[0])).text()
    critics[1] = Config.read(text, tmp_path).agent.critic
    np.testing.assert_equal(*(critic.build(PROBLEM).get_weights() for critic in critics))


def test_a_sequential_model_with_an_input():
    network = keras.Sequential([keras.Input([5]), keras.layers.Dense(1)])
    assert floq_tf.MonolithicCritic(network=network).build(PROBLEM)([S, A]).shape == [4]
    network.layers[0].trainable = False
    with pytest.raises(floq_tf.InputError, match="frozen layers would stay random"):
        floq_tf.MonolithicCritic(network=network)


def test_gin_names_a_function_and_an_optimiser():
    bindings = [f"GaussianPolicy.network={__name__}:functional", "Agent.optimizer=sgd"]
    model = built(floq_tf.Agent.from_gin("gin/agents/bc.gin", bindings)).model
    assert [tuple(weight.shape) for weight in model.weights] == [(3, 4), (4,), (4, 4), (4,)]
    assert isinstance(model.optimizer, keras.optimizers.SGD)
    assert float(model.optimizer.learning_rate) == pytest.approx(3e-4)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda: keras.Sequential([keras.layers.Dense(3)]), r"to \[batch, 1\], and gives"),
        (lambda: functional(9, 1), r"must map \[batch, 5\] .* fails on that"),
        (lambda: Gated(width=6), "needs a get_config"),
        (lambda: lambda inputs, outputs: None, "top of a module"),
        (lambda: keras.Sequential([keras.layers.Lambda(lambda x: x)]), "as a function"),
    ],
    ids=["outputs", "inputs", "arguments", "lambda", "lambda-layer"],
)
def test_a_network_that_cannot_serve_is_refused(network, message):
    with pytest.raises(InputError, match=message):
        floq_tf.MonolithicCritic(network=network()).build(PROBLEM)


def test_keras_callbacks_see_rows_as_epochs_set_the_rate_and_stop_the_run(tmp_path):
    agent, seen = small_agent(), []
    agent.build(point_data(), -1, 1)
    agent.model.compile(keras.optimizers.SGD(0.1))
    callbacks = [
        keras.callbacks.LearningRateScheduler(lambda epoch: 0.1 * (epoch == 0)),
        keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: seen.append(helpers.weights(agent))),
        keras.callbacks.CSVLogger(tmp_path / "log.csv"),
        keras.callbacks.TensorBoard(tmp_path / "board", write_graph=False),
        keras.callbacks.EarlyStopping("evaluation/length", min_delta=99, patience=1, mode="max"),
    ]
    options = {"env": "tests.toy_envs:Point-v0", "eval_episodes": 1, "eval_interval": 4}
    floq_tf.fit(agent, point_data(), 20, log_interval=2, callbacks=callbacks, **options)
    logged = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert [row["epoch"] for row in logged] == ["0", "1", "2", "3"]
    assert [bool(row["evaluation/return"]) for row in logged] == [False, True] * 2
    for name in "critic/dense_1/bias", "actor/dense_1/bias":
        assert seen[0][name].any()
        np.testing.assert_array_equal(seen[0][name], seen[-1][name])


def test_weights_that_were_loaded_are_the_start_of_training(tmp_path):
    agent, seen = built(small_agent()), []
    given = [weight + 1 for weight in agent.model.get_weights()]
    agent.model.set_weights(given)
    agent.policy.actor_penalty = 3
    look = keras.callbacks.LambdaCallback(
        on_train_begin=lambda _: seen.extend(agent.model.get_weights())
    )
    floq_tf.fit(agent, random_dataset(), 1, callbacks=[look], action_low=-1, action_high=1)
    np.testing.assert_equal(seen, given)


def test_evaluate_weighs_every_row_and_a_frozen_part_stays():
    agent, steps = built(small_agent()), batch_of(random_dataset())
    model, batches = agent.model, tf.data.Dataset.from_tensor_slices(steps).batch(5)
    q = model.evaluate(batches, return_dict=True, verbose=0)["critic/q"]
    assert q == pytest.approx(agent.q(steps["observations"], steps["actions"]).mean(), rel=1e-4)

    with pytest.raises(InputError, match="Keras has no such one"):
        model.compile("adamm")
    model.trainable, model.critic.trainable = True, False
    model.compile("sgd", jit_compile=True)
    before = helpers.weights(agent)
    for _ in range(2):
        model.train_on_batch(steps)
    moved = {k for k, x in helpers.weights(agent).items() if not np.array_equal(x, before[k])}
    assert "actor/dense_1/bias" in moved
    assert not any(name.startswith("critic/") for name in moved)


def test_a_regulariser_counts():
    def gradient(penalty):
        layer = keras.layers.Dense(1, kernel_regularizer=keras.regularizers.L2(penalty))
        critic = floq_tf.MonolithicCritic(network=keras.Sequential([layer]))
        model = built(small_agent().copy(critic=critic)).model
        found = helpers.gradients(model, random_batch(4), extend.Noise(0, 0))
        return found["critic/member_0/0"], model.state()["critic/member_0/0"]

    (plain, kernel), (penalised, _) = gradient(0.0), gradient(5.0)
    helpers.assert_close(penalised - plain, 10 * kernel.numpy(), 1e-5)


def test_a_model_of_the_script_itself_serves():
    local = type("Local", (Gated,), {"__module__": "__main__"})
    assert floq_tf.MonolithicCritic(network=local()).build(PROBLEM)([S, A]).shape == [4]


def test_a_modules_weights_keep_the_names_that_earlier_checkpoints_have():
    class Parts(extend.PolicyModule):
        def __init__(self, settings, problem):
            super().__init__(settings, problem)
            self.net = functional(1, 1)
            self.heads = {"z": keras.Variable(1.0), "a": [keras.Variable(1.0)]}

    names = weights.of_modules({"policy": Parts(floq_tf.FlowPolicy(), PROBLEM)})
    of_net = [f"policy/net/{i}" for i in range(4)]
    assert list(names) == ["policy/heads/a/0/0", "policy/heads/z/0", *of_net]
