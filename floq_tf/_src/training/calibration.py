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
LEVELS = (np.arange(50) + 0.5) / 50


def report(model: Model, episodes: list[Episode]) -> Report:
    compared = [_q_and_returns(model, episode, _times(model, episode)) for episode in episodes]
    predicted, observed = np.hstack(compared)
    errors = predicted - observed
    result = Report(
        {"calibration/bias": float(errors.mean()), "calibration/error": float(abs(errors).mean())},
        histograms={"calibration/q_minus_return": errors},
        images={
            "calibration/q_against_return": _plot(predicted, observed),
            "calibration/along_episodes": _plot_along(model, episodes),
        },
    )
    if not model.inference.why_no_quantiles:
        result.merge(_distribution_report(model, episodes))
    return result


def _distribution_report(model: Model, episodes: list[Episode]) -> Report:
    compared = [_quantiles_and_returns(model, episode) for episode in episodes]
    quantiles, returns = (np.concatenate(parts) for parts in zip(*compared, strict=True))
    gaps = returns[:, None] - quantiles  # [points, levels]
    below = np.mean(gaps < 0, axis=0)
    learned = np.concatenate([own[0] for own, _ in compared])  # Of the episodes' first steps.
    observed = np.array([own[0] for _, own in compared])
    return Report(
        {
            "calibration/level_error": float(np.abs(below - LEVELS).mean()),
            "calibration/quantile_loss": float(np.mean(gaps * (LEVELS - (gaps < 0)))),
        },
        histograms={"calibration/learned_returns": learned, "calibration/returns": observed},
        images={"calibration/distribution": _plot_distribution(learned, observed, below)},
    )


def _times(model: Model, episode: Episode) -> np.ndarray:
    """Some of the episode's decisions, from the first on."""
    length, last = model.settings.chunk_length, _last_decision(model, episode)
    reach = last if episode.terminated else last // 2  # Later returns are mostly the closing Q.
    return np.unique(np.linspace(0, reach // length, POINTS_PER_EPISODE).astype(int)) * length


def _last_decision(model: Model, episode: Episode) -> int:
    """Of a cut-off episode, the last whose chunk was played whole."""
    length = model.settings.chunk_length
    last = (len(episode.rewards) - 1) // length * length
    if not episode.terminated and last + length > len(episode.rewards):
        return max(last - length, 0)
    return last


def _q_and_returns(model: Model, episode: Episode, times: np.ndarray) -> np.ndarray:
    """[2, times]. In a cut-off episode, Q of the last decision closes the sum."""
    q = model.inference.q(*_decisions(model, episode, times), None) * model.settings.reward_scale
    return np.stack([q[:-1], _returns(model, episode, closing=q[-1])[times]])


def _quantiles_and_returns(model: Model, episode: Episode) -> tuple[np.ndarray, np.ndarray]:
    """[times, levels] and [times]. A draw closes the sum, since a mean would narrow the returns."""
    times = _times(model, episode)
    quantiles = model.inference.quantiles(*_decisions(model, episode, times), LEVELS, None)
    quantiles *= model.settings.reward_scale
    closing = np.random.default_rng(episode.seed).choice(quantiles[-1])
    return quantiles[:-1], _returns(model, episode, closing)[times]


def _decisions(model: Model, episode: Episode, times: np.ndarray) -> tuple[Observation, np.ndarray]:
    """The observations and actions at these times, and then those of the last decision."""
    picks = np.append(times, _last_decision(model, episode))
    window = picks[:, None] + np.arange(model.settings.chunk_length)
    actions = episode.actions[np.minimum(window, len(episode.actions) - 1)]
    return _observations(episode, picks), actions.reshape(-1, *model.normalizer.action_shape)


def _returns(model: Model, episode: Episode, closing: float) -> np.ndarray:
    agent = model.settings
    rewards = agent.reward_scale * episode.rewards + agent.reward_shift
    if not episode.terminated:
        rewards = np.append(rewards[: _last_decision(model, episode)], closing)
    return discounted_sums(rewards, np.full(len(rewards), agent.discount))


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


def _plot_distribution(learned: np.ndarray, observed: np.ndarray, below: np.ndarray) -> bytes:
    figure, ((left, right),) = new_figure(1, 2)
    for returns, label, color in ((observed, "episodes", "gray"), (learned, "learned", "C0")):
        shares = np.linspace(0, 1, len(returns) + 1)
        left.step(
            np.sort(np.append(returns, returns.min())), shares, color, where="post", label=label
        )
    left.set(title="From the first step", xlabel="discounted return", ylabel="share below")
    left.legend(fontsize="small")
    right.plot(LEVELS, below)
    right.axline((0, 0), slope=1, color="gray", linestyle=":")
    right.set(title="Calibration", xlabel="level", ylabel="share of returns below its quantile")
    return to_png(figure)
