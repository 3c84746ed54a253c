"""docs/results.md and its studies agree with the per-run scores, and those with the sweep files."""

import collections
import csv
import itertools
import json
import runpy

import numpy as np
import pytest

from docs.results.critics import compare
from floq_tf._src.experiments.reports import tables
from floq_tf._src.experiments.sweeps import grid, plan
from floq_tf._src.training.sweep_record import PRETRAINING
from tests.helpers import ROOT

RESULTS = ROOT / "docs/results"
PAGES = [ROOT / "docs/results.md", *RESULTS.glob("*/README.md")]
LINES = [line for page in PAGES for line in page.read_text(encoding="utf-8").splitlines()]
STUDIES = sorted(x.parent.relative_to(RESULTS).as_posix() for x in RESULTS.rglob("runs.csv"))


def read(name):
    with (RESULTS / name).open() as file:
        return list(csv.DictReader(file))


def labelled_cells(lines):
    """Each cell of each table, with its column's heading and the first two cells of its row."""
    for is_table, table in itertools.groupby(lines, lambda line: line.startswith("|")):
        if is_table:
            header, _, *body = ([x.strip(" \\*") for x in line.split("|")[1:-1]] for line in table)
            for row in body:
                for heading, cell in zip(header, row, strict=True):
                    yield {heading.partition(" ")[0].rstrip(","), *row[:2]}, cell


def unpublished(rows, lines=LINES):
    """The (agent, task) pairs whose score does not stand under those two names."""
    scores = collections.defaultdict(list)
    for row in rows:
        scores[row["agent"], row["task"], row["metric"]].append(float(row["score"]))
    assert scores
    cells, tasks = list(labelled_cells(lines)), {task for _, task, _ in scores}
    return [
        (agent, task)
        for (agent, task, metric), values in scores.items()
        if tables._cell(np.array(values), metric)
        not in (cell for labels, cell in cells if agent in labels and not labels & tasks - {task})
    ]


def means_of_five_tasks(rows, seeds):
    """For each agent, the mean on each seed. Every agent must have just these seeds, in full."""
    scores = collections.defaultdict(lambda: collections.defaultdict(list))
    for row in rows:
        scores[row["agent"]][int(row["seed"])].append(float(row["score"]))
    assert scores
    for by_seed in scores.values():
        assert {seed: len(tasks) for seed, tasks in by_seed.items()} == dict.fromkeys(seeds, 5)
    return {
        agent: np.mean([by_seed[seed] for seed in seeds], axis=1)
        for agent, by_seed in scores.items()
    }


def test_swapped_columns_are_noticed():
    lines = [line.replace("| task | floq | fql |", "| task | fql | floq |") for line in LINES]
    assert ("floq", "cube-single-task1") in unpublished(read("tasks/runs.csv"), lines)


@pytest.mark.parametrize("name", STUDIES)
def test_published_scores(name, tmp_path):
    rows = read(f"{name}/runs.csv")
    sweep = grid.read_sweep_file(f"gin/sweeps/{name.replace('/', '-')}.toml")
    planned = plan.plan(sweep, [], [], tmp_path)
    scored = (run.name for run in planned if run.agent != PRETRAINING)
    assert sorted(row["folder"] for row in rows) == sorted(scored)
    assert not unpublished(row for row in rows if row["status"] != "unfinished")


@pytest.mark.parametrize("environment", ["scene", "puzzle-3x3", "cube-single"])
def test_long_horizon_means(environment):
    rows = read(f"long-horizon/{environment.partition('-')[0]}/runs.csv")
    finished = [row for row in rows if row["status"] == "finished"]
    cells = list(labelled_cells(LINES))
    for agent, means in means_of_five_tasks(finished, seeds=[3, 4, 5]).items():
        published = [cell for labels, cell in cells if {agent, environment} <= labels]
        assert published == [tables._cell(means, "success")]


def test_the_mazes():
    assert not unpublished(read("mazes/scores.csv"))


@pytest.mark.parametrize("maze", ["antmaze-large", "antmaze-giant"])
def test_the_means_over_a_mazes_tasks(maze):
    rows = [row for row in read("mazes/scores.csv") if row["task"].startswith(maze)]
    means = means_of_five_tasks(rows, seeds=[3, 4, 5])
    floq, fql = (tables._cell(means[agent], "success") for agent in ("floq", "fql"))
    assert f"| {maze} | {floq} | {fql} |" in LINES
    mean, low, high = compare.interval(means["floq"] - means["fql"])
    assert any(f"{mean:+.0f} ({low:+.0f} to {high:+.0f}) on {maze}" in line for line in LINES)


def test_the_critics_on_the_giant_maze():
    runs = collections.defaultdict(list)
    for row in read("mazes/critics.csv"):
        runs[row["agent"]].append([float(row[key]) for key in ("seed", "score", "core_seconds")])
    for agent, own in runs.items():
        seeds, scores, seconds = np.transpose(own)
        assert list(seeds) == [3, 4, 5, 6, 7]
        leads = scores - np.transpose(runs["floq-online" if "online" in agent else "floq"])[1]
        mean, low, high = compare.interval(leads)
        lead = f" {mean:+.0f} ({low:+.0f} to {high:+.0f})" if leads.any() else ""
        end = f"| {tables._cell(scores, 'success')} |{lead} | {np.median(seconds):.0f} |"
        assert any(line.startswith(f"| {agent} |") and line.endswith(end) for line in LINES)


@pytest.mark.parametrize("row", read("mazes/flows.csv"), ids=lambda row: row["agent"])
def test_the_ladder_of_flows(row):
    end = f"| {row['contraction']} | {float(row['held_out_q']):.0f} |".replace("  ", " ")
    assert any(line.startswith(f"| {row['agent']} |") and line.endswith(end) for line in LINES)


def test_long_horizon_tuning():
    scores = collections.defaultdict(list)
    for row in read("long-horizon/scene/tuning.csv"):
        scores[row["agent"]].append(float(row["score"]))
    assert [len(values) for values in scores.values()] == [2] * 4
    for agent, values in scores.items():
        end = f"| {np.mean(values):.0f} |"
        assert any(line.startswith(f"| {agent} |") and line.endswith(end) for line in LINES)


def test_d3rlpy_is_scored_by_its_last_evaluation():
    last = {(row["agent"], row["seed"]): row for row in read("peers/d3rlpy.csv")}
    assert not unpublished(last.values())


@pytest.mark.parametrize(
    ("label", "column", "style"),
    [
        ("Mean absolute error", "error", "{:.2f}"),
        ("Rank correlation with the return", "spearman", "{:.2f}"),
        ("Mean distance from Q at K = 16", "from_16_steps", "{:.2f}"),
        ("Success with best of 4", "success", "{:.0%}"),
    ],
)
def test_step_counts(label, column, style):
    rows = read("steps/errors.csv")
    for path in RESULTS.glob("steps/seed*.json"):
        rows += json.loads(path.read_text())
    values = collections.defaultdict(list)
    for row in rows:
        if column in row:
            values[int(row["num_steps"])].append(float(row[column]))
    cells = [style.format(np.mean(values[steps])) for steps in (1, 2, 4, 8, 16)]
    assert f"| {label} | {' | '.join(cells)} |" in LINES


@pytest.mark.parametrize("environment", ["cube-single", "scene"])
def test_environment_means(environment):
    rows = read("sprint/runs.csv") + read("tasks/runs.csv")
    rows = [row for row in rows if row["task"].startswith(environment)]
    rows = [row for row in rows if row["seed"] != "5"]  # Only one task has that seed.
    means = means_of_five_tasks(rows, seeds=[3, 4])
    cells = [tables._cell(means[agent], "success") for agent in ("floq", "fql")]
    row = f"| {environment} | {cells[0]} | {cells[1]} |"
    assert any(line.startswith(row) for line in LINES)


@pytest.mark.parametrize("agent", ["floq", "fql"])
def test_scores_before_going_online(agent):
    rows = [row for row in read("online/curves.csv") if row["step"] == "3000"]
    online, offline = (
        {row["seed"]: float(row["score"]) for row in rows if row["agent"] == name}
        for name in (agent, f"{agent}-offline")
    )
    assert online == offline
    start = f"| {agent} | {tables._cell(np.array(list(online.values())), 'success')} |"
    assert any(line.startswith(start) for line in LINES)


def test_ingredients_at_full_length():
    scores = collections.defaultdict(list)
    for row in read("sprint/curves.csv") + read("ingredients/full/curves.csv"):
        if row["task"] == "cube-single-task2" and row["agent"] != "fql":
            scores[row["agent"]].append(float(row["score"]))
    for agent, values in scores.items():
        curves = np.reshape(values, (-1, 6))  # [seeds, evaluations]
        columns = curves[:, 0], curves[:, -1], curves.mean(axis=1)
        cells = " | ".join(tables._cell(column, "success") for column in columns)
        assert any(line.startswith(f"| {agent} |") and f"| {cells} |" in line for line in LINES)


def test_hard_tasks():
    scores = collections.defaultdict(list)
    seconds = collections.defaultdict(list)
    for row in read("hard/curves.csv"):
        scores[row["task"], row["agent"]].append(float(row["score"]))
        if row["seed"] != "3":  # Most of its runs had a slower machine.
            seconds[row["agent"]].append(float(row["core_seconds"]))
    times = {agent: np.median(np.reshape(all_, (-1, 6)), axis=0) for agent, all_ in seconds.items()}
    in_time = {agent: time <= 500 for agent, time in times.items()}
    assert in_time["fql"][-1]
    for (task, agent), values in scores.items():
        curves = np.reshape(values, (-1, 6))  # [seeds, evaluations]
        columns = curves[:, -1], curves[:, in_time[agent]][:, -1], curves.mean(axis=1)
        cells = " | ".join(tables._cell(column, "success") for column in columns)
        assert any(line.startswith(f"| {task} | {agent} | {cells} |") for line in LINES)
    for agent, time in times.items():
        end = f"| {time[-1]:.0f} | {5000 * in_time[agent].sum():,} |"
        assert any(line.startswith(f"| {agent} |") and line.endswith(end) for line in LINES)


def test_tuned_controllers():
    lines = runpy.run_path(str(RESULTS / "control/summary.py"))["lines"]()
    assert len(lines) == 8
    assert not set(lines) - set(LINES)


def test_every_finished_comparison_of_critics_is_published():
    scores = compare.read_scores()
    differences, rows = set(compare.lines(scores)), set(compare.score_lines(scores))
    assert differences
    assert rows
    assert not (differences | rows) - set(LINES)


def test_the_study_of_risk():
    lines = runpy.run_path(str(RESULTS / "risk/summary.py"))["lines"]()
    assert len(lines) == 18
    assert not set(lines) - set(LINES)
    assert not unpublished(read("risk/scene.csv"))
