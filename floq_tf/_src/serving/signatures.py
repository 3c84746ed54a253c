"""The signatures of the exported models. export/README.md is their reference."""

import inspect
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from floq_tf._src.agents.inference import Inference
from floq_tf._src.critics.base import Critic
from floq_tf._src.critics.flow import FlowCritic
from floq_tf._src.policies.flow import FlowPolicy
from floq_tf._src.serving import checks
from floq_tf._src.settings import MAX_CANDIDATES, MAX_STEPS

Outputs = dict[str, tf.Tensor]
Signatures = dict[str, Any]


def models(agent: Inference) -> dict[str, Signatures]:
    """The signatures of each model that this agent can offer."""
    if agent.critic is None:
        return {"policy": _policy(agent)}
    return {
        "critic": _critic(agent, agent.critic),
        "policy": _policy(agent),
        "best_of_n": _best_of_n(agent, agent.critic),
    }


def _critic(agent: Inference, critic: Critic) -> Signatures:
    def serving_default(
        observations: tf.Tensor, actions: tf.Tensor, num_steps: tf.Tensor
    ) -> Outputs:
        values = critic.values(observations, actions, num_steps) / agent.reward_scale
        return {"q": tf.reduce_mean(values, [0, 2]), "q_std": tf.math.reduce_std(values, [0, 2])}

    def distilled(observations: tf.Tensor, actions: tf.Tensor) -> Outputs:
        return {"q": tf.reduce_mean(critic.q(observations, actions), axis=0) / agent.reward_scale}

    def trajectory(observations: tf.Tensor, actions: tf.Tensor, num_steps: tf.Tensor) -> Outputs:
        assert isinstance(critic, FlowCritic)
        paths = critic.paths(observations, actions, num_steps) / agent.reward_scale
        return {"z": tf.transpose(paths, [2, 0, 1, 3])}

    return _trace(agent, serving_default, distilled, *[trajectory] * isinstance(critic, FlowCritic))


def _policy(agent: Inference) -> Signatures:
    policy, units = agent.policy, agent.units

    def serving_default(observations: tf.Tensor) -> Outputs:
        return one_step(
            observations, tf.random.normal([tf.shape(observations)[0], *units.action_shape])
        )

    def one_step(observations: tf.Tensor, noise: tf.Tensor) -> Outputs:
        return {"actions": units.env_actions(policy.act(observations, units.flat(noise)))}

    def flow(observations: tf.Tensor, noise: tf.Tensor, num_steps: tf.Tensor) -> Outputs:
        assert isinstance(policy, FlowPolicy)
        actions = policy.flow_actions(observations, units.flat(noise), num_steps)
        return {"actions": units.env_actions(actions)}

    return _trace(agent, serving_default, one_step, *[flow] * isinstance(policy, FlowPolicy))


def _best_of_n(agent: Inference, critic: Critic) -> Signatures:
    def best(
        observations: tf.Tensor, noise: tf.Tensor, num_steps: tf.Tensor, counts: Any
    ) -> Outputs:
        noise = tf.reshape(noise, [tf.shape(noise)[0], tf.shape(noise)[1], agent.units.flat_size])
        candidates = agent.best_of_n.candidates(agent.policy, observations, noise)
        actions, q = agent.best_of_n.choose(critic, observations, candidates, num_steps, counts)
        return {"actions": agent.units.env_actions(actions), "q": q / agent.reward_scale}

    def serving_default(
        observations: tf.Tensor, num_candidates: tf.Tensor, num_steps: tf.Tensor
    ) -> Outputs:
        most = tf.maximum(tf.reduce_max(num_candidates), 1)
        noise = tf.random.normal([tf.shape(observations)[0], most, agent.units.flat_size])
        return best(observations, noise, num_steps, num_candidates)

    def with_noise(
        observations: tf.Tensor, candidate_noise: tf.Tensor, num_steps: tf.Tensor
    ) -> Outputs:
        count = tf.shape(candidate_noise)[1]
        message = f"candidate_noise must hold 1 to {MAX_CANDIDATES} candidates"
        noise = checks.after((count >= 1) & (count <= MAX_CANDIDATES), message, candidate_noise)
        return best(observations, noise, num_steps, None)

    return _trace(agent, serving_default, with_noise)


def _trace(agent: Inference, *functions: Callable[..., Outputs]) -> Signatures:
    """An argument's name decides its type, its check, and its conversion to the agent's units."""
    units = agent.units
    shapes: dict[str, tuple] = {
        "observations": (agent.spec.observation_size,),
        "actions": units.action_shape,
        "noise": units.action_shape,
        "candidate_noise": (None, *units.action_shape),
    }
    limits = {"num_steps": MAX_STEPS, "num_candidates": MAX_CANDIDATES}
    conversions = {"observations": units.observations, "actions": units.actions}

    def trace(function: Callable[..., Outputs]) -> Any:
        def checked(**inputs: tf.Tensor) -> Outputs:
            ready, rows = {}, None
            for name in names:  # Observations come first, and set the batch size.
                if name in limits:
                    ready[name] = checks.count(name, inputs[name], limits[name], rows)
                else:
                    ready[name] = checks.batch(name, inputs[name], shapes[name], rows)
                    ready[name] = conversions.get(name, tf.identity)(ready[name])
                rows = tf.shape(ready["observations"])[0]
            return function(**ready)

        names = list(inspect.signature(function).parameters)
        specs = {
            name: tf.TensorSpec(None, tf.int32, name)
            if name in limits
            else tf.TensorSpec([None, *shapes[name]], tf.float32, name)
            for name in names
        }
        return tf.function(checked, autograph=False).get_concrete_function(**specs)

    return {function.__name__: trace(function) for function in functions}
