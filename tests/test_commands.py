"""Bad input: status 2, a few lines that name the cause, and nothing left behind."""

import importlib
import re

import pytest

from floq_tf._src.training import preparation
from tests.helpers import ROOT, command, python

QUICKSTART = "--gin_file=gin/quickstart.gin"


def param(binding):
    return ["train", QUICKSTART, f"--gin_param={binding}"]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (param("FlowCritic.num_step=4"), "Did you mean FlowCritic.num_steps?"),
        (param("Shedule.offline_steps=4"), "Did you mean Schedule.offline_steps?"),
        (param("alpha=4"), "Did you mean FlowPolicy.alpha?"),
        (param("Schedule.offline_steps"), "must look like"),
        (
            param("Schedule.offline_steps=0"),
            "offline_steps and Schedule.online_steps are both 0",
        ),
        (param("Schedule.offline_steps=-5"), "Schedule.offline_steps = -5"),
        (param("Schedule.online_steps=-5"), "Schedule.online_steps = -5"),
        (param("Schedule.log_interval=2.5"), "Schedule.log_interval = 2.5"),
        (param("FlowCritic.num_steps=0"), "FlowCritic.num_steps = 0"),
        (param("FlowCritic.aggregation=max"), "'mean', 'min' or 'pessimistic'"),
        (param("Agent.discount=1"), "Agent.discount = 1: it should be less than 1"),
        (param("Task.env_name=Pendlum-v1"), "Could not make the environment 'Pendlum-v1'"),
        (param("Task.env_name=scene-play-singletask-task9-v0"), "Could not make the environment"),
        (param("Task.env_name=no_such_module:Arm-v0"), "no_such_module"),
        (["evaluate", "--root_dir=.", "--json=."], "Name a file"),
        (param("Task.task_id=2"), "picks a task of OGBench"),
        (param("Task.dataset=nowhere.npz"), "nowhere.npz does not exist"),
        (["train", "--gin_file=gin/scen.gin"], "Did you mean gin/scene.gin?"),
        (["train", "--gin_file=gin/scene.gin", "--gin_param=Task.task_id=6"], "Task.task_id = 6"),
        (["train", "--gin_param=Task.env_name=scene-navigate-singletask-v0"], "no OGBench id"),
        (["train", "--gin_param=Schedule.online_steps=1"], "needs an environment"),
        (["train"], "no data to train on"),
        (["train", QUICKSTART, "--seed=-1"], "Agent.seed = -1"),
        (["train", "--gin_fil=x"], "Unknown command line flag"),
        (["train", "gin/scene.gin"], "Unexpected argument"),
        (["export"], "root_dir"),
        (["export", "--root_dir=."], "not a run folder"),
        (["evaluate"], "either --root_dir or --policy_dir"),
        (["evaluate", "--policy_dir=.", "--offline"], "does not go with --offline"),
        (["evaluate", "--root_dir=.", "--updates=100"], "goes only with --offline"),
        (["evaluate", "--root_dir=.", "--step=all"], "goes only with --offline"),
        (["report", "--root_dir=.", "--step=1", "--core_seconds=1"], "not both"),
        (["evaluate", "--root_dir=.", "--offline", "--num_candidates=1,4"], "one value each"),
        (["evaluate", "--policy_dir=."], "not a whole policy"),
        (["evaluate", "--root_dir=.", "--video=a.avi"], ".gif or .mp4"),
        (["evaluate", "--root_dir=.", "--episodes=0"], "episodes"),
        (["generate", "--dataset=antsoccer-arena-navigate-v0"], "cannot be regenerated"),
        (["benchmark", QUICKSTART, "--batch_sizes=0"], "Agent.batch_size = 0"),
    ],
)
def test_bad_input(args, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(preparation, "make_learner", None)  # No long work may begin.
    assert command(*args) == 2
    output = capsys.readouterr().err
    assert message in output
    assert len(output.splitlines()) <= 4
    assert not list(tmp_path.rglob("run.json"))


@pytest.mark.parametrize(
    "name", ["train", "evaluate", "export", "generate", "sweep", "report", "benchmark"]
)
def test_help(name, capsys):
    assert command(name, "--help") == 0
    assert f"python -m floq_tf.{name} --" in capsys.readouterr().out


def test_a_folder_with_someone_elses_files_is_left_alone(tmp_path, capsys):
    (tmp_path / "metrics.jsonl").write_text("mine")
    assert command("train", QUICKSTART, f"--root_dir={tmp_path}") == 2
    assert "is not a run" in capsys.readouterr().err
    assert (tmp_path / "metrics.jsonl").read_text() == "mine"


def test_the_papers_schedule_on_a_cpu_names_the_preset(empty_machine, capsys):
    assert (
        command("train", "--gin_file=gin/antsoccer-arena.gin", f"--root_dir={empty_machine}/run")
        == 2
    )
    output = capsys.readouterr().err
    assert "Training on CPU" in output
    assert "take weeks" in output
    assert "gin/presets/sprint.gin" in output
    assert "trained experts" in output
    assert f"antsoccer-arena-navigate-v0-val.npz into {empty_machine}/home/.ogbench/data" in output


def test_the_packages_help_names_every_command_and_only_pages_that_exist():
    names = [path.stem for path in ROOT.glob("floq_tf/[a-z]*.py") if path.stem != "extend"]
    text = python("-m", "floq_tf", "--help").stdout
    assert all(f"    {name} " in text for name in names)
    text += "".join(importlib.import_module(f"floq_tf.{name}").__doc__ for name in names)
    assert all((ROOT / page).is_file() for page in re.findall(r"\w+/[\w-]+\.md", text))
