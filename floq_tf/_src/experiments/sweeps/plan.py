"""Expands grids into runs. Every config is checked before any run starts."""

import contextlib
import dataclasses
import hashlib
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.experiments.sweeps.grid import Grid, is_file
from floq_tf._src.experiments.sweeps.run import Run
from floq_tf._src.training import bindings, callbacks, cloned_policy, resume, sweep_record
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import changes, gin_files
from floq_tf._src.utils.errors import InputError


def plan(
    grids: Sequence[Grid], files: Sequence[str], params: Sequence[str], root: Path
) -> list[Run]:
    """Seed by seed, so that a sweep that is cut short still has whole comparisons."""
    runs: dict[str, Run] = {}
    policies: dict[str, Run] = {}
    for grid in grids:
        for agent, task, config, cloning in _cells(grid, files, params):
            for seed in grid.seeds:
                config.agent.seed = cloning.agent.seed = seed
                name = f"{_folder_name(agent)}/{_folder_name(task)}/seed{seed}"
                policy = _policy_run(cloning, root) if config.agent.pretraining else None
                policy = policy and policies.setdefault(policy.name, policy)
                text = _text_for(RunFolder(root / name), config)
                run = Run(root, name, agent, task, text, policy, callbacks.text(config.callbacks))
                _check_same(runs.setdefault(name.casefold(), run), run)
    stated = [entry for grid in grids for entry in (*grid.grid, *grid.bindings())]
    used = {name for run in runs.values() for name in run.bindings}
    gin_files.warn_if_unused([*params, *stated], used)
    return sorted(runs.values(), key=lambda run: bindings.value(run.bindings, "Agent.seed"))


def check_fit(run: Run) -> None:
    """Before anything changes: the folder must not hold a run that cannot go on as planned."""
    if step := run.saved_step():
        resume.check_settings(RunFolder(run.folder), Config.read(run.config, run.folder), step)


def _cells(
    grid: Grid, files: Sequence[str], params: Sequence[str]
) -> Iterator[tuple[str, str, Config, Config]]:
    """Each agent's and task's name, their config, and that with the data to clone a policy from."""
    agents, in_task_name = grid.agents or {"": []}, ["Task.env_name", "Task.task_id"]
    datasets = grid.grid.get("Task.dataset", [])
    if len({Path(str(dataset)).stem for dataset in datasets}) == len(datasets):
        in_task_name.append("Task.dataset")
    for task, agent, *values in itertools.product(grid.tasks or [[]], agents, *grid.grid.values()):
        chosen = {name: f"{name}={value}" for name, value in zip(grid.grid, values, strict=True)}
        all_files = [
            *filter(is_file, [*task, *grid.common]), *files, *filter(is_file, agents[agent])
        ]  # fmt: skip
        stated = itertools.filterfalse(is_file, [*task, *grid.common, *agents[agent]])
        all_params = [*stated, *params, *chosen.values()]
        config = cloning = _parse(all_files, all_params)
        if grid.policy_data:
            cloning = _parse(all_files, [*all_params, *grid.policy_data])
        used = config.bindings()
        # A setting that this agent lacks names nothing, so its values fold into one run.
        named = [n for n in chosen if (n in used or "." not in n) and n not in in_task_name]
        of_task = [chosen[n] for n in named if n.startswith(("Task.", "OGBench."))]
        of_agent = [chosen[n] for n in named if chosen[n] not in of_task]
        yield (
            " ".join([agent or bindings.family(used), *of_agent]),
            " ".join([bindings.task_name(used), *of_task]),
            config,
            cloning,
        )


def _text_for(folder: RunFolder, config: Config) -> str:
    """`config`, with what a run in `folder` keeps of its own."""
    with contextlib.suppress(InputError):  # Training reports a damaged folder.
        if kept := resume.kept_settings(folder, config):
            config = dataclasses.replace(config, agent=config.agent.copy(), task=config.task.copy())
            config.take(kept)
    return config.text()


def _policy_run(config: Config, root: Path) -> Run:
    """It has the same name for all tasks and agents that share the data and the cloning."""
    alone = cloned_policy.pretraining_config(config)
    if ogbench_id := OGBenchId.parse(alone.task.env_name):
        alone.task.env_name, alone.task.task_id = str(ogbench_id._replace(task=None)), None
    decisive = [
        (name, entry.text)
        for name, entry in alone.entries().items()
        if name.startswith(("Task.", "OGBench.")) or not changes.rule_of(entry)
    ]
    mark = hashlib.sha256(repr([decisive, alone.schedule.offline_steps]).encode()).hexdigest()[:6]
    task = ogbench_id.dataset if ogbench_id else bindings.task_name(alone.bindings())
    name = f"pretraining/{_folder_name(task)}/seed{alone.agent.seed}-{mark}"
    return Run(root, name, sweep_record.PRETRAINING, task, alone.text())


def _parse(files: Sequence[str], params: Sequence[str]) -> Config:
    if any(param.partition("=")[0].strip().endswith("Agent.seed") for param in params):
        raise InputError("A sweep sets Agent.seed itself. Use --seeds, or `seeds` in a sweep file.")
    config = Config.parse(files, params, warn=False)
    if config.init_from:
        raise InputError("A sweep makes no warm starts: bind TrainingLoop.init_from = None.")
    config.task.check_source()
    config.task.environment  # noqa: B018 (it checks task_id)
    return config


def _folder_name(name: str) -> str:
    """Safe on any file system. A hash keeps apart the names that had to change."""
    safe = re.sub(r"[^\w.,=+ -]|^[.-]|\.$", "_", name)[:60]
    mark = "" if safe == name else f"-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
    return safe.replace(" ", "_") + mark


def _check_same(first: Run, second: Run) -> None:
    differing = [k for k, v in first.bindings.items() if second.bindings.get(k) != v]
    if differing or first.agent != second.agent:
        raise InputError(
            f"Two runs would share the folder {first.name}, but differ in "
            f"{', '.join(differing[:3]) or 'their names'}. Tell them apart with --grid or with "
            "agents of different names, or give each its own --root_dir."
        )
