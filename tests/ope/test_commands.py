"""docs/without-a-simulator.md as it stands, and then what else can be asked of its run."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import floq_tf
from floq_tf import InputError
from tests import helpers

pytestmark = pytest.mark.slow

PAGE = (helpers.ROOT / "docs/without-a-simulator.md").read_text()


@pytest.fixture(scope="module")
def walked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    script = "".join(re.findall(r"```bash\n(.*?)```", PAGE, re.DOTALL))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path},
        capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return folder, done


@pytest.fixture
def run(walked, tmp_path):
    return Path(shutil.copytree(walked[0] / "runs/heater", tmp_path / "run"))


def test_the_page(walked):
    folder, done = walked
    print(done.stdout, done.stderr)
    assert "python -m floq_tf.evaluate --root_dir=runs/heater --offline" in done.stderr
    found = json.loads((folder / "heater.json").read_text())
    assert [(one["step"], one["horizon"]) for one in found] == [(200, 30), (400, 30)]
    assert all(f"`{key}`" in PAGE for key in found[0])
    best = max(found, key=lambda one: one["value"])
    assert best["verdict"] == "better"
    assert f"Step {best['step']} is the best by an estimate" in done.stderr
    assert (folder / "runs/heater/estimates.png").read_bytes().startswith(b"\x89PNG")
    cold, warm = map(float, done.stdout.splitlines()[-1].strip("[]").split())
    assert cold > 80 > 20 > warm


def test_one_step_from_another_folder_with_best_of_n(run, capsys):
    ranking = (run / "estimates.json").read_bytes()
    flags = "--offline", "--step=200", "--updates=10", "--num_candidates=2"
    assert helpers.command("evaluate", f"--root_dir={run}", *flags) == 0
    assert "Cannot tell: the evaluator has not settled" in capsys.readouterr().out
    assert (run / "estimates.json").read_bytes() == ranking


def test_the_best_falls_to_the_next_that_is_kept(run, caplog):
    first = floq_tf.load(run, "best").step
    (run / f"checkpoints/{first}.npz").unlink()
    assert floq_tf.load(run, "best").step == 600 - first
    assert "by an estimate from logs, not by rollouts" in caplog.text


def test_acting_otherwise_voids_the_ranking(run):
    config = (run / "config.gin").read_text()
    (run / "config.gin").write_text(config.replace("num_candidates = 1", "num_candidates = 4"))
    with pytest.raises(InputError, match="--offline --step=all"):
        floq_tf.load(run, "best")


def test_a_run_from_python_needs_its_logs_named(run, tmp_path, capsys):
    floq_tf.save(floq_tf.load(run), tmp_path / "saved")
    assert helpers.command("evaluate", f"--root_dir={tmp_path}/saved", "--offline") == 2
    assert "--dataset" in capsys.readouterr().err
