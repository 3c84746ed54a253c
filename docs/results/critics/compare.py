"""Applies each sweep file's rule to the scores, and prints the study's tables.

python docs/results/critics/compare.py
"""

import csv
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import scipy.stats

RESULTS = Path(__file__).parents[1]
SEEDS = 3, 4, 5, 6, 7
SCENE, CUBE = "scene-task2", "cube-single-task2"
SCENE_TASKS = [f"scene-task{number}" for number in range(1, 6)]
CUBE_TASKS = [f"cube-single-task{number}" for number in range(1, 6)]
NOISES, SIZES = ("noise-1", "noise-3", "noise-9"), ("quarter", "sixteenth")
VARIANTS = [
    "flow-t0-only", "flow-1-step", "flow-8-steps",
    "monolithic-short", "monolithic-4-members", "monolithic-more-decay", "monolithic-fewer-updates",
]  # fmt: skip
TASKS_WITH_A_LEAD = "scene-task3", f"{SCENE}-noise-3"
CUBE_SUBSETS = [f"{CUBE}-{name}" for name in SIZES]
EQUAL_UPDATES = {
    "6,000": ("flow-short", "monolithic-same-updates"),
    "3,000": ("flow-fewer-updates", "monolithic-fewer-updates"),
}

Scores = Mapping[tuple[str, str, int], float]
"""By agent, task and seed."""
Contrast = Mapping[str, int]
"""The sign with which each agent's score counts."""


def read_scores() -> Scores:
    scores = {}
    for path in [*RESULTS.glob("long-horizon/*/runs.csv"), *RESULTS.glob("critics/scores.csv")]:
        with path.open() as file:
            for row in csv.DictReader(file):
                if row["status"] == "finished":
                    scores[row["agent"], row["task"], int(row["seed"])] = float(row["score"])
    return scores


def comparisons() -> Iterator[tuple[str, Contrast, Sequence[str]]]:
    short = {"flow-short": 1, "monolithic-short": -1}
    yield "Ranking, over ten tasks", {"flow": 1, "monolithic": -1}, SCENE_TASKS + CUBE_TASKS
    for name, agent in ("equal updates", "monolithic"), ("equal time", "monolithic-longer"):
        yield f"Ranking on scene, at {name}", {"flow": 1, agent: -1}, SCENE_TASKS
    for task in SCENE, CUBE:
        yield f"Clean data, {task}", short, [task]
        yield f"Noisy rewards, {task}", short, [f"{task}-{name}" for name in NOISES]
        yield f"Little data, {task}", short, [f"{task}-{name}" for name in SIZES]
    for updates, (flow, monolithic) in EQUAL_UPDATES.items():
        yield f"Little data, {updates} updates each", {flow: 1, monolithic: -1}, CUBE_SUBSETS
    for task, variant in itertools.product(TASKS_WITH_A_LEAD, VARIANTS):
        yield f"Against {variant}, {task}", {"flow-short": 1, variant: -1}, [task]
    frozen = {"flow-frozen": 1, "flow-short": -1, "monolithic-frozen": -1, "monolithic-short": 1}
    yield "The effect of frozen layers", frozen, [SCENE, CUBE]
    for ours, theirs in (2, 2), (16, 16), (16, 24):
        ratios = {f"floq-ratio-{ours}": 1, f"fql-ratio-{theirs}": -1}
        yield f"Update ratios of {ours} and {theirs}", ratios, [f"{CUBE}-quarter"]
    for width in 0.1, 0.25:
        long = {f"flow-coverage-{width}": 1, "flow-short": -1}
        yield f"Start noise of {width}, long-horizon", long, [SCENE, "scene-task3"]
        sprint = {f"floq-coverage-{width}": 1, "floq-short": -1}
        yield f"Start noise of {width}, sprint", sprint, [CUBE]


def are_done(scores: Scores, agents: Iterable[str], tasks: Iterable[str]) -> bool:
    """Nothing is printed before it has all its seeds."""
    return all(run in scores for run in itertools.product(agents, tasks, SEEDS))


def difference(scores: Scores, contrast: Contrast, tasks: Sequence[str], seed: int) -> float:
    """Averaged over the tasks."""
    terms = (sign * scores[agent, task, seed] for agent, sign in contrast.items() for task in tasks)
    return sum(terms) / len(tasks)


def interval(differences: Sequence[float]) -> tuple[float, float, float]:
    """The mean over the seeds, and the ends of Student's 95% interval."""
    mean = float(np.mean(differences))
    margin = scipy.stats.t.ppf(0.975, len(differences) - 1) * scipy.stats.sem(differences)
    return mean, mean - margin, mean + margin


def lines(scores: Scores) -> Iterator[str]:
    """The mean difference in points, with its interval."""
    for name, contrast, tasks in comparisons():
        if are_done(scores, contrast, tasks):
            values = [difference(scores, contrast, tasks, seed) for seed in SEEDS]
            mean, low, high = interval(values)
            yield f"| {name} | {mean:+.1f} | {low:+.1f} to {high:+.1f} |"


def tables() -> Iterator[tuple[Sequence[str], Sequence[str]]]:
    """The agents and the tasks of each table of scores."""
    plain = ["flow-short", "monolithic-short"]
    yield ["flow", "monolithic", "monolithic-longer"], SCENE_TASKS
    yield ["flow", "monolithic"], CUBE_TASKS
    yield plain, [f"{task}-{name}" for task in (SCENE, CUBE) for name in (*NOISES, *SIZES)]
    yield [agent for pair in EQUAL_UPDATES.values() for agent in pair], CUBE_SUBSETS
    for critic in "flow", "monolithic":
        yield ["flow-short", *(x for x in VARIANTS if x.startswith(critic))], TASKS_WITH_A_LEAD
    yield [*plain, "flow-frozen", "monolithic-frozen"], [SCENE, CUBE]
    ratios = ["floq-ratio-2", "fql-ratio-2", "floq-ratio-16", "fql-ratio-16", "fql-ratio-24"]
    yield ratios, [f"{CUBE}-quarter"]
    yield ["flow-short", "flow-coverage-0.1", "flow-coverage-0.25"], [SCENE, "scene-task3"]
    yield ["floq-short", "floq-coverage-0.1", "floq-coverage-0.25"], [CUBE]


def cell(scores: Scores, agent: str, task: str) -> str:
    """The mean ± the standard deviation, and the number of seeds."""
    values = [scores[agent, task, seed] for seed in SEEDS]
    return f"{np.mean(values):.0f} ± {np.std(values, ddof=1):.0f} ({len(values)})"


def score_lines(scores: Scores) -> Iterator[str]:
    for agents, tasks in tables():
        if done := [task for task in tasks if are_done(scores, agents, [task])]:
            yield from ("", f"| task | {' | '.join(agents)} |", "|---" * (1 + len(agents)) + "|")
            for task in done:
                yield f"| {task} | {' | '.join(cell(scores, agent, task) for agent in agents)} |"


if __name__ == "__main__":
    print(*lines(read_scores()), *score_lines(read_scores()), sep="\n")
