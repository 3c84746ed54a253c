"""The paper's per-task means, through the report, against its per-environment table."""

from floq_tf._src.data.tasks.paper_tasks import DEFAULT_TASKS
from floq_tf._src.experiments.reports import published
from tests.reports.runs import report, table, write_run

# Published, and the mean of the five published tasks. docs/paper.md lists the same.
BEYOND_HALF_A_POINT = {
    ("antsoccer-arena", "FQL (1M)"): (60, 58.6),
    ("antsoccer-arena", "FQL (2M)"): (61, 63.0),
    ("cube-double", "SORL"): (25, 26.0),
    ("humanoidmaze-large", "BC"): (1, 0.4),
    ("humanoidmaze-large", "ReBRAC"): (2, 2.6),
    ("puzzle-3x3", "ReBRAC"): (21, 21.6),
}


def test_the_papers_tasks_give_its_environments(tmp_path, figures):
    for environment in DEFAULT_TASKS:
        for number in range(1, 6):
            task = f"{environment}-task{number}"
            for column, text in published.scores()[task].items():
                if text and column not in ("DSRL", "IQN"):  # They have no environment means.
                    score, files = published.mean(task, column) / 100, [f"gin/{environment}.gin"]
                    write_run(
                        tmp_path / column / task, score, f"Task.task_id={number}", files=files
                    )
    page = report(tmp_path)

    ours = {
        (row["environment"], row["agent"]): float(row["mean"])
        for row in table(tmp_path, "environments")
        if row["source"] == "runs"
    }
    assert len(ours) == 68  # SORL has no puzzles.
    pairs = {key: (published.mean(*key), mean) for key, mean in ours.items()}
    assert {k: (a, b) for k, (a, b) in pairs.items() if abs(a - b) > 0.5} == BEYOND_HALF_A_POINT

    overall = {
        row["agent"]: round(100 * float(row["value"]))
        for row in table(tmp_path, "statistics")
        if (row["tasks"], row["statistic"]) == ("50", "mean")
    }
    in_the_paper = {"BC": 3, "ReBRAC": 31, "FQL (2M)": 47, "floq (Def.)": 56, "floq (Best)": 59}
    assert overall == in_the_paper | {"FQL (1M)": 45}  # It prints 46.
    assert "## Statistics over 40 tasks" in page
    assert "| 36 ± 21 | 51 ± 12 |" in page  # The paper's own antmaze-giant, beside ours.


def test_sorl_and_dsrl_get_their_columns_with_the_papers_gaps(tmp_path, figures):
    for agent in ("sorl", "dsrl"):
        for environment, number in ("scene", 1), ("scene", 2), ("puzzle-4x4", 4):
            files = [f"gin/{environment}.gin", f"gin/agents/{agent}.gin"]
            folder = tmp_path / agent / f"{environment}-task{number}"
            write_run(folder, 0.5, f"Task.task_id={number}", files=files)
    assert "non-paper settings" not in report(tmp_path)

    def cells(name):
        rows = [row for row in table(tmp_path, f"{name}s") if row["agent"] in ("SORL", "DSRL")]
        return {(row[name].split()[0], row["agent"]): row["mean"] for row in rows}

    assert cells("task") == {
        ("scene-task1", "SORL"): "99",
        ("scene-task2", "SORL"): "89",
        ("scene-task2", "DSRL"): "88",
        ("puzzle-4x4-task4", "DSRL"): "37",
    }
    assert cells("environment") == {("scene", "SORL"): "94", ("puzzle-4x4", "DSRL"): "37"}
