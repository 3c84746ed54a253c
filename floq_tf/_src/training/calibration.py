"""Q against the returns that evaluation episodes went on to get, in the agent's units."""

import numpy as np
import tensorflow as tf

from floq_tf._src.data.replay.returns import discounted_sums
from floq_tf._src.envs.episodes import Episode
from floq_tf._src.models.model import Model
from floq_tf._src.utils.observations import Observation, batched
from floq_tf._src.utils.plotting import new_figure, to_png
from floq_tf._src.utils.summaries import Report

POINTS_PER_EPISODE = 8
POINTS_ALONG = 150  # At most, of an episode that is drawn.


def report(model: Model, episodes: list[Episode]) -> Report:
    predicted, observed = np.hstack([_compare(model, episode) for episode in episodes])
    errors = predicted - observed
    return Report(
        {"calibration/bias": float(errors.mean()), "calibration/error": float(abs(errors).mean())},
        histograms={"calibration/q_minus_return": errors},
        images={
            "calibration/q_against_return": _plot(predicted, observed),
            "calibration/along_episodes": _plot_along(model, episodes),
        },
    )


def _compare(model: Model, episode: Episode) -> np.ndarray:
    """Q and the return at some of the episode's decisions: [2, points]."""
    length, last = model.settings.chunk_length, _last_decision(model, episode)
    reach = last if episode.terminated else last // 2  # Later returns are mostly the closing Q.
    times = np.unique(np.linspace(0, reach // length, POINTS_PER_EPISODE).astype(int)) * length
    return _q_and_returns(model, episode, times)


def _last_decision(model: Model, episode: Episode) -> int:
    """Of a cut-off episode, the last whose chunk was played whole."""
    length = model.settings.chunk_length
    last = (len(episode.rewards) - 1) // length * length
    if not episode.terminated and last + length > len(episode.rewards):
        return max(last - length, 0)
    return last


def _q_and_returns(model: Model, episode: Episode, times: np.ndarray) -> np.ndarray:
    """[2, times]. In a cut-off episode, Q of the last decision closes the sum."""
    agent, length, last = (
        model.settings,
        model.settings.chunk_length,
        _last_decision(model, episode),
    )
    picks = np.append(times, last)
    window = np.minimum(picks[:, None] + np.arange(length), len(episode.actions) - 1)
    actions = episode.actions[window].reshape(-1, *model.normalizer.action_shape)
    q = model.inference.q(_observations(episode, picks), actions, None) * agent.reward_scale
    rewards = agent.reward_scale * episode.rewards + agent.reward_shift
    if not episode.terminated:
        rewards = np.append(rewards[:last], q[-1])
    returns = discounted_sums(rewards, np.full(len(rewards), agent.discount))
    return np.stack([q[:-1], returns[times]])


def _observations(episode: Episode, times: np.ndarray) -> Observation:
    return batched([episode.seen_at(time) for time in times])


def _plot_along(model: Model, episodes: list[Episode]) -> bytes:
    """Values that stay high while the return does not show where the agent fools itself."""
    ranked = sorted(episodes, key=lambda episode: (episode.success or 0, episode.rewards.sum()))
    shown = {"Worst": ranked[0], "Median": ranked[len(ranked) // 2], "Best": ranked[-1]}
    figure, (axes,) = new_figure(1, len(shown))
    length = model.settings.chunk_length
    for axis, (name, episode) in zip(axes, shown.items(), strict=True):
        decisions = np.linspace(0, _last_decision(model, episode) // length, POINTS_ALONG)
        times = np.unique(decisions.astype(int)) * length
        q, returns = _q_and_returns(model, episode, times)
        axis.plot(times, returns, color="gray", label="return that followed")
        axis.plot(times, q, label="Q of the chosen action")
        if model.value:
            seen = model.inference.critic_observations(_observations(episode, times))
            axis.plot(times, model.value(tf.convert_to_tensor(seen)), label="V")
        axis.set(title=f"{name} episode", xlabel="step", ylabel="discounted value")
    axes[-1].legend(fontsize="small")
    return to_png(figure)


def _plot(predicted: np.ndarray, observed: np.ndarray) -> bytes:
    figure, ((axis,),) = new_figure(1, 1, size=(4.2, 3.6))
    axis.scatter(observed, predicted, s=8, alpha=0.6)
    axis.axline((observed.mean(), observed.mean()), slope=1, color="gray", linestyle=":")
    axis.set(title="Evaluation episodes", xlabel="discounted return", ylabel="predicted Q")
    return to_png(figure)
