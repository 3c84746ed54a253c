"""Finished runs' scores, by agent and task."""

import collections
from collections.abc import Sequence

import numpy as np

from floq_tf._src.experiments.reports.results import Result
from floq_tf._src.utils.layouts import natural


class Scores:
    def __init__(self, results: Sequence[Result]):
        self.agents = sorted({result.agent for result in results}, key=_floq_first)
        self.tasks = sorted({result.task for result in results}, key=natural)
        self.runs: dict[tuple[str, str], list[Result]] = collections.defaultdict(list)
        self.metrics: dict[str, str] = {}
        self.paper_tasks = {result.task: result.paper_task for result in results}
        for result in sorted(results, key=lambda result: result.seed):
            self.runs[result.agent, result.task].append(result)
            if result.curve:
                self.metrics[result.task] = result.metric
        self.runs = dict(self.runs)

    def finished(self, agent: str, task: str) -> list[Result]:
        return [run for run in self.runs.get((agent, task), []) if run.score is not None]

    def of(self, agent: str, task: str) -> np.ndarray:
        return np.array([run.score for run in self.finished(agent, task)], float)

    def tasks_of(self, agent: str) -> list[str]:
        return [task for task in self.tasks if self.finished(agent, task)]

    def normalized(self, agent: str, tasks: Sequence[str]) -> np.ndarray:
        """[runs, tasks] in [0, 1], with as many runs as every one of the tasks has."""
        columns = [self._normalize(self.of(agent, task), task) for task in tasks]
        return np.stack([column[: min(map(len, columns))] for column in columns], axis=1)

    def _normalize(self, scores: np.ndarray, task: str) -> np.ndarray:
        if self.metrics[task] == "success":
            return scores / 100
        everyone = np.concatenate([self.of(agent, task) for agent in self.agents])
        span = np.ptp(everyone)
        return (scores - everyone.min()) / span if span else np.ones_like(scores)


def _floq_first(agent: str) -> tuple:
    return not agent.startswith("floq"), not agent.startswith("fql"), natural(agent)
