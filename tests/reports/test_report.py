import html
import shutil
import sys

import numpy as np
import PIL.Image
import pytest
from markdown_it import MarkdownIt
from rliable import library, metrics

from floq_tf._src.experiments.reports import results, statistics
from floq_tf._src.training.sweep_record import PRETRAINING
from tests.helpers import ROOT, command
from tests.reports.runs import report, table, write_run

FQL = "gin/scene.gin", "gin/agents/fql.gin"
PENDULUM = ("gin/quickstart.gin",)
M = 1_000_000


def three_seeds(folder, *params, scores=(0.5, 0.6, 1.0), **options):
    for seed, score in enumerate(scores):
        write_run(folder / f"seed{seed}", score, *params, seed=seed, **options)


def test_a_score_from_sparse_rewards_says_so_wherever_it_meets_the_papers(tmp_path, figures):
    three_seeds(tmp_path / "floq/scene-task2", "Task.sparse_rewards=True")
    three_seeds(tmp_path / "fql", files=FQL, scores=(0.1, 0.2, 0.3))
    page = report(tmp_path)
    assert "Not the paper's protocol: non-paper settings, sparse rewards." in page
    for line in ("scene-task2", "scene (1 of 5 tasks)"):
        assert f"| {line} | 70 ± 26 (3), sparse rewards | 20 ± 10 (3) | 83" in page
    for name in ("tasks", "environments"):
        sources = {row["agent"]: row["source"] for row in table(tmp_path, name)}
        assert (sources["floq"], sources["fql"]) == ("runs with sparse rewards", "runs")


def test_a_shared_policy_counts_in_each_run_and_once_in_their_total(tmp_path, figures):
    policy = {"core_seconds": 600.0, "fingerprint": "p"}
    for task, seconds in (1, 660), (2, 700):
        folder, label = tmp_path / f"a/{task}", ("a", f"scene-task{task}")
        write_run(folder, 0.5, label=label, pace=seconds / 2 / M, policy=policy)
    write_run(tmp_path / "pretraining/seed0", 0.1, label=(PRETRAINING, "scene-play-v0"))
    page = report(tmp_path)
    assert "2 of 2 runs have a score" in page
    assert [round(float(row["core_seconds"])) for row in table(tmp_path, "times")] == [660, 700]
    assert "| scene-task1, scene-task2 | a | 600 | 160 | 760 |" in page


def test_the_papers_protocol_gets_no_flag_and_stands_beside_the_paper(tmp_path, figures):
    three_seeds(tmp_path / "floq/scene-task2")
    three_seeds(tmp_path / "fql", "Schedule.log_interval=7", files=FQL, scores=(0.1, 0.2, 0.3))
    page = report(tmp_path)
    assert "Not the paper's" not in page
    assert "Caveats" not in page
    paper = "paper: floq (Def.) | paper: floq (Best) | paper: FQL (1M) | paper: FQL (2M)"
    assert f"| task | floq | fql | {paper} |" in page
    ours = "70 ± 26 (3) | 20 ± 10 (3)"
    assert f"| scene-task2 | {ours} | 83 ± 10 | 83 ± 10 | 76 ± 9 | 78 ± 7 |" in page
    assert f"| scene (1 of 5 tasks) | {ours} | 83 | 83 | 76 | 78 |" in page
    assert [float(row["score"]) for row in table(tmp_path, "runs")] == [50, 60, 100, 10, 20, 30]


@pytest.mark.parametrize(
    ("params", "options", "flag", "detail"),
    [
        ([], {"origin": "regenerated"}, "regenerated data", "not the official file"),
        ([], {"episodes": 250}, "reduced data", "250 of the official 1,000 episodes"),
        ([], {"files": ("gin/scene.gin", "gin/agents/qc.gin")}, "non-paper settings", "ClonedFlow"),
        (["FlowCritic.num_steps=4"], {}, "non-paper settings", "| FlowCritic.num_steps = 4 |"),
        (["Schedule.offline_steps=9"], {}, "non-paper settings", "Schedule.offline_steps = 9"),
        (["Schedule.eval_episodes=5"], {}, "non-paper settings", "Schedule.eval_episodes = 5"),
        (["Agent.precision=auto"], {}, "non-paper settings", "Agent.precision = 'auto'"),
        (["Agent.policy=@GaussianPolicy()"], {}, "non-paper settings", "GaussianPolicy"),
        ([], {"scores": (0.5, 0.5)}, "few seeds", "2 finished"),
        ([], {"files": ["gin/pointmaze-medium.gin"]}, "not a paper task", "the paper's 50"),
    ],
)
def test_departures_are_flagged_everywhere(params, options, flag, detail, tmp_path, figures):
    three_seeds(tmp_path, *params, **options)
    page, warning = report(tmp_path), f"Not the paper's protocol: {flag}."
    assert warning in page.partition("## ")[0]
    assert detail in page
    assert {row["flags"] for row in table(tmp_path, "runs")} == {flag}
    assert {figure.get_supxlabel() for figure in figures} == {warning}


def test_only_finished_runs_are_scored(tmp_path, figures):
    three_seeds(tmp_path)
    write_run(tmp_path / "seed3", {M: 0.0}, seed=3)
    write_run(tmp_path / "seed4", None, seed=4, label=("floq", "scene-task2"))
    write_run(tmp_path / "seed5", {2 * M: None}, seed=5)
    write_run(tmp_path / "seed6", 0.0, seed=6)
    (tmp_path / "seed6/run.json").write_text("{")
    page = report(tmp_path)
    assert "| 70 ± 26 (3) |" in page
    assert "| unfinished | seed3 | at step 1,000,000 of 2,000,000," in page
    assert "| unfinished | seed4 | at step 0 of 2,000,000," in page
    assert "| not finite | seed5 |" in page
    assert "seed6/run.json is damaged" in page
    assert str(tmp_path) not in page


def test_runs_that_cannot_be_compared_are_flagged(tmp_path, figures):
    write_run(tmp_path / "a/seed0", 0.5)
    write_run(tmp_path / "a/0", 0.5, "Schedule.offline_steps=5", fingerprint="other")
    report(tmp_path)
    flags = set(table(tmp_path, "runs")[1]["flags"].split("; "))
    assert flags == {
        "few seeds",
        "repeated seeds",
        "mixed settings",
        "mixed data",
        "mixed schedules",
    }


@pytest.mark.parametrize(
    ("flags", "score", "status"),
    [
        ([], "90", "finished"),
        (["--last=2"], "60", "finished"),
        (["--step=1000000"], "30", "finished"),
        (["--step=1000000", "--last=2"], "20", "finished"),
        (["--step=1234"], "", "not evaluated"),
        (["--last=4"], "", "too few evaluations"),
    ],
)
def test_which_evaluations_make_the_score(flags, score, status, tmp_path, figures):
    write_run(tmp_path / "run", {M // 2: 0.1, M: 0.3, 2 * M: 0.9})
    page = report(tmp_path, *flags)
    (row,) = table(tmp_path, "runs")
    assert (row["score"], row["status"]) == (score, status)
    assert ("early score" in page) == (score != "" and any("--step" in flag for flag in flags))


@pytest.mark.parametrize(
    ("flags", "quick", "slow"),
    [([], "90", "30"), (["--last=2"], "60", "20")],
)
def test_scores_at_equal_time(flags, quick, slow, tmp_path, figures):
    curve = {M // 2: 0.1, M: 0.3, 2 * M: 0.9}
    for name, pace in {"quick": 1e-4, "slow": 3e-4, "slowest": 7e-4, "untimed": None}.items():
        write_run(tmp_path / name, curve, pace=pace)
    write_run(tmp_path / "time-left", {M // 2: 0.1, M: 0.3}, pace=1e-4)
    write_run(tmp_path / "past-the-limit", {M // 2: 0.1, M: 0.3, M + 1: 0.5}, pace=3e-4)
    write_run(tmp_path / "waiting", None, label=("waiting", "scene-task2"))
    assert "within 300 core-seconds" in report(tmp_path, "--core_seconds=300", *flags)
    assert {row["agent"]: row["score"] or row["status"] for row in table(tmp_path, "runs")} == {
        "quick": quick,
        "slow": slow,
        "past-the-limit": slow,
        "slowest": "not evaluated",
        "untimed": "not evaluated",
        "time-left": "unfinished",
        "waiting": "unfinished",
    }


def test_curves_shade_the_offline_phase(tmp_path, figures):
    curves = [{M: 0.1 * seed, 2 * M: 0.5, 3 * M: 1.0} for seed in range(3)]
    three_seeds(tmp_path, scores=curves, files=["gin/finetune/scene.gin"])
    assert "Caveats" not in report(tmp_path)
    (axis,) = figures[0].axes
    (line,), (shade,) = axis.lines, axis.patches
    np.testing.assert_allclose(line.get_xydata(), [[M, 10], [2 * M, 50], [3 * M, 100]])
    assert (shade.get_x(), shade.get_width()) == (0, M)


def test_curves_against_core_seconds(tmp_path, figures):
    for seed, rate in enumerate((1e-4, 3e-4)):
        write_run(tmp_path / f"seed{seed}", {M: 0.2 * seed, 2 * M: 1.0}, seed=seed, pace=rate)
    write_run(tmp_path / "seed2", {M: 0.9, 2 * M: 0.9}, seed=2)  # Its time was not recorded.
    assert "time.png" in report(tmp_path)
    np.testing.assert_allclose(figures[1].axes[0].lines[0].get_xydata(), [[200, 10], [400, 100]])
    seconds = [row["core_seconds"] for row in table(tmp_path, "curves")]
    assert seconds == ["100", "200", "300", "600", "", ""]


@pytest.mark.parametrize(
    ("flags", "whole", "reached", "cell"),
    [
        ([], "400", "300", "300 (to 80)"),
        (["--goal=57"], "400", "200", "200 (to 57)"),  # 100 * 0.57 is a little below 57.
        (["--goal=95"], "400", "", "not reached (to 95)"),
        ([f"--step={M}"], "200", "", "not reached (to 80)"),
    ],
)
def test_the_time_to_reach_a_score(flags, whole, reached, cell, tmp_path):
    for seed, (rate, middle) in enumerate([(1e-4, 0.7), (2e-4, 0.8), (9e-4, 0.9)]):
        curve = {M: 0.57, 3 * M // 2: middle, 2 * M: 0.6}
        write_run(tmp_path / f"seed{seed}", curve, seed=seed, pace=rate)
    write_run(tmp_path / "seed3", {M: 0.0, 2 * M: 0.0}, seed=3)  # Its time was not recorded.
    assert cell in report(tmp_path, *flags)
    (row,) = table(tmp_path, "times")
    assert (row["seeds"], row["core_seconds"], row["core_seconds_to_goal"]) == ("3", whole, reached)


def test_statistics_are_rliables(tmp_path, figures):
    scores = {"floq": np.random.default_rng(0).integers(2, 11, (4, 3)) / 10}
    scores["fql"] = np.random.default_rng(1).integers(0, 9, (3, 3)) / 10
    for agent, matrix in scores.items():
        for (seed, task), score in np.ndenumerate(matrix):
            folder = tmp_path / f"{agent}/scene-task{task + 1}/seed{seed}"
            write_run(folder, score, f"Task.task_id={task + 1}", seed=seed)
    page = report(tmp_path)
    found = {
        row["statistic"]: [float(row[key]) for key in ("low", "value", "high")]
        for row in table(tmp_path, "statistics")
        if row["agent"] == "floq"
    }
    ours = scores["floq"]
    expected = {
        "mean": ours.mean(),
        "median": np.median(ours.mean(axis=0)),
        "IQM": np.sort(ours, axis=None)[3:9].mean(),
        "optimality gap": 1 - ours.mean(),
        "P(better than fql)": metrics.probability_of_improvement(ours, scores["fql"]),
        "share above 0.55": library.run_score_deviation(ours, 0.55),
    }
    for name, value in expected.items():
        low, estimate, high = found[name]
        assert estimate == pytest.approx(value, abs=1e-6)
        assert low < estimate < high
    assert report(tmp_path) == page


def test_agents_with_different_gaps_meet_on_the_tasks_they_share(tmp_path, figures):
    for agent, tasks in {"floq": (2, 3, 4), "fql": (1, 2, 3)}.items():
        for task in tasks:
            write_run(tmp_path / f"{agent}/scene-task{task}", 0.5, f"Task.task_id={task}")
    assert "The tasks: scene-task2, scene-task3." in report(tmp_path)
    compared = {(row["comparison"], row["agent"]) for row in table(tmp_path, "statistics")}
    assert compared == {("1", "floq"), ("1", "fql")}


@pytest.mark.parametrize(
    ("folder", "agent"),
    [
        ("scene/seed1", ""),
        ("scene-fql/seed1", "fql"),
        ("fql/scene-task2/seed1", "fql"),
        ("scene-task2_fql-s1", "fql"),
        ("seed_1/mine", "mine"),
        ("mine/1", "mine"),
        ("steps-1", "steps-1"),
        ("scenery/seed11", "scenery/seed11"),
        (".", ""),
    ],
)
def test_the_agent_of_a_run_started_by_hand(folder, agent):
    assert results._agent_name(folder, "scene-task2", seed=1) == agent


def test_a_planned_run_counts_as_planned(tmp_path, figures):
    write_run(tmp_path / "longer", 0.5)
    write_run(tmp_path / "longer", None, "Schedule.offline_steps=3000000", label=("a", "b"))
    typo = "Task.env_name=scene-play-singletask-task6-v0"
    write_run(tmp_path / "typo", None, typo, label=("a", "c"))
    report(tmp_path)
    assert [row["status"] for row in table(tmp_path, "runs")] == ["unfinished"] * 2


def test_long_names_keep_their_own_legend_entries(tmp_path, figures):
    for i in range(2):
        write_run(tmp_path / f"{'x' * 40}{i}{'y' * 40}", 0.5)
    report(tmp_path)
    assert len(figures[0].legends[0].texts) == 3  # With the offline phase.


def test_seeds_are_resampled_within_each_task():
    alike = np.tile([0.0, 0.5, 1.0], (4, 1))  # Only the tasks differ.
    estimate = statistics._bootstrap(lambda x: np.array([x.mean()]), 50, alike)
    assert (estimate.low, estimate.high) == (0.5, 0.5)


def test_returns_are_scaled_and_one_seed_gives_no_interval(tmp_path, figures):
    for name, score in {"a": -1000, "b": -150.5, "c": -100}.items():
        write_run(tmp_path / name, score, files=PENDULUM)
    page = report(tmp_path, "--baseline=b")
    assert "| Pendulum-v1 (return) | -1000 (1) | -150 (1) | -100 (1) |" in page
    assert "| b | 1 | 0.94 | 0.94 | 0.94 | 0.06 |" in page
    assert "| c | 1 | 1.00 | 1.00 | 1.00 | 0.00 |" in page
    assert "P(better" not in page


NAMES = [
    "=SUM(A1)",
    "@x",
    "-1+1",
    "a|b",
    "<script>x</script>",
    "[x](y) ![x](y)",
    "**x** _y_ `z` ~~s~~",
    r"$\nope{$",
    "_hidden",
    "&amp; \\",
    "www.example.test http://example.test",
    'a\nb,"c"\x1b[2J',
]


def test_names_stay_text(tmp_path):
    for i, name in enumerate(NAMES):
        write_run(tmp_path / str(i), -i, files=PENDULUM, label=(name, NAMES[7] + NAMES[4]))
    rendered = MarkdownIt().enable(["table", "strikethrough"]).render(report(tmp_path))
    cells = [line[4:-5] for line in rendered.splitlines() if line.startswith("<td>")]
    assert not any("<" in cell for cell in cells)
    shown = [name.replace("\n", " ").replace("\x1b", " ") for name in NAMES]
    assert set(shown) <= set(map(html.unescape, cells))
    expected = {f"'{name}" for name in shown[:3]} | set(shown[3:])
    for name in ("runs", "curves", "tasks", "statistics"):
        assert {row["agent"] for row in table(tmp_path, name)} == expected
    for name in ("curves", "intervals", "profiles"):
        assert np.ptp(PIL.Image.open(tmp_path / f"report/{name}.png")) == 255


def test_a_real_run_folder_of_the_first_format(tmp_path, figures):
    shutil.copytree(ROOT / "tests/fixtures/run_v1", tmp_path / "run")
    report(tmp_path)
    (row,) = table(tmp_path, "runs")
    assert (row["agent"], row["status"]) == ("run", "finished")


def test_it_replaces_only_its_own_files(tmp_path, figures, capsys):
    write_run(tmp_path / "run", 0.5)
    (tmp_path / "runs.csv").write_text("mine")
    assert command("report", f"--root_dir={tmp_path}", f"--output_dir={tmp_path}") == 2
    assert "is not from a report" in capsys.readouterr().err
    assert (tmp_path / "runs.csv").read_text() == "mine"
    report(tmp_path)
    report(tmp_path, "--step=1")  # No run has a score there.
    assert not (tmp_path / "report/profiles.png").exists()


def test_bad_input(tmp_path, capsys, monkeypatch):
    def error(*flags):
        assert command("report", f"--root_dir={tmp_path}", *flags) == 2
        return capsys.readouterr().err

    assert "no runs to report" in error()
    write_run(tmp_path / "seed0", 0.5)
    assert "none of the agents: ['floq']" in error("--baseline=fql")
    monkeypatch.setitem(sys.modules, "rliable.library", None)
    assert "pip install '.[report]'" in error()
    monkeypatch.setattr("pandas.__version__", "3.0.1")
    assert "pandas<3" in error()
