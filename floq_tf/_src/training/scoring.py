"""A policy's score with its uncertainty, and what a decision costs."""

import time
from typing import Any

import numpy as np
import scipy.stats
import tabulate

from floq_tf._src.envs.episodes import Episode
from floq_tf._src.envs.evaluation import summarize
from floq_tf._src.utils.actor import Actor
from floq_tf._src.utils.plotting import new_figure, to_png

Score = dict[str, Any]


def score(episodes: list[Episode], reference: list[float] | None = None) -> Score:
    """Means, with 95% intervals over episodes: Student's for return, Wilson's for success."""
    result: Score = {"episodes": len(episodes), **summarize(episodes, reference)}
    result["return_interval"] = None
    if len(episodes) > 1:
        returns = [episode.rewards.sum() for episode in episodes]
        radius = float(scipy.stats.t.ppf(0.975, len(returns) - 1) * scipy.stats.sem(returns))
        result["return_interval"] = [result["return"] - radius, result["return"] + radius]
    if "success" in result:
        successes = round(result["success"] * len(episodes))
        interval = scipy.stats.binomtest(successes, len(episodes)).proportion_ci(method="wilson")
        result["success_interval"] = [float(interval.low), float(interval.high)]
    return result


def latency_ms(actor: Actor, episode: Episode, decisions: int = 50) -> float:
    """The median time of one decision, with no simulator running beside it."""
    seconds = []
    for step in range(decisions):
        observation = episode.seen_at(step % len(episode.observations))
        started = time.perf_counter()
        actor(observation, episode.seed, step)
        seconds.append(time.perf_counter() - started)
    return 1e3 * float(np.median(seconds))


def table(results: list[Score]) -> str:
    """With the columns of best of N only where a row ranks candidates."""
    ranks = any(result.get("num_candidates", 1) > 1 for result in results)
    rows = [_table_row(result, ranks) for result in results]
    return tabulate.tabulate(rows, "keys", "github", disable_numparse=True)


def _table_row(result: Score, ranks: bool) -> dict[str, str]:
    row: dict[str, Any] = {}
    if ranks:
        row = {"candidates": result["num_candidates"], "steps": result["num_steps"]}
    for name, style in (("success", ".0%"), ("return", ".1f")):
        if name in result:
            row[name] = format(result[name], style)
            if interval := result[f"{name}_interval"]:
                row[name] += f" [{interval[0]:{style}}, {interval[1]:{style}}]"
    if "normalized_score" in result:
        row["normalised score"] = f"{result['normalized_score']:.1f}"
    row["ms per decision"] = f"{result['latency_ms']:.2f}"
    return {name: str(value or "") for name, value in row.items()}


def plot_against_latency(results: list[Score]) -> bytes:
    """A line for each step count, with a point for each number of candidates."""
    metric = "success" if "success" in results[0] else "return"
    figure, ((axis,),) = new_figure(1, 1, size=(6, 4))
    for steps in dict.fromkeys(result.get("num_steps") for result in results):
        line = [result for result in results if result.get("num_steps") == steps]
        x, y = (np.array([result[key] for result in line]) for key in ("latency_ms", metric))
        bounds = np.array([r[f"{metric}_interval"] or [r[metric]] * 2 for r in line]).T
        label = f"K = {steps}" if steps else "no flow ranking"
        axis.errorbar(x, y, np.abs(bounds - y), fmt="o-", elinewidth=0.5, capsize=2, label=label)
        for result, point in zip(line, zip(x, y, strict=True), strict=True):
            text = f"N = {result.get('num_candidates', 1)}"
            axis.annotate(text, point, xytext=(4, 4), textcoords="offset points", fontsize=7)
    axis.set(xlabel="ms per decision", ylabel=f"{metric}, with 95% interval", xscale="log")
    axis.legend()
    return to_png(figure)
