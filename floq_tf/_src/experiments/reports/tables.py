"""Mean scores by task and by environment, beside the paper's."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from floq_tf._src.experiments.reports import formats, published
from floq_tf._src.experiments.reports.scores import Scores
from floq_tf._src.training import bindings


@dataclasses.dataclass
class Line:
    name: str
    metric: str
    scores: dict[str, np.ndarray]  # By agent: one for each seed.
    paper: dict[str, str]  # By the paper's column.
    sparse: set[str]  # The agents that learned from sparse rewards.


def by_task(scores: Scores) -> list[Line]:
    return [
        Line(
            task,
            scores.metrics.get(task, ""),
            {agent: scores.of(agent, task) for agent in scores.agents},
            published.scores().get(str(scores.paper_tasks[task]), {}),
            _sparse_agents([task], scores),
        )
        for task in scores.tasks
    ]


def by_environment(scores: Scores) -> list[Line]:
    """For the paper's environments. An agent needs every task that its line covers."""
    environments = collections.defaultdict(list)
    for name, task in scores.paper_tasks.items():
        if task and name == str(task):  # A longer name means other data.
            environments[task.environment].append(name)
    lines = []
    for name, tasks in environments.items():
        paper = published.scores()[name]
        if len(tasks) < 5:
            name += f" ({len(tasks)} of 5 tasks)"
            paper = {
                column: f"{np.mean([published.mean(task, column) for task in tasks]):.0f}"
                for column in paper
                if all(published.scores()[task][column] for task in tasks)
            }
        means = {agent: _mean_over(tasks, scores, agent) for agent in scores.agents}
        lines.append(Line(name, "success", means, paper, _sparse_agents(tasks, scores)))
    return lines


def paper_columns(scores: Scores) -> list[str]:
    """Those of the agents that ran on a task of the paper, and floq's in any case."""
    runs = [runs[0] for runs in scores.runs.values() if runs[0].paper_task]
    families = {"floq", *(bindings.family(run.settings) for run in runs)} if runs else set()
    return [
        c for family, columns in published.COLUMNS.items() if family in families for c in columns
    ]


def markdown(heading: str, lines: Sequence[Line], columns: Sequence[str]) -> str:
    header = [heading, *lines[0].scores, *(f"paper: {column}" for column in columns)]
    rows = [
        [
            f"{line.name} (return)" if line.metric == "return" else line.name,
            *(
                _cell(scores, line.metric) + ", sparse rewards" * (agent in line.sparse)
                for agent, scores in line.scores.items()
            ),
            *(line.paper.get(column, "") for column in columns),
        ]
        for line in lines
    ]
    if len(header) > max(8, len(rows)):  # Many agents on few tasks read better down the page.
        header, *rows = map(list, zip(["agent", *header[1:]], *rows, strict=True))
    return formats.markdown_table(header, rows)


def csv(heading: str, lines: Sequence[Line], columns: Sequence[str]) -> str:
    header = [heading, "metric", "source", "agent", "mean", "deviation", "seeds"]
    rows: list[list] = []
    for line in lines:
        for agent, scores in line.scores.items():
            if len(scores):
                numbers = float(scores.mean()), _deviation(scores), len(scores)
                source = "runs with sparse rewards" if agent in line.sparse else "runs"
                rows.append([line.name, line.metric, source, agent, *numbers])
        for column in filter(line.paper.get, columns):
            mean, _, deviation = line.paper[column].partition(" ± ")
            rows.append([line.name, "success", "paper", column, mean, deviation, None])
    return formats.csv_table(header, rows)


def _sparse_agents(tasks: Sequence[str], scores: Scores) -> set[str]:
    runs = (
        run for agent in scores.agents for task in tasks for run in scores.finished(agent, task)
    )
    return {run.agent for run in runs if run.has_sparse_rewards}


def _mean_over(tasks: Sequence[str], scores: Scores, agent: str) -> np.ndarray:
    """One mean for each seed that has finished all of `tasks`."""
    by_seed = [{run.seed: run.score for run in scores.finished(agent, task)} for task in tasks]
    seeds = sorted(set.intersection(*map(set, by_seed)))
    return np.array([[task[seed] for seed in seeds] for task in by_seed], float).mean(axis=0)


def _deviation(scores: np.ndarray) -> float | None:
    return float(scores.std(ddof=1)) if len(scores) > 1 else None


def _cell(scores: np.ndarray, metric: str) -> str:
    if not len(scores):
        return ""
    size = np.abs(scores).max()
    digits = 0 if metric == "success" or not size else max(0, 2 - int(np.floor(np.log10(size))))
    spread = "" if (deviation := _deviation(scores)) is None else f" ± {deviation:.{digits}f}"
    return f"{scores.mean():.{digits}f}{spread} ({len(scores)})"
