"""Finds runs, and reads what they scored."""

import dataclasses
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from floq_tf._src.data.tasks.paper_tasks import PaperTask
from floq_tf._src.training import bindings, sweep_record
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError


@dataclasses.dataclass(frozen=True)
class Scoring:
    step: int | None = None  # None: each run's last.
    last: int = 1  # Evaluations to average, up to that step.
    core_seconds: int | None = None  # In place of a step: the last evaluation within this time.


@dataclasses.dataclass(eq=False)
class Result:
    name: str  # The folder, within the root.
    agent: str
    task: str
    seed: int
    settings: bindings.Bindings
    data: dict[str, Any]  # As in run.json. Empty before the run starts.
    step: int  # The last one logged.
    metric: str  # 'success' in percent where the environment reports it, or else 'return'.
    curve: dict[int, float]  # By step.
    status: str  # Only a 'finished' run has a score.
    score: float | None
    scored_at: int  # The step.
    core_seconds: dict[int, float]  # Of training, by step. Empty where it was not recorded.
    history: list[dict[str, Any]]  # Of changes to its settings, as in run.json.
    policy: dict[str, Any]  # As in run.json. Empty unless it was cloned before the critic learned.
    init_from: dict[str, Any]  # As in run.json. Empty unless it had a warm start.

    @property
    def has_sparse_rewards(self) -> bool:
        return self.settings.get("Task.sparse_rewards") == "True"

    @property
    def paper_task(self) -> PaperTask | None:
        return PaperTask.of(bindings.environment(self.settings))


def collect(root: Path, scoring: Scoring) -> tuple[list[Result], list[str]]:
    """The runs under `root`, and a message for each one that cannot be read."""
    results, unreadable = [], []
    for folder in _run_folders(root):
        name = folder.relative_to(root).as_posix()
        try:
            if sweep_record.read(folder).get("agent") != sweep_record.PRETRAINING:
                results.append(_read(folder, name, scoring))
        except InputError as error:
            unreadable.append(error.message.replace(f"{root}{os.sep}", ""))
        except (OSError, KeyError, TypeError, ValueError, SyntaxError, AttributeError) as error:
            unreadable.append(f"{name} is damaged: {type(error).__name__}: {error}")
    if not results:
        raise InputError(" ".join([f"There are no runs to report in {root}.", *unreadable[:1]]))
    return results, unreadable


def _run_folders(root: Path) -> Iterator[Path]:
    seen = set()
    for parent, children, names in os.walk(root, followlinks=True):
        again = (real := os.path.realpath(parent)) in seen
        seen.add(real)
        is_run = "run.json" in names or sweep_record.CONFIG in names
        children[:] = [] if is_run or again else sorted(children)
        if is_run and not again:
            yield Path(parent)


def _read(path: Path, name: str, scoring: Scoring) -> Result:
    folder, planned = RunFolder(path), sweep_record.read(path)
    record = folder.read_record() if folder.record.exists() else {}
    texts = [folder.trained_config()] if record else []
    texts += [files.read_text(file) for file in path.glob(sweep_record.CONFIG)]
    configs = list(map(bindings.parse, texts))
    # A sweep may have lengthened the schedule of a run that has not started again yet.
    longest = max(configs, key=bindings.total_steps)
    settings = configs[0] | {k: longest[k] for k in bindings.PHASES}
    seed, rows = bindings.value(settings, "Agent.seed"), folder.read_metrics()
    scored = folder.read_scores()[-1]  # Any earlier ones came from other settings.

    has_success = any("evaluation/success" in row for row in scored)
    metric, scale = ("success", 100) if has_success else ("return", 1)
    key = f"evaluation/{metric}"
    # A non-finite score is logged as null.
    curve = {r["step"]: np.nan if r[key] is None else scale * r[key] for r in scored if key in r}
    step, end = rows[-1]["step"] if rows else 0, scoring.step or bindings.total_steps(settings)
    seconds = {r["step"]: r["time/core_seconds"] for r in rows if "time/core_seconds" in r}
    # A run that recorded no time cannot show that any evaluation was in time.
    if (limit := scoring.core_seconds) and rows and seconds.get(step, np.inf) > limit:
        end = max((at for at in curve if seconds.get(at, np.inf) <= limit), default=0)
    scores = [score for at, score in curve.items() if at <= end][-scoring.last :]
    if step < end:
        status = "failed" if planned.get("status") == "failed" else "unfinished"
    elif end not in curve:
        status = "not evaluated"
    elif len(scores) < scoring.last:
        status = "too few evaluations"
    else:
        status = "finished" if np.isfinite(scores).all() else "not finite"

    task = planned.get("task") or bindings.task_name(settings) or "no environment"
    agent = planned.get("agent") or _agent_name(name, task, seed) or bindings.family(settings)
    score = float(np.mean(scores)) if status == "finished" else None
    return Result(
        name, agent, task, seed, settings, record.get("data") or {}, step, metric, curve, status,
        score, end, seconds, record.get("history", []), record.get("policy", {}),
        record.get("init_from", {}),
    )  # fmt: skip


def _agent_name(folder: str, task: str, seed: int) -> str:
    """For a run started by hand: its folder, less the seed, the task and the environment."""
    environment = re.sub(r"-task\d$", "", task)
    for word in (rf"(seed[-_ ]?|s){seed}", re.escape(task), re.escape(environment)):
        folder = re.sub(rf"(^|[-_/ ]){word}(?=$|[-_/ ])", "", folder)
    return re.sub(rf"(^|/){seed}$|seed{seed}$", "", folder).strip("-_/. ")
