"""Aggregates with stratified bootstrap intervals, by rliable (Agarwal et al. 2021)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from rliable import library, metrics

from floq_tf._src.envs.generators import global_generator
from floq_tf._src.experiments.reports.scores import Scores

AGGREGATES = {
    "median": metrics.aggregate_median,
    "IQM": metrics.aggregate_iqm,
    "mean": metrics.aggregate_mean,
    "optimality gap": metrics.aggregate_optimality_gap,
}
THRESHOLDS = np.linspace(0, 1, 101)


class Estimate(NamedTuple):
    """Values [n] with their 95% intervals, which are NaN if there is a single seed."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass
class Comparison:
    """Of the agents that have finished the same tasks."""

    tasks: list[str]
    baseline: str
    seeds: dict[str, int]
    aggregates: dict[str, Estimate]  # In the order of AGGREGATES.
    profiles: dict[str, Estimate]  # The share of runs above each of THRESHOLDS.
    improvements: dict[
        str, Estimate
    ]  # The probability of beating the baseline. It needs two seeds.


def compare(scores: Scores, baseline: str | None, resamples: int) -> list[Comparison]:
    """One comparison for each set of tasks that an agent shares with the baseline."""
    finished = {agent: tasks for agent in scores.agents if (tasks := scores.tasks_of(agent))}
    if not finished:
        return []
    baseline = next(agent for agent in (baseline, "fql", *finished) if agent in finished)
    shared = [
        [task for task in tasks if task in finished[baseline]] or tasks
        for agent, tasks in finished.items()
        if agent != baseline
    ]
    if not any(tasks[0] in finished[baseline] for tasks in shared):
        shared.append(finished[baseline])
    largest_first = sorted(dict.fromkeys(map(tuple, shared)), key=len, reverse=True)
    return [_compare_on(list(tasks), scores, baseline, resamples) for tasks in largest_first]


def probability_of_improvement(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """rliable's statistic for [runs, tasks], without a call to SciPy for each task and resample."""
    return np.array([np.mean(np.sign(x[:, None] - y[None]) + 1) / 2])


def _compare_on(tasks: list[str], scores: Scores, wanted: str, resamples: int) -> Comparison:
    agents = [agent for agent in scores.agents if set(tasks) <= set(scores.tasks_of(agent))]
    matrices = {agent: scores.normalized(agent, tasks) for agent in agents}
    baseline = wanted if wanted in agents else agents[0]

    def aggregates(matrix: np.ndarray) -> np.ndarray:
        return np.array([aggregate(matrix) for aggregate in AGGREGATES.values()])

    def profile(matrix: np.ndarray) -> np.ndarray:
        return np.mean(matrix.reshape(-1, 1) > THRESHOLDS, axis=0)

    return Comparison(
        tasks,
        baseline,
        {agent: len(matrix) for agent, matrix in matrices.items()},
        {agent: _bootstrap(aggregates, resamples, matrix) for agent, matrix in matrices.items()},
        {agent: _bootstrap(profile, resamples, matrix) for agent, matrix in matrices.items()},
        {
            agent: _bootstrap(probability_of_improvement, resamples, matrix, matrices[baseline])
            for agent, matrix in matrices.items()
            if agent != baseline and min(len(matrix), len(matrices[baseline])) > 1
        },
    )


def _bootstrap(statistic: Callable, resamples: int, *matrices: np.ndarray) -> Estimate:
    value = statistic(*matrices)
    if min(map(len, matrices)) < 2:  # Resampling one seed would claim certainty.
        return Estimate(value, value * np.nan, value * np.nan)
    samples: Any = matrices if len(matrices) > 1 else matrices[0]
    with global_generator(np.random.PCG64(0)):  # rliable draws from np.random.
        _, intervals = library.get_interval_estimates({"": samples}, statistic, reps=resamples)
    return Estimate(value, *intervals[""])
