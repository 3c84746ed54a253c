"""What would have no effect is refused, with its likely meaning."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from floq_tf import Agent, Dataset, FlowCritic, InputError, MonolithicCritic, ReBRACPolicy, extend
from floq_tf._src.models.agent.features import Features
from floq_tf._src.training.config import Config
from floq_tf._src.utils.observations import Observation
from tests import helpers
from tests.agents.test_learner import random_batch, random_dataset, tiny_agent


@pytest.mark.parametrize(
    ("make", "name", "meaning"),
    [
        (Agent, "gamma", "Agent.discount"),
        (Agent, "lr", "Agent.learning_rate"),
        (Agent, "tau", "Agent.target_rate"),
        (Agent, "alpha", "FlowPolicy.alpha"),
        (ReBRACPolicy, "policy_delay", "ReBRACPolicy.update_interval"),
        (FlowCritic, "n_critics", "FlowCritic.members"),
        (random_dataset, "reward", "rewards"),
        (random_dataset, "discounts", "masks"),
    ],
)
def test_an_attribute_that_is_no_setting(make, name, meaning):
    with pytest.raises(InputError, match=f"has no .*{name}. Did you mean {meaning}"):
        setattr(make(), name, 2)


@pytest.mark.parametrize(
    ("name", "advice"),
    [("discounts", "masks"), ("next_obsevations", "next_observations"), ("qpos", "'qpos'. To")],
)
def test_an_array_that_a_dataset_does_not_use(name, advice):
    ones, arrays = np.ones(4), {"observations": np.arange(4), "actions": np.arange(4)}
    with pytest.raises(InputError, match=advice):
        Dataset(**arrays, rewards=ones, terminals=ones, **{name: ones})


def test_gin_knows_other_libraries_names_too():
    with pytest.raises(InputError, match=r"Did you mean Agent\.discount"):
        Config.parse([], ["Agent.gamma=0.5"])


class Pair(extend.Critic):
    first: extend.Critic | None = None
    second: extend.Critic | None = None


def test_two_parts_of_one_class_keep_their_own_settings(tmp_path):
    first, second = (MonolithicCritic(aggregation=how) for how in ("min", "mean"))
    nested = Pair(first=Pair(first=first, second=second), second=MonolithicCritic(members=7))
    config = Config(Agent(critic=nested))
    assert repr(Config.read(config.text(), tmp_path).agent.critic) == repr(nested)


@pytest.mark.slow
def test_a_distribution_strategy_is_refused_with_advice():
    script = """
import tensorflow as tf, floq_tf
from tests.agents.test_learner import random_dataset, tiny_agent
with tf.distribute.MirroredStrategy().scope():
    for call in (lambda *both: floq_tf.fit(*both, 1), floq_tf.Agent.build):
        try:
            call(tiny_agent(), random_dataset())
        except floq_tf.InputError as error:
            print(error)
"""
    lines = helpers.python("-c", script).stdout.splitlines()
    assert ["one device" in line and "floq_tf.sweep" in line for line in lines] == [True, True]


class Slipped(extend.Critic):
    slip: str = ""
    delta = 1.0

    def build(self, problem):
        return SlippedModule(self, problem)


class SlippedModule(extend.CriticModule):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.layer = keras.layers.Dense(2, kernel_regularizer=lambda kernel: 1000.0)
        if self.settings.slip != "unbuilt":
            self.layer.build([None, self.problem.observation_size + self.problem.action_size])

    def q(self, observations, actions):
        return tf.transpose(self.layer(tf.concat([observations, actions], -1)))

    def loss(self, batch, policy, noise):
        target_q = self.q if self.settings.slip != "one member" else lambda *x: self.q(*x)[0]
        loss = 0 * tf.reduce_mean(self.next_values(batch, policy, noise, target_q))
        return loss if self.settings.slip == "no metrics" else (loss, {})


def critic_loss(slip):
    agent = tiny_agent().copy(critic=Slipped(slip=slip))
    agent.build(random_dataset())
    seen = Observation((batch := random_batch(4)).observations)
    batch = batch._replace(observations=seen, next_observations=seen)
    features = Features(agent.model.encoders, batch)
    return agent.model.critic_loss(features, extend.Noise(0, 0))[0]


@pytest.mark.parametrize(
    ("slip", "message"),
    [("unbuilt", "not built"), ("one member", "members, rows"), ("no metrics", "dict of metrics")],
)
def test_slips_in_a_new_critic_are_named(slip, message):
    with pytest.raises(InputError, match=message):
        critic_loss(slip)


def test_a_new_critics_regulariser_counts_and_its_settings_need_annotations():
    assert critic_loss("") == 1000
    with pytest.raises(InputError, match="annotate it"):
        Slipped().delta = 5.0
