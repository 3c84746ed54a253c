"""What depends on the GPU or the installed packages, with stand-ins for them."""

import json
import shutil
import sys

import pytest
import tensorflow as tf

from floq_tf._src.models.model import Model
from floq_tf._src.utils import hardware
from tests import helpers

BC = ["gin/agents/bc.gin"]
tf32_is_on = tf.config.experimental.tensor_float_32_execution_enabled


@pytest.mark.parametrize(
    ("ampere", "allowed", "switch", "used"),
    [
        (True, True, True, True),
        (True, False, True, False),
        (True, True, False, False),
        (False, True, True, False),
    ],
)
def test_tf32_is_used_only_if_all_agree(ampere, allowed, switch, used, tmp_path, monkeypatch):
    seen, update = [], Model.train_step
    monkeypatch.setattr(
        Model, "train_step", lambda *args: seen.append(tf32_is_on()) or update(*args)
    )
    monkeypatch.setattr(hardware, "_is_ampere_or_later", lambda: ampere)
    with hardware.tf32(switch):
        helpers.train(tmp_path, f"Agent.tf32={allowed}", "Schedule.eval_episodes=0", files=BC)
        assert tf32_is_on() == switch
    assert set(seen) == {used}
    assert json.loads((tmp_path / "run.json").read_text())["tf32"] == used


@pytest.mark.skipif(bool(hardware.gpus()), reason="There is a GPU")
def test_training_on_the_cpu_beside_a_gpu_is_said_or_refused(tmp_path, monkeypatch, caplog, capsys):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(shutil, "which", lambda name: name)
    helpers.train(tmp_path / "a", "Schedule.eval_episodes=0", files=BC)
    assert "has an NVIDIA driver, but training uses the CPU" in caplog.text

    monkeypatch.setenv("FLOQ_REQUIRE_GPU", "1")
    assert helpers.command("train", *helpers.tiny_flags(tmp_path / "b")) == 2
    assert "pip install '.[gpu]'" in capsys.readouterr().err
    assert not (tmp_path / "b").exists()


def test_an_ogbench_task_without_ogbench_says_how_to_install_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ogbench", None)
    assert helpers.command("train", "--gin_file=gin/scene.gin", f"--root_dir={tmp_path}") == 2
    assert "pip install --no-deps 'ogbench" in capsys.readouterr().err
