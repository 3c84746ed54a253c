import gc
import weakref

import numpy as np
import pytest
import tensorflow as tf

from floq_tf import (
    Agent,
    Dataset,
    FlowCritic,
    FlowPolicy,
    GaussianPolicy,
    InputError,
    MonolithicCritic,
    QuantileCritic,
    ReBRACPolicy,
    SORLPolicy,
)
from floq_tf._src.models.model import Model
from floq_tf._src.models.parts import Batch
from floq_tf._src.training.learner import NonFiniteLoss
from floq_tf._src.utils import hardware, seeds
from floq_tf._src.utils.noise import Noise
from tests import helpers
from tests.helpers import learner_for, python, unit_spec


def random_dataset():
    random = np.random.default_rng(0)
    return Dataset(
        observations=random.normal(size=(9, 3)),  # Fewer rows than a batch.
        actions=random.uniform(-1, 1, (9, 2)),
        rewards=-random.random(9),
        timeouts=np.arange(9) % 3 == 2,
    )


def tiny_agent(**critic):
    critic = FlowCritic(hidden=(8,), distilled_hidden=(8,), **critic)
    return Agent(critic=critic, policy=FlowPolicy(hidden=(8,)), batch_size=16)


def operations(graph_def):
    return [*graph_def.node, *(n for f in graph_def.library.function for n in f.node_def)]


@pytest.mark.parametrize("gpu_path", [False, True], ids=["cpu-path", "gpu-path"])
def test_the_step_traces_once_and_could_run_on_a_gpu(gpu_path, monkeypatch):
    monkeypatch.setattr(hardware, "gpus", lambda: ["a GPU"] * gpu_path)
    monkeypatch.setattr(hardware, "_gpu_details", dict)
    monkeypatch.setattr(hardware, "free_gpu_memory", lambda: None)
    agent = tiny_agent(num_steps=2)
    agent.policy.num_steps = 2
    learner = learner_for(agent, random_dataset())
    model = agent.model
    for updates in (20, 40, 20):
        learner.train(updates)
    assert model.updates.numpy() == 80
    assert learner.step.traced.experimental_get_tracing_count() == 1

    step = learner.step.traced.get_concrete_function(20 if gpu_path else tf.constant(1), [])
    assert step.function_def.attr["_XlaMustCompile"].b
    assert len(step.variables) > len(model.state())  # The data is among them.
    assert {variable.dtype for variable in step.variables} == {tf.float32, tf.int64}
    nodes = operations(step.graph.as_graph_def())
    key = seeds.derive(agent.seed, "replay")  # As a constant it would defeat XLA's cache.
    assert str(key) not in str(nodes)
    assert not [node.name for node in nodes if "CPU" in node.device.upper()]
    assert not {node.op for node in nodes} & {"PyFunc", "EagerPyFunc", "Assert", "MutexLock"}
    assert learner.step.traced.experimental_get_tracing_count() == 1

    model.state()["flow_policy/dense_0/bias"].assign(np.full(8, np.nan))
    with pytest.raises(NonFiniteLoss) as caught:
        learner.train(20)
    assert (caught.value.name, caught.value.updates_ago) == ("policy/bc_flow_loss", 19)


@pytest.mark.slow
def test_variables_follow_the_device_scope():
    """A second logical CPU stands in for a GPU: nothing may stay behind on the first."""
    script = """
import tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
from tests.agents.test_learner import learner_for, random_dataset, tiny_agent
with tf.device("CPU:1"):
    learner = learner_for(tiny_agent(), random_dataset())
    step = learner.step.traced.get_concrete_function(tf.constant(1), [])
print({variable.device[-5:] for variable in step.variables})
"""
    assert python("-c", script).stdout.strip() == "{'CPU:1'}"


def random_batch(size):
    random = np.random.default_rng(0)
    shapes = [(size, 3), (size, 2), (size,), (size,), (size, 3), (size, 2), (size,), (size,)]
    observations, actions, *rest = (tf.constant(random.random(s), tf.float32) for s in shapes)
    batch = Batch(observations, actions, tf.ones_like(actions), *rest)
    return batch._replace(floors=tf.fill([size], -np.inf))


def test_fewer_samples_keep_the_scale_of_the_losses():
    losses = []
    for samples in ({}, {"flow_samples": 2, "distill_samples": 1, "stratified_noise": True}):
        agent = tiny_agent(**samples)
        model = Model(agent, unit_spec(3, 2))
        losses.append(
            float(helpers.measure(model, random_batch(2000), Noise(0, 0))["critic/flow_loss"])
        )
    assert losses[1] == pytest.approx(losses[0], rel=0.05)


@pytest.mark.parametrize(
    ("rewards", "settings", "expected"),
    [
        ((-5, 0), {}, (-500, 0)),
        ((-16, -4), {}, (-1600, 0)),  # No success in the data.
        ((2, 2), {}, (0, 200)),
        ((1, 3), {}, (0, 300)),
        ((0, 0), {}, (-100, 0)),
        ((-1, 0), {"reward_min": -2, "reward_max": 1}, (-200, 100)),
        ((0, 10), {"reward_scale": 0.1, "reward_shift": -1}, (-100, 0)),
        ((-1, 0), {"chunk_length": 5}, (-100, 0)),
    ],
)
def test_value_range(rewards, settings, expected, caplog):
    agent = Agent(
        critic=FlowCritic(hidden=(2,), distilled_hidden=(2,)),
        policy=FlowPolicy(hidden=(2,)),
        **settings,
    )
    model = Model(agent, unit_spec(3, 2, *rewards))
    assert model.problem.value_range() == pytest.approx(expected)
    assert model.critic.velocity.start_range == pytest.approx([0.1 * bound for bound in expected])
    assert ("Every reward is 0" in caplog.text) == (rewards == (0, 0))


def test_rebrac_penalises_known_next_actions():
    policy = ReBRACPolicy(hidden=(8,), critic_penalty=2.0)
    agent = Agent(critic=MonolithicCritic(hidden=(8,)), policy=policy)
    model = Model(agent, unit_spec(3, 2))
    batch = random_batch(4)._replace(has_next_action=tf.constant([1.0, 1, 0, 0]))

    actions, penalty = model.policy.next_actions(batch, 100 * tf.ones([4, 2]))
    np.testing.assert_allclose(actions, np.tanh(model.policy.target(batch.next_observations)) + 0.5)
    distance = np.square(actions - batch.next_actions).sum(axis=1)
    np.testing.assert_allclose(penalty, distance * [2, 2, 0, 0], rtol=1e-6)


@pytest.mark.parametrize("kind", [FlowCritic, MonolithicCritic, QuantileCritic])
def test_scaled_critics_start_in_the_middle_of_the_range_and_respect_floors(kind):
    settings = {"distilled_hidden": (8,)} if kind is FlowCritic else {}
    critic = kind(hidden=(8,), scaled_output=True, **settings)
    agent = Agent(critic=critic, policy=FlowPolicy(hidden=(8,)))
    model = Model(agent, unit_spec(3, 2, reward_min=-1e4, reward_max=3e4))
    batch = random_batch(64)
    metrics = helpers.measure(model, batch._replace(floors=tf.fill([64], 2e6)), Noise(0, 0))
    assert float(metrics["critic/q"]) == pytest.approx(1e6, rel=0.1)
    assert np.mean(model.critic.q(batch.observations, batch.actions)) == pytest.approx(1e6, rel=0.1)
    assert float(metrics["critic/target"]) == 2e6


@pytest.mark.parametrize(
    ("settings", "cancelled"),
    [({}, False), ({"mirrored_starts": True}, True)],
)
def test_mirrored_starts_take_the_start_noise_out_of_the_target(settings, cancelled):
    agent = tiny_agent(target_samples=1, **settings)
    model = Model(agent, unit_spec(3, 2))
    velocity = model.critic.target_velocity
    velocity.set_weights([0 * w for w in velocity.get_weights()])  # So a flow ends where it starts.
    batch = random_batch(64)._replace(rewards=tf.zeros(64), discounts=tf.ones(64))
    y = model.critic.td_target(batch, model.policy.next_actions, Noise(0, 0))
    assert np.allclose(y, -5) == cancelled


@pytest.mark.parametrize("policy", [FlowPolicy, GaussianPolicy, ReBRACPolicy])
def test_no_policy_imitates_the_padding_of_a_chunk(policy):
    agent = Agent(critic=MonolithicCritic(hidden=(2,)), policy=policy(hidden=(8,)), chunk_length=2)
    model = Model(agent, unit_spec(3, 1))
    batch = random_batch(16)._replace(taken=tf.constant([[1.0, 0.0]] * 16))
    name = {FlowPolicy: "flow_policy", GaussianPolicy: "gaussian_policy"}.get(policy, "actor")
    head = model.state()["critic/dense_1/kernel"]
    head.assign(0 * head)  # So Q pulls no action.
    model.state()["critic/dense_1/bias"].assign(np.ones((2, 1)))
    gradient = helpers.gradients(model, batch, Noise(0, 0))[f"{name}/dense_1/bias"].numpy()
    assert gradient[::2].all()
    assert not gradient[1::2].any()


def test_the_slope_is_the_members_mean_and_its_noise_their_distance_from_it():
    model = Model(tiny_agent(), unit_spec(3, 2))
    model.critic.q = lambda observations, actions: [[3.0, 6.0], [3.0, 2.0]] @ tf.transpose(actions)
    metrics = helpers.measure(model, random_batch(4), Noise(0, 0))
    assert [float(metrics[f"critic/{name}"]) for name in ("slope", "slope_noise")] == pytest.approx(
        [5, 2]
    )


@pytest.mark.parametrize(
    "steps", [{"num_steps": 1}, {"num_steps": 6}, {"backprop_steps": 3}, {"backprop_steps": 16}]
)
def test_sorl_halves_its_steps(steps):
    with pytest.raises(InputError, match=f"SORLPolicy.{next(iter(steps))} = .* power of two"):
        SORLPolicy(**steps)


def test_each_parts_gradient_is_clipped_on_its_own():
    agent = tiny_agent().copy(max_gradient_norm=1e-3)
    learner_for(agent, random_dataset()).train(1)
    first = {k: v for k, v in agent.model.state().items() if k.startswith("adam/first/")}
    for is_policy in (False, True):
        moments = [value for name, value in first.items() if ("policy" in name) == is_policy]
        assert float(tf.linalg.global_norm(moments)) == pytest.approx(0.1 * 1e-3, rel=1e-4)


def policy_model(**settings):
    policy = FlowPolicy(hidden=(8,), num_steps=2, **settings)
    agent = Agent(critic=MonolithicCritic(hidden=(4,)), policy=policy, target_rate=0.25)
    return Model(agent, unit_spec(3, 2))


def test_the_averaged_policy_acts_with_a_running_mean_of_the_weights():
    averaged, plain, batch = policy_model(averaged=True), policy_model(), random_batch(8)
    means = averaged.policy.one_step.get_weights()
    for step in range(3):
        online = averaged.policy.one_step.get_weights()
        means = [0.75 * mean + 0.25 * weight for mean, weight in zip(means, online, strict=True)]
        helpers.update(averaged, batch, Noise(0, step))
    plain.policy.one_step.set_weights(means)
    acted, expected = (x.policy.act(batch.observations, batch.actions) for x in (averaged, plain))
    np.testing.assert_allclose(acted, expected, atol=1e-6)
    plain.policy.one_step.set_weights(averaged.policy.one_step.get_weights())
    assert np.abs(acted - plain.policy.act(batch.observations, batch.actions)).max() > 1e-4


@pytest.mark.parametrize(("normalize_q", "loss", "slope"), [(False, 2, 1), (True, 0.5, 0.25)])
def test_normalize_q_divides_by_a_mean_size_that_has_no_gradient(normalize_q, loss, slope):
    policy, scale = policy_model(normalize_q=normalize_q).policy, tf.Variable(0.0)
    with tf.GradientTape() as tape:
        metrics = policy.loss(
            random_batch(2), lambda *_: tf.constant([[2.0, -6.0]]) - scale, Noise(0, 0)
        )[1]
    assert float(metrics["q_loss"]) == pytest.approx(loss)
    assert float(tape.gradient(metrics["q_loss"], scale)) == pytest.approx(slope)


def test_many_agents_in_one_process_draw_no_warning_of_retracing(caplog, monkeypatch):
    monkeypatch.setattr(tf.get_logger(), "propagate", True)
    for _ in range(6):
        policy_model().inference.act(np.ones(3), seed=0)
    assert "retracing" not in caplog.text


@pytest.mark.parametrize(
    ("limit", "growth", "expected"),
    [(None, None, True), ("a limit", None, None), (None, False, False)],
)
def test_the_users_own_gpu_settings_stand(limit, growth, expected, monkeypatch):
    grows = {"visible": growth}
    monkeypatch.delenv("TF_FORCE_GPU_ALLOW_GROWTH", raising=False)
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: ["visible"])
    monkeypatch.setattr(tf.config, "get_logical_device_configuration", lambda gpu: limit)
    monkeypatch.setattr(tf.config.experimental, "get_memory_growth", grows.get)
    monkeypatch.setattr(tf.config.experimental, "set_memory_growth", grows.__setitem__)
    assert hardware.gpus.__wrapped__() == ["visible"]
    assert grows == {"visible": expected}


def test_an_agent_that_is_dropped_frees_its_graph_and_its_data():
    agent = Agent(critic=None, policy=GaussianPolicy(hidden=(4,)))
    step = learner_for(agent, random_dataset()).step
    graph = weakref.ref(step.traced.get_concrete_function(tf.constant(1), []).graph)
    del agent, step
    gc.collect()
    assert graph() is None


@pytest.mark.slow
def test_a_batch_that_no_memory_holds_is_named():
    agent = Agent(critic=None, policy=GaussianPolicy(hidden=(4096,)), batch_size=2**31 - 1)
    learner = learner_for(agent, random_dataset())
    before = agent.model.get_weights()
    with pytest.raises(InputError, match=r"Lower Agent\.batch_size"):
        learner.train(1)
    np.testing.assert_equal(agent.model.get_weights(), before)  # XLA has not freed them.
