"""A tuned controller of format version 3, with a history, a rate limit and an on/off action."""

import json
import shutil

import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf._src.training import estimates
from floq_tf._src.training.folder import RunFolder
from tests import helpers

FIXTURE = helpers.ROOT / "tests/fixtures/tuned_v3"
KNOWN = json.loads((FIXTURE / "expected.json").read_text())
FIRST_ACTIONS = [40, 0]


def test_it_still_acts_as_it_did_and_keeps_its_estimate():
    agent = floq_tf.load(FIXTURE / "run")
    controller = agent.controller()
    controller.reset(FIRST_ACTIONS)
    actions = [controller.step(level) for level in KNOWN["levels"]]
    helpers.assert_close(np.array(actions), KNOWN["actions"], 1e-5)
    (estimate,) = estimates.read(RunFolder(FIXTURE / "run"), agent.model.settings)
    assert (estimate.verdict, round(estimate.value, 2)) == ("worse", -5.92)


@pytest.mark.slow
def test_its_export_and_a_new_one_act_as_it_did(tmp_path):
    history = [*KNOWN["levels"][0], *FIRST_ACTIONS, *KNOWN["levels"][1], *KNOWN["actions"][0]]
    new = floq_tf.export_models(floq_tf.load(FIXTURE / "run"), tmp_path)["policy"]
    for folder in FIXTURE / "run/export/policy/6", new:
        export = tf.saved_model.load(folder)
        answer = export.signatures["control"](observations=tf.constant([history]))
        helpers.assert_close(answer["actions"][0], KNOWN["actions"][1], 1e-5)


def test_its_command_still_finds_it_finished(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FIXTURE, tmp_path / "plant"))
    assert helpers.command("tune", "--gin_file=plant.gin", "--alphas=1", "--root_dir=run") == 0
    shown = capsys.readouterr().out
    assert json.loads((FIXTURE / "run/tuning.json").read_text())["summary"] in shown
    assert "did not check the log's excitation" in shown
    assert floq_tf.load("run").model.progress.estimate is None  # So no export carries it.
    assert not RunFolder("run").candidates.exists()
