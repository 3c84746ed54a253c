"""Runs and exports that are moved, repeated, diverged or someone else's."""

import contextlib
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf import InputError, RunError
from floq_tf._src.serving.exported_policy import load_policy
from floq_tf._src.training import launch
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import files
from tests import helpers

pytestmark = pytest.mark.usefixtures("stub_model")
BC = ["gin/agents/bc.gin"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory, stub_model):
    helpers.train(root := tmp_path_factory.mktemp("run"), files=["gin/agents/fql.gin"], export=True)
    return root


@pytest.fixture
def run(trained, tmp_path):
    return Path(shutil.copytree(trained, tmp_path / "run [1]"))


def about(run, model="policy"):
    return json.loads((run / f"export/{model}/20/assets.extra/floq.json").read_text())


@pytest.mark.slow
def test_repeating_a_finished_command_keeps_the_users_export(run, caplog):
    assert helpers.command("export", f"--root_dir={run}", "--proposal=flow") == 0
    shutil.rmtree(run / "export/critic")
    helpers.train(run, files=["gin/agents/fql.gin"], export=True)
    assert (about(run)["proposal"], about(run, "critic")["proposal"]) == ("flow", "one_step")
    assert load_policy(run / "export/policy")[1]["step"] == 20  # Under a path with brackets.


@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_a_kill_while_a_folder_is_replaced_leaves_one(platform, tmp_path, monkeypatch):
    def killed(source, target, rename=Path.rename):
        if source.suffix == ".partial":
            raise KeyboardInterrupt
        return rename(source, target)

    (tmp_path / "20").mkdir()
    (tmp_path / "20/old").touch()
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr(Path, "rename", killed)
    with contextlib.suppress(KeyboardInterrupt), files.atomically(tmp_path / "20") as draft:
        draft.mkdir()
        (draft / "new").touch()
    files.remove_drafts(tmp_path)
    assert [path.name for path in tmp_path.glob("*/*")] in (["old"], ["new"])
    assert [path.name for path in tmp_path.iterdir()] == ["20"]


@pytest.fixture
def ran(run, monkeypatch):
    """Whether the code that is planted in the run's folder has been run."""
    code = f"open({str(run / 'ran')!r}, 'w').close()\nf = None\n"
    (run / "planted").mkdir()
    for name in "planted/__init__.py", "planted/x.py", "loose.py":
        (run / name).write_text(code)
    monkeypatch.syspath_prepend(run)
    monkeypatch.chdir(run)
    yield (run / "ran").exists
    for name in "planted", "planted.x":
        sys.modules.pop(name, None)


def edit(run, line):
    (run / "config.gin").write_text((run / "config.gin").read_text() + f"{line}\n")


@pytest.mark.slow
@pytest.mark.parametrize("line", ["import planted", "import \\\n planted", "from planted import x"])
def test_a_runs_imports_need_a_word_of_trust(line, run, ran, capsys):
    edit(run, line)
    with pytest.raises(InputError, match=r"needs to run planted.*trust_code=True"):
        floq_tf.load(run)
    for command in "evaluate", "export":
        assert helpers.command(command, f"--root_dir={run}") == 2
    assert capsys.readouterr().err.count("--trust_code") == 2
    assert not ran()
    assert floq_tf.load(run, trust_code=True).step == 20
    assert ran()
    assert floq_tf.load(run).step == 20  # This program has imported it now.


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "import planted",
        "Task.reward = 'loose.py:f'",
        "Task.reward = 'subprocess:getoutput'",
        "Task.env_name = 'planted:Thing-v0 {\"a\": 1}'",
        "deterministic/FlowPolicy.network = 'planted.x:f'",
        "CODE = 'planted:f'\nTask.reward = %CODE",
    ],
)
def test_training_from_a_runs_config_runs_none_of_its_code(line, run, ran, tmp_path, capsys):
    edit(run, line)
    (tmp_path / "mine.gin").write_text(f"include '{run}/config.gin'")
    for flag in (
        f"--gin_file={run}/config.gin",
        f"--gin_file={tmp_path}/mine.gin",
        f"--init_from={run}",
    ):
        assert helpers.command("train", flag, f"--root_dir={tmp_path}/new") == 2
        assert "--trust_code" in capsys.readouterr().err
    assert not ran()


@pytest.mark.slow
def test_a_gin_file_of_the_users_own_needs_no_trust(run, ran, tmp_path):
    (tmp_path / "mine.gin").write_text("import planted")
    Config.parse([str(run / "config.gin"), str(tmp_path / "mine.gin")])
    assert ran()


@pytest.mark.slow
def test_an_exports_environment_is_not_imported_without_trust(run, ran, capsys):
    path = run / "export/policy/20/assets.extra/floq.json"
    path.write_text(json.dumps(about(run) | {"task": "planted:Pendulum-v1"}))
    flags = f"--policy_dir={run}/export/policy", "--episodes=1"
    assert (helpers.command("evaluate", *flags), ran()) == (2, False)
    assert "needs to run planted" in capsys.readouterr().err
    assert (helpers.command("evaluate", *flags, "--trust_code"), ran()) == (0, True)


@pytest.mark.slow
def test_a_diverged_critic_is_named_last_and_in_the_export(run, capsys):
    assert about(run)["warning"] is None
    rows = helpers.rows(run, timings=True)
    rows[-1]["critic/q_max"] = 1e7
    (run / "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert helpers.command("train", *helpers.tiny_flags(run, files=["gin/agents/fql.gin"])) == 0
    assert "The critic has diverged" in capsys.readouterr().err.splitlines()[-1]
    assert helpers.command("export", f"--root_dir={run}") == 0
    assert "Q reached 1e+07" in about(run)["warning"]


@pytest.mark.slow
def test_a_call_may_rank_only_so_many_candidates(trained):
    best = tf.saved_model.load(str(trained / "export/best_of_n/20")).signatures["batched"]
    counts = {"num_candidates": tf.constant(1024), "num_steps": tf.constant(1)}
    assert best(observations=tf.zeros([256, 3]), **counts)["valid"].numpy().all()
    with pytest.raises(tf.errors.InvalidArgumentError, match="262144 at most"):
        best(observations=tf.zeros([257, 3]), **counts)


@pytest.mark.slow
def test_a_run_that_is_renamed_stops_and_is_not_split(tmp_path):
    class Rename(floq_tf.Callback):
        def on_train_begin(self):
            (tmp_path / "old").rename(tmp_path / "new")

    config = Config.parse(["gin/quickstart.gin", *BC, helpers.TINY])
    with pytest.raises(RunError, match="was renamed or deleted"):
        launch.train(config, RunFolder(tmp_path / "old"), callbacks=[Rename()])
    assert [path.name for path in tmp_path.iterdir()] == ["new"]


@pytest.mark.slow
def test_changed_held_out_rows_do_not_resume(tmp_path):
    values = np.random.default_rng(0).uniform(-1, 1, 100)
    bindings = f"Task.dataset='{tmp_path}/log.npz'", "Task.env_name=None"
    np.savez(tmp_path / "log.npz", obs=values, act=values, rew=values, terminals=np.ones(100))
    helpers.train(tmp_path / "run", *bindings, files=BC)
    np.savez(
        tmp_path / "log.npz", obs=values, act=values, rew=[*values[:-1], 0], terminals=np.ones(100)
    )
    with pytest.raises(InputError, match="The data is not what the run"):
        helpers.train(tmp_path / "run", *bindings, files=BC)


@pytest.mark.parametrize("name", ['a"b', "a\n#SBATCH --uid=0", "a\\b"])
def test_a_folder_that_a_job_script_cannot_name_is_refused(name):
    slurm = pytest.importorskip("floq_tf._src.experiments.sweeps.slurm")
    with pytest.raises(InputError, match="Pick a --root_dir"):
        slurm.Slurm(None, [], Path(name))
