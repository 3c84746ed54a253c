"""Run folders with chosen scores, and what a report says of them."""

import csv
import functools
import json

from floq_tf._src.experiments.sweeps.run import Run
from floq_tf._src.training import bindings
from floq_tf._src.training.config import Config
from tests.helpers import command


@functools.cache
def _config(files, params):
    return Config.parse(files, params).text()


def write_run(
    folder, scores, *params, seed=0, files=("gin/scene.gin",), label=None, pace=None, policy=None,
    **data,
):  # fmt: skip
    """`scores` are evaluations by step, or the last one. `label` is a sweep's (agent, task)."""
    text = _config(tuple(files), params).replace("Agent.seed = 0", f"Agent.seed = {seed}")
    if label:
        Run(folder.parent, folder.name, *label, text).register()
    if scores is None:
        return
    settings = bindings.parse(text)
    if not isinstance(scores, dict):
        scores = {bindings.total_steps(settings): scores}
    metric = "evaluation/return" if "Pendulum" in text else "evaluation/success"
    episodes = 500 if "antmaze-giant" in text else 1000
    data = {"origin": "download", "episodes": episodes, "fingerprint": "f"} | data
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.gin").write_text(text)
    record = {"format_version": 1, "seed": seed, "data": data}
    (folder / "run.json").write_text(json.dumps(record | ({"policy": policy} if policy else {})))
    rows = [{"step": step, metric: score} for step, score in scores.items()]
    rows = [row | {"time/core_seconds": pace * row["step"]} for row in rows] if pace else rows
    rows = [json.dumps(row) + "\n" for row in rows]
    (folder / "metrics.jsonl").write_text("".join(rows))


def report(root, *flags):
    assert command("report", f"--root_dir={root}", "--resamples=100", *flags) == 0
    return (root / "report/report.md").read_text()


def table(root, name):
    with (root / f"report/{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))
