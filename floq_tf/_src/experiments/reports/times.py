"""What a score cost, in core-seconds of training."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from floq_tf._src.experiments.reports import formats
from floq_tf._src.experiments.reports.results import Result
from floq_tf._src.experiments.reports.scores import Scores

USUAL_SUCCESS = 80.0


@dataclasses.dataclass
class Line:
    task: str
    agent: str
    seeds: int
    core_seconds: float  # Up to the evaluation that is the score.
    goal: float | None
    core_seconds_to_goal: float | None


def lines(scores: Scores, goal: float | None) -> list[Line]:
    """Medians over the finished runs that recorded their time."""
    found = []
    for task in scores.tasks:
        own = USUAL_SUCCESS if goal is None and scores.metrics.get(task) == "success" else goal
        for agent in scores.agents:
            if runs := [r for r in scores.finished(agent, task) if r.scored_at in r.core_seconds]:
                whole = float(np.median([run.core_seconds[run.scored_at] for run in runs]))
                reached = None if own is None else _seconds_to(own, runs)
                found.append(Line(task, agent, len(runs), whole, own, reached))
    return found


def totals(scores: Scores) -> list[list[str]]:
    """For agents whose runs share a policy: what all tasks of a dataset cost, with it only once."""
    sharing = collections.defaultdict(list)
    for run in (run for key in scores.runs for run in scores.finished(*key)):
        if run.policy.get("core_seconds") and run.scored_at in run.core_seconds:
            sharing[run.agent, run.policy["fingerprint"]].append(run)
    costs = collections.defaultdict(list)
    for (agent, _), runs in sharing.items():
        policy = runs[0].policy["core_seconds"]
        critics = sum(run.core_seconds[run.scored_at] - policy for run in runs)
        costs[", ".join(run.task for run in runs), agent].append(
            [policy, critics, policy + critics]
        )
    return [[*key, *(f"{x:,.0f}" for x in np.median(rows, 0))] for key, rows in costs.items()]


def markdown(found: Sequence[Line]) -> str:
    def reached(line: Line) -> str:
        seconds = line.core_seconds_to_goal
        when = "not reached" if seconds is None else f"{seconds:,.0f}"
        return "" if line.goal is None else f"{when} (to {line.goal:g})"

    rows = [[line.task, line.agent, f"{line.core_seconds:,.0f}", reached(line)] for line in found]
    return formats.markdown_table(["task", "agent", "core-seconds", "to reach a score"], rows)


def csv(found: Sequence[Line]) -> str:
    header = [field.name for field in dataclasses.fields(Line)]
    return formats.csv_table(header, [list(dataclasses.astuple(line)) for line in found])


def _seconds_to(goal: float, runs: Sequence[Result]) -> float | None:
    """At the first evaluation that all runs share, and where their mean is at least `goal`."""
    for step in sorted(runs[0].curve):
        shared = all(
            step in r.curve and step in r.core_seconds and step <= r.scored_at for r in runs
        )
        if shared and round(np.mean([run.curve[step] for run in runs]), 6) >= goal:
            return float(np.median([run.core_seconds[step] for run in runs]))
    return None
