"""What the exported models offer, in the agent's units. export/README.md is their reference."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from floq_tf._src.models.agent.inference import Inference
from floq_tf._src.models.critic import CriticModule
from floq_tf._src.models.distributional import DistributionalModule
from floq_tf._src.models.parts import Signature

Outputs = dict[str, tf.Tensor]


class SignatureSpec(NamedTuple):
    function: Signature
    observe: Callable[[Any], Any]  # From the caller's observations to those that it takes.
    by_row: bool = False  # A bad row gets `valid` = false, instead of failing the call.
    candidates: int = 1  # That it ranks for each row, unless an input says how many.
    checks_range: bool = False  # It also says which observations are `in_range` of the data.


def models(agent: Inference) -> dict[str, dict[str, SignatureSpec]]:
    """The signatures of each model that this agent can offer."""

    def named(
        functions: Sequence[Signature], observe: Callable, candidates: int = 1
    ) -> dict[str, SignatureSpec]:
        return {
            f.__name__: SignatureSpec(f, observe, f.__name__.startswith("batched"), candidates)
            for f in functions
        }

    count = agent.best_of_n.num_candidates
    policy = named(agent.policy.signatures(), agent.policy_observations)
    if agent.policy.settings.is_cloned:
        policy |= named(_cloned_policy(agent), lambda seen: seen, count)
    else:
        policy = named(_policy(agent), agent.policy_observations) | policy
    policy |= {f.__name__: SignatureSpec(f, lambda seen: seen, True, count) for f in _agent(agent)}
    if agent.spec.observation_limits() is not None:
        policy["control"] = policy["deterministic"]._replace(checks_range=True)
    if not (critic := agent.critic):
        return {"policy": policy}

    def for_both(seen: Any) -> tuple:
        return agent.policy_observations(seen), agent.critic_observations(seen)

    of_critic = [*_critic(critic), *critic.signatures()]
    if not agent.why_no_quantiles:
        of_critic += _quantiles(agent.distribution())
    return {
        "critic": named(of_critic, agent.critic_observations),
        "policy": policy,
        "best_of_n": named(_best_of_n(agent, critic), for_both),
    }


def _critic(critic: CriticModule) -> list[Signature]:
    def serving_default(
        observations: tf.Tensor, actions: tf.Tensor, num_steps: tf.Tensor
    ) -> Outputs:
        values = critic.values(observations, actions, num_steps)
        return {"q": tf.reduce_mean(values, [0, 2]), "q_std": tf.math.reduce_std(values, [0, 2])}

    def batched(observations: tf.Tensor, actions: tf.Tensor, num_steps: tf.Tensor) -> Outputs:
        return serving_default(observations, actions, num_steps)

    def distilled(observations: tf.Tensor, actions: tf.Tensor) -> Outputs:
        return {"q": tf.reduce_mean(critic.q(observations, actions), axis=0)}

    return [serving_default, batched, distilled]


def _quantiles(critic: DistributionalModule) -> list[Signature]:
    def quantiles(
        observations: tf.Tensor, actions: tf.Tensor, levels: tf.Tensor, num_steps: tf.Tensor
    ) -> Outputs:
        members = critic.quantiles(observations, actions, levels, num_steps)
        return {"quantiles": tf.reduce_mean(members, axis=0)}

    def batched_quantiles(
        observations: tf.Tensor, actions: tf.Tensor, levels: tf.Tensor, num_steps: tf.Tensor
    ) -> Outputs:
        return quantiles(observations, actions, levels, num_steps)

    return [quantiles, batched_quantiles]


def _policy(agent: Inference) -> list[Signature]:
    def serving_default(observations: Any) -> Outputs:
        noise = tf.random.normal([_rows(observations), agent.normalizer.flat_size])
        return one_step(observations, noise)

    def one_step(observations: Any, noise: tf.Tensor) -> Outputs:
        return {"actions": agent.policy.act(observations, noise)}

    return [serving_default, one_step]


def _cloned_policy(agent: Inference) -> list[Signature]:
    """On its own such a policy only imitates, so its defaults include the run's best of N."""

    def serving_default(observations: Any) -> Outputs:
        return _as_evaluated(agent, observations)

    def with_noise(observations: Any, candidate_noise: tf.Tensor) -> Outputs:
        noise = _flat_chunks(agent, candidate_noise)
        if agent.critic is None:
            return {"actions": agent.choose(observations, noise)}
        return {"actions": agent.best(observations, noise)}

    return [serving_default, with_noise]


def _agent(agent: Inference) -> list[Signature]:
    """With the run's best of N."""

    def as_evaluated(observations: Any) -> Outputs:
        return _as_evaluated(agent, observations)

    def deterministic(observations: Any) -> Outputs:
        noise = tf.tile(agent.fixed_noise()[None], [_rows(observations), 1, 1])
        return {"actions": agent.choose(observations, noise)}

    return [as_evaluated, deterministic]


def _best_of_n(agent: Inference, critic: CriticModule) -> list[Signature]:
    def best(observations: Any, noise: tf.Tensor, num_steps: tf.Tensor, **choice: Any) -> Outputs:
        (own, seen), noise = observations, _flat_chunks(agent, noise)
        candidates = agent.candidates(own, seen, noise)
        actions, q = agent.best_of_n.choose(critic, seen, candidates, num_steps, **choice)
        return {"actions": actions, "q": q}

    def drawn(observations: Any, counts: tf.Tensor, num_steps: tf.Tensor, **risk: Any) -> Outputs:
        most = tf.maximum(tf.reduce_max(counts), 1)
        noise = tf.random.normal([_rows(observations), most, agent.normalizer.flat_size])
        return best(observations, noise, num_steps, counts=counts, **risk)

    def serving_default(
        observations: Any, num_candidates: tf.Tensor, num_steps: tf.Tensor
    ) -> Outputs:
        return drawn(observations, num_candidates, num_steps)

    def batched(observations: Any, num_candidates: tf.Tensor, num_steps: tf.Tensor) -> Outputs:
        return drawn(observations, num_candidates, num_steps)

    def with_noise(observations: Any, candidate_noise: tf.Tensor, num_steps: tf.Tensor) -> Outputs:
        return best(observations, candidate_noise, num_steps)

    def at_risk(
        observations: Any, candidate_noise: tf.Tensor, num_steps: tf.Tensor, risk: tf.Tensor
    ) -> Outputs:
        return best(observations, candidate_noise, num_steps, risk=risk)

    def batched_at_risk(
        observations: Any, num_candidates: tf.Tensor, num_steps: tf.Tensor, risk: tf.Tensor
    ) -> Outputs:
        return drawn(observations, num_candidates, num_steps, risk=risk)

    of_all: list[Signature] = [serving_default, batched, with_noise]
    return of_all if agent.why_no_quantiles else [*of_all, at_risk, batched_at_risk]


def _as_evaluated(agent: Inference, observations: Any) -> Outputs:
    noise = tf.random.normal([_rows(observations), *agent.noise_shape])
    return {"actions": agent.choose(observations, noise)}


def _flat_chunks(agent: Inference, noise: tf.Tensor) -> tf.Tensor:
    return tf.reshape(noise, [tf.shape(noise)[0], tf.shape(noise)[1], agent.normalizer.flat_size])


def _rows(observations: Any) -> tf.Tensor:
    return tf.shape(tf.nest.flatten(observations)[0])[0]
