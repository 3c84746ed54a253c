"""One update of each agent against one of its reference's JAX code. See fixtures/README.md."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf._src.models.model import Model
from floq_tf._src.models.networks import kernels
from floq_tf._src.training.config import Config
from floq_tf._src.utils import hardware
from floq_tf._src.utils.observations import Observation
from tests import helpers
from tests.helpers import ROOT, assert_close, unit_spec

OUTSIDE = os.environ.get("FLOQ_REFERENCE_DIR")
AGENTS = "floq", "fql", "sorl", "dsrl", "rebrac", "iqn", "ifql", "qc"
FILES = [
    path
    for folder in filter(None, [ROOT / "tests/fixtures/reference", OUTSIDE])
    for path in sorted(Path(folder).glob("*.npz"))
    if any(agent in path.name for agent in AGENTS)
]
METRICS = {
    "flow_loss": "critic/flow_loss",
    "distilled_loss": "critic/distilled_loss",
    "critic_loss": "critic/loss",
    "value_loss": "critic/value_loss",
    "bc_flow_loss": "policy/bc_flow_loss",
    "policy_distill_loss": "policy/distill_loss",
    **{
        f"{name}_loss": f"policy/{name}_loss"
        for name in ("q", "bc", "consistency", "actor", "temperature")
    },
}


class RecordedNoise:
    def __init__(self, arrays):
        self.arrays = arrays

    def normal(self, name, shape):
        return tf.constant(self.arrays[name].reshape(shape), tf.float32)

    uniform = normal


def group(file, prefix):
    return {k.removeprefix(f"{prefix}/"): file[k] for k in file if k.startswith(f"{prefix}/")}


def build_model(config, weights, batch):
    def kernels_of(network):
        count = sum(k.startswith(f"{network}/") and k.endswith("kernel") for k in weights)
        return [weights[f"{network}/dense_{i}/kernel"] for i in range(count)]

    def hidden(network):
        return [kernel.shape[-1] for kernel in kernels_of(network)[:-1]]

    network = "velocity" if config["agent"] == "floq" else "critic"
    shared = {
        "hidden": hidden(network),
        "members": len(kernels_of(network)[0]),
        "aggregation": config["target_aggregation"],
    }
    if config["agent"] == "floq":
        critic = floq_tf.FlowCritic(
            distilled_hidden=hidden("distilled"),
            num_steps=config["critic_steps"],
            noise_samples=config["noise_samples"],
            noise_coverage=config["noise_coverage"],
            time_embedding=config["time_embedding"],
            **shared,
        )
    elif config["agent"] == "fql-iqn":
        theirs = {"error": "squared", "mean_quantiles": None}
        critic = floq_tf.QuantileCritic(num_quantiles=config["num_quantiles"], **theirs, **shared)
    else:
        critic = floq_tf.MonolithicCritic(**shared)
    if config["agent"] == "sorl":
        policy = floq_tf.SORLPolicy(hidden=hidden("shortcut"), **config["policy"])
    elif config["agent"] == "dsrl":
        widths = {"hidden": hidden("flow_policy"), "noise_critic_hidden": hidden("noise_critic")}
        policy = floq_tf.DSRLPolicy(**widths, **config["policy"])
    elif config["agent"] == "rebrac":
        policy = floq_tf.ReBRACPolicy(hidden=hidden("actor"), **config["policy"])
    elif config["agent"] in ("ifql", "qc"):
        policy = floq_tf.ClonedFlowPolicy(hidden=hidden("flow_policy"), **config["policy"])
    else:
        policy = floq_tf.FlowPolicy(
            hidden=hidden("flow_policy"),
            alpha=config["alpha"],
            num_steps=config["policy_steps"],
            normalize_q=config["normalize_q_loss"],
        )
    agent = floq_tf.Agent(
        critic=critic, policy=policy, discount=config["discount"], target_rate=config["tau"]
    )
    if policy.is_cloned:  # The backup and the ranking are those of its gin file.
        published = Config.parse([f"gin/agents/{config['agent']}.gin"]).agent
        assert published.critic.aggregation == critic.aggregation
        agent.backup, agent.expectile = published.backup, published.expectile
        agent.best_of_n = published.best_of_n.copy(num_candidates=config["num_candidates"])
        agent.chunk_length = batch["actions"].shape[1]
    sizes = batch["observations"].shape[-1], batch["actions"].shape[-1]
    model = Model(
        agent, unit_spec(*sizes, config.get("reward_min", -1), config.get("reward_max", 0))
    )
    variables = {k: v for k, v in model.state().items() if not k.startswith("adam/")}
    assert set(variables) == set(weights)
    for name, value in weights.items():
        variables[name].assign(value)
    model.updates.assign(policy.update_interval - 1)  # An update that moves the targets.
    return model


@pytest.mark.skipif(not OUTSIDE, reason="FLOQ_REFERENCE_DIR is not set")
def test_the_outside_folder_has_recordings():
    assert any(path.parent == Path(OUTSIDE) for path in FILES)


@pytest.mark.parametrize(
    "cpu_kernels",
    [pytest.param(True, marks=pytest.mark.slow), False],
    ids=["xla-cpu-kernels", "plain-kernels"],
)
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_one_update_matches(path, cpu_kernels):
    with np.load(path) as file:
        config, data = json.loads(str(file["config"])), group(file, "batch")
        model = build_model(config, group(file, "weights"), data)
        noise = RecordedNoise(group(file, "noise"))
        expected, gradients, updated = (
            group(file, k) for k in ("expected", "gradients", "updated")
        )
    data["ends"] = np.ones_like(data["rewards"])
    following = data | {"actions": data.get("next_actions", data["actions"])}
    length = model.settings.chunk_length
    size = len(data["rewards"])

    def steps(transitions, key):
        values = np.float32(transitions[key])
        return values.reshape(size, length, *values.shape[1 + (length > 1) :])

    seen = (
        Observation(tf.constant(steps(data, "observations")[:, 0])),
        Observation(tf.constant(steps(data, "next_observations")[:, -1])),
    )
    replayed = {
        "observations": seen[0], "actions": steps(data, "actions"),
        "rewards": steps(data, "rewards"), "terminals": 1 - steps(data, "masks"),
        "next_observations": seen[1], "next_actions": steps(following, "actions"),
        "valid": np.ones((size, 2 * length), bool),
    }  # fmt: skip
    batch = model.preprocess(replayed, noise)
    batch = batch._replace(observations=seen[0].vector, next_observations=seen[1].vector)
    critic, policy = model.critic, model.policy

    def compute():
        values = {}
        if "flow_policy_actions" in expected:
            start = noise.normal("policy", batch.actions.shape)
            values["flow_policy_actions"] = policy.flow_actions(batch.observations, start)
        if "best_actions" in expected:
            candidates = tf.constant(noise.arrays["candidates"])
            values["best_actions"] = model.inference.choose(seen[0], candidates)
        if config["agent"] == "floq":
            z = critic.start_values(tf.constant(noise.arrays["start"], tf.float32))
            values["td_target"] = critic.td_target(batch, policy.next_actions, noise)
            values["flow_q"] = critic.integrate(
                batch.observations, batch.actions, z, critic.num_steps
            )
        computed = helpers.gradients(model, batch, noise)
        metrics = helpers.update(model, batch, noise)
        return values | {k: metrics[v] for k, v in METRICS.items() if v in metrics}, computed

    with hardware.tf32(False), kernels.tuned(bfloat16=False, xla_cpu=cpu_kernels):
        values, computed = tf.function(compute, jit_compile=cpu_kernels, autograph=False)()

    assert set(computed) == set(gradients)
    assert updated
    for actual, wanted in ((values, expected), (computed, gradients), (model.state(), updated)):
        for name, array in wanted.items():
            assert_close(actual[name].numpy(), array, 1e-4, name)
