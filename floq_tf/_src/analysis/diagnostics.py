"""Is the critic healthy? Measured at each evaluation, on the same transitions."""

import numpy as np
import tensorflow as tf

from floq_tf._src import flows
from floq_tf._src.agents.agent import Agent
from floq_tf._src.analysis import flow_figures
from floq_tf._src.critics.flow import FlowCritic
from floq_tf._src.envs.episodes import Episode
from floq_tf._src.parts import Batch
from floq_tf._src.summaries import Report

ROWS = 64
STEP_COUNTS = (1, 2, 4, 8, 16, 32)
MANY_STEPS = 64  # Stands in for the exact integral.
POINTS_PER_EPISODE = 8


class Diagnostics:
    """Values are in the agent's units: after reward scale and shift."""

    def __init__(self, agent: Agent, batch: Batch):
        assert agent.critic is not None
        self._agent, self._critic = agent, agent.critic
        self._pair = batch.observations[:ROWS], batch.actions[:ROWS]
        steps = tf.TensorSpec([], tf.int32)
        self._paths = tf.function(self._trace_paths, [steps], autograph=False)

    def report(self, episodes: list[Episode]) -> Report:
        report = self._flow() if isinstance(self._critic, FlowCritic) else Report()
        if episodes:
            report.merge(self._calibration(episodes))
        return report

    def _trace_paths(self, num_steps: tf.Tensor) -> tf.Tensor:
        assert isinstance(self._critic, FlowCritic)
        return self._critic.paths(*self._pair, tf.fill(self._pair[0].shape[:1], num_steps))

    def _flow(self) -> Report:
        trained = self._critic.default_steps
        counts = sorted({*STEP_COUNTS, MANY_STEPS, trained})
        paths = {count: self._paths(count).numpy() for count in counts}  # [K + 1, E, B, m]
        q = {count: path[-1].mean(axis=(0, 2)) for count, path in paths.items()}
        errors = {count: float(np.abs(q[count] - q[MANY_STEPS]).mean()) for count in STEP_COUNTS}
        path = paths[max(trained, 2)]  # One step is straight by definition.
        deviation = deviation_from_line(path)
        gap = self._critic.q(*self._pair).numpy().mean(axis=0) - q[trained]
        scalars = {
            "flow/curvature": flows.curvature(path),
            "flow/deviation": np.abs(deviation).max(axis=0).mean(),
            "flow/contraction": paths[trained][-1].std(-1).mean()
            / max(path[0].std(-1).mean(), 1e-12),
            "flow/distilled_gap": np.abs(gap).mean(),
            **{f"flow_q/steps_{count:02}": q[count].mean() for count in (*STEP_COUNTS, MANY_STEPS)},
            **{f"flow_error/steps_{count:02}": error for count, error in errors.items()},
        }
        return Report(
            {name: float(value) for name, value in scalars.items()},
            histograms={"flow/q": q[trained], "flow/distilled_minus_flow": gap},
            images={
                "flow/paths": flow_figures.paths(
                    path[:, 0], deviation[:, 0], np.argsort(q[trained])
                ),
                "flow/steps": flow_figures.steps(
                    {k: float(v.mean()) for k, v in q.items()}, errors, trained
                ),
            },
        )

    def _calibration(self, episodes: list[Episode]) -> Report:
        agent, length = self._agent, self._agent.chunk_length
        observations, actions, picks = [], [], []
        for episode in episodes:
            # Of a cut-off episode only the first half counts, and its last decision closes the sum.
            last = (len(episode.rewards) - 1) // length * length
            if not episode.terminated and last + length > len(episode.rewards):
                last = max(last - length, 0)
            reach = last if episode.terminated else last // 2
            times = (
                np.unique(np.linspace(0, reach // length, POINTS_PER_EPISODE).astype(int)) * length
            )
            picks.append(np.append(times, last))
            observations.append(episode.observations[picks[-1]])
            window = np.minimum(picks[-1][:, None] + np.arange(length), len(episode.actions) - 1)
            actions.append(episode.actions[window].reshape(-1, *agent.units.action_shape))
        q = agent.q(np.concatenate(observations), np.concatenate(actions)) * agent.reward_scale
        predicted, observed = [], []
        for episode, times, values in zip(
            episodes,
            picks,
            np.split(q, np.cumsum([len(times) for times in picks])[:-1]),
            strict=True,
        ):
            rewards = agent.reward_scale * episode.rewards + agent.reward_shift
            if not episode.terminated:
                rewards = np.append(rewards[: times[-1]], values[-1])
            predicted.append(values[:-1])
            observed.append(discounted_returns(rewards, agent.discount)[times[:-1]])
        all_predicted, all_observed = np.concatenate(predicted), np.concatenate(observed)
        errors = all_predicted - all_observed
        return Report(
            {
                "calibration/bias": float(errors.mean()),
                "calibration/error": float(np.abs(errors).mean()),
            },
            histograms={"calibration/q_minus_return": errors},
            images={
                "calibration/q_against_return": flow_figures.calibration(
                    all_predicted, all_observed
                )
            },
        )


def deviation_from_line(path: np.ndarray) -> np.ndarray:
    """A path [K + 1, ...] minus the straight line between its ends."""
    return path - np.linspace(path[0], path[-1], len(path))


def discounted_returns(rewards: np.ndarray, discount: float) -> np.ndarray:
    returns = np.array(rewards, np.float64)
    for step in reversed(range(len(returns) - 1)):
        returns[step] += discount * returns[step + 1]
    return returns
