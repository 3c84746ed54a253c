"""floq.json: what a client must know of an exported model."""

import json
import math
from typing import Any

from floq_tf._src.models.model import Model
from floq_tf._src.serving import tracing
from floq_tf._src.utils.settings import MAX_CANDIDATES, MAX_STEPS

FORMAT_VERSION = 1
NAME = "floq.json"


def text(agent: Model, model: str | list[str]) -> str:
    return json.dumps(_describe(agent, model), indent=2) + "\n"


def _describe(agent: Model, model: str | list[str]) -> dict[str, Any]:
    spec, settings = agent.spec, agent.settings
    limits, estimate = spec.observation_limits(), agent.progress.estimate
    estimate = estimate if estimate and estimate["step"] == agent.step else None
    return {
        "format_version": FORMAT_VERSION,
        "model": model,
        "task": spec.env_name,
        "step": agent.step,
        "warning": agent.progress.divergence,
        "verdict": estimate and estimate["verdict"],
        "estimate": estimate,
        "observation_shape": agent.encoders.shapes.vector,
        "observation_keys": spec.observation_layout and dict(spec.observation_layout),
        "images": {
            name: {"key": key, "frame_shape": shape}
            for name, (key, shape) in zip(
                tracing.image_names(spec), spec.camera_layout or (), strict=True
            )
        },
        "frame_stack": settings.frame_stack,
        "history": settings.history,
        "first_actions": agent.stacking.first_actions,
        "observation_limits": None if limits is None else limits.tolist(),
        "observations_normalized": settings.normalize_observations,
        "action_keys": spec.action_layout and dict(spec.action_layout),
        "action_shape": agent.normalizer.action_shape,
        "chunk_length": settings.chunk_length,
        "action_low": spec.action_low,
        "action_high": spec.action_high,
        "action_levels": agent.actuators.levels,
        "max_action_change": [
            float(limit) if math.isfinite(limit) else None for limit in agent.actuators.max_change
        ],
        "discount": settings.discount,
        "reward_scale": settings.reward_scale,
        "reward_shift": settings.reward_shift,
        "sparse_rewards": spec.sparse_rewards,
        "critic_num_steps": agent.critic and (agent.critic.num_steps or 1),
        "policy_num_steps": agent.policy.num_steps,
        "max_num_steps": MAX_STEPS,
        "max_num_candidates": MAX_CANDIDATES,
        "max_candidates_per_call": tracing.MAX_CANDIDATES_PER_CALL,
        "num_candidates": settings.best_of_n.num_candidates,
        "ranking_num_steps": settings.best_of_n.steps_used(agent.critic),
        "deterministic_noise": agent.inference.fixed_noise()
        .reshape(-1, *agent.normalizer.action_shape)
        .tolist(),
        "proposal": settings.best_of_n.proposal,
        "risk": settings.risk,
        "ranking_risk": settings.best_of_n.risk_used(settings.risk),
        "ranking": settings.best_of_n.ranking,
        "policy_is_best_of_n": settings.policy.is_cloned,
    }
