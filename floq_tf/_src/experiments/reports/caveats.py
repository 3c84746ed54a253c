"""What keeps runs from being the paper's protocol, or from being comparable."""

import collections
from collections.abc import Iterator, Sequence

from floq_tf._src.data.tasks.oracles import RECIPES
from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.experiments.reports import protocol, published
from floq_tf._src.experiments.reports.results import Result
from floq_tf._src.experiments.reports.scores import Scores
from floq_tf._src.training import bindings

Flag = tuple[str, str]
"""A kind, and its detail."""
_NOT_THE_AGENTS = "Task.", "OGBench.", "Schedule.", "Replay."


def of_runs(scores: Scores) -> dict[Result, list[Flag]]:
    flags: dict[Result, list[Flag]] = {}
    for (agent, task), runs in scores.runs.items():
        of_task = [run for other in scores.agents for run in scores.finished(other, task)]
        shared = [*_among_seeds(runs, scores.finished(agent, task)), *_among_agents(of_task)]
        flags |= {run: [*_of_run(run), *shared] for run in runs}
    return flags


def grouped(flags: dict[Result, list[Flag]]) -> dict[Flag, list[Result]]:
    groups = collections.defaultdict(list)
    for run, own in flags.items():
        for flag in own:
            groups[flag].append(run)
    return dict(sorted(groups.items()))


def _of_run(run: Result) -> Iterator[Flag]:
    if run.status != "finished":
        steps = f"step {run.step:,} of {bindings.total_steps(run.settings):,}"
        yield run.status, f"at {steps}, and left out of the scores"
    elif run.scored_at < (total := bindings.total_steps(run.settings)):
        yield "early score", f"from step {run.scored_at:,} of {total:,}"
    for entry in run.history:
        if names := [name for name in entry["changed"] if not name.startswith(_NOT_THE_AGENTS)]:
            yield "changed midway", f"{', '.join(names)}, at step {entry['step']:,}"
    if run.init_from:
        yield "warm start", f"from a run of {run.init_from['step']:,} steps, which are not counted"
    if run.data.get("origin") == "regenerated":
        yield "regenerated data", "made by OGBench's recipe, but not the official file"
    if run.data and run.data["episodes"] < (official := _official_episodes(run)):
        yield "reduced data", f"{run.data['episodes']:,} of the official {official:,} episodes"
    elif run.data and official and run.data["episodes"] > official:
        yield "enlarged data", f"{run.data['episodes']:,} episodes, not the official {official:,}"
    if run.has_sparse_rewards:
        yield "sparse rewards", "-1 until the task ends, in place of the task's own rewards"
    if not run.paper_task:
        yield "not a paper task", "it is not one of the paper's 50"
    elif departures := protocol.departures(run.settings, run.paper_task):
        yield "non-paper settings", ", ".join(departures)


def _among_seeds(runs: Sequence[Result], finished: Sequence[Result]) -> Iterator[Flag]:
    if runs[0].paper_task and len(finished) < published.SEEDS:
        yield "few seeds", f"{len(finished)} finished, where the paper has {published.SEEDS}"
    if len({run.seed for run in runs}) < len(runs):
        yield "repeated seeds", "runs with the same seed are not independent"
    names = [name for name in runs[0].settings if bindings.affects_score(name)]
    if mixed := [name for name in names if len({run.settings.get(name) for run in runs}) > 1]:
        yield "mixed settings", f"runs averaged as one agent differ in {', '.join(mixed)}"


def _among_agents(runs: Sequence[Result]) -> Iterator[Flag]:
    if len({run.data.get("fingerprint") for run in runs}) > 1:
        yield "mixed data", "the runs of one task were trained on different data"
    if len({bindings.total_steps(run.settings) for run in runs}) > 1:
        yield "mixed schedules", "the runs of one task train for different numbers of steps"


def _official_episodes(run: Result) -> int:
    """0 if unknown."""
    if run.paper_task:
        return run.paper_task.official_episodes
    task = OGBenchId.parse(bindings.environment(run.settings))
    return RECIPES[task.dataset].episodes if task and task.dataset in RECIPES else 0
