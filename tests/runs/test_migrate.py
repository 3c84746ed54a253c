"""What earlier releases stored. tests/fixtures/README.md says how it was made."""

import json
import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf import InputError
from floq_tf._src.experiments.sweeps import grid, plan
from floq_tf._src.training import bindings, launch, resume
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import migrate
from tests import helpers, toy_envs  # noqa: F401  The runs name it, and what is imported is trusted.

FIXTURES = helpers.ROOT / "tests/fixtures"
RUNS = sorted(path.name for path in FIXTURES.glob("run_v*"))
LONG = ["gin/presets/long-horizon.gin", helpers.TINY]


@pytest.mark.parametrize("name", [*RUNS, "tuned_v3/run"])
def test_every_setting_is_written_down(name):
    """A new setting without a value for earlier runs fails here."""
    folder = RunFolder(FIXTURES / name)
    assert bindings.parse(folder.trained_config()) == Config.of_run(folder).bindings()


@pytest.mark.parametrize("name", RUNS)
def test_a_runs_config_file_still_repeats_it(name):
    repeated = Config.parse([str(FIXTURES / name / "config.gin")])
    assert repeated.bindings() == Config.of_run(RunFolder(FIXTURES / name)).bindings()
    assert repeated.agent.muon_scaled == (name not in ("run_v2", "run_v3"))  # Those used Muon.


def test_a_subclass_of_the_quantile_critic_keeps_its_q_and_typed_values_stand():
    text = migrate.config("Mine.huber_threshold = 1.0\nAgent.seed = 0\nAgent.focus=0.5")
    assert "Mine.mean_quantiles = None" in text
    assert text.count("Agent.focus") == 1


@pytest.mark.slow
def test_the_command_that_began_a_run_resumes_it_although_its_preset_has_changed(tmp_path):
    folder = RunFolder(shutil.copytree(FIXTURES / "run_v3", tmp_path / "run"))
    began = Config.of_run(folder).agent.entries()
    for steps in 30, 40:  # The second time, it has today's format.
        config = Config.parse(LONG, [helpers.POINT, f"Schedule.offline_steps={steps}"])
        assert config.agent.chunk_length == 1
        launch.train(config, folder, export=False)
        assert config.agent.step == steps
    assert folder.read_record()["format_version"] == migrate.FORMAT_VERSION
    now = floq_tf.load(folder.root).entries()
    assert [entry.text for entry in now.values()] == [entry.text for entry in began.values()]


def test_a_change_that_the_user_names_is_still_refused(tmp_path):
    folder = RunFolder(shutil.copytree(FIXTURES / "run_v3", tmp_path / "run"))
    with pytest.raises(InputError, match=r"Agent\.focus = 0\.0, but it has 0\.25\n"):
        launch.train(Config.parse(LONG, [helpers.POINT, "Agent.focus=0"]), folder)


def test_a_run_of_this_release_keeps_nothing_unasked():
    folder = RunFolder(FIXTURES / "run_v4")
    config = Config.of_run(folder)
    config.agent.focus = 0
    assert not resume.kept_settings(folder, config)


def test_a_sweep_finds_its_earlier_run_done_and_plans_a_new_seed_afresh(tmp_path):
    grids = [grid.from_files([], [])]
    grids[0].seeds = [0, 1]
    first, _ = plan.plan(grids, LONG, [helpers.POINT], tmp_path)
    shutil.copytree(FIXTURES / "run_v3", first.folder)
    first.set_status("done")
    old, new = plan.plan(grids, LONG, [helpers.POINT], tmp_path)
    assert old.status() == ("done", None)
    assert (new.bindings["Agent.focus"], new.bindings["Agent.muon_scaled"]) == ("0.0", "True")


def signatures(folder):
    found = json.loads((folder / "assets.extra/floq.json").read_text())
    for name, function in tf.saved_model.load(folder).signatures.items():
        specs = function.structured_input_signature[1], function.structured_outputs
        found[name] = [{k: (v.dtype, v.shape) for k, v in side.items()} for side in specs]
    return found


@pytest.mark.parametrize("name", ["run_v1", "run_v2", "run_v3"])
def test_a_new_export_has_the_signatures_and_the_description_of_the_old(name, tmp_path):
    root = shutil.copytree(FIXTURES / name, tmp_path / "run")
    exported = floq_tf.export_models(floq_tf.load(root), tmp_path / "new")
    assert len(exported) == 3
    for model, folder in exported.items():
        old, new = signatures(root / f"export/{model}/20"), signatures(folder)
        assert {name: new.get(name) for name in old} == old


@pytest.mark.parametrize("name", ["run_v4", "run_v4_maze", "run_v4_risk"])
def test_a_run_of_format_version_4_acts_as_it_did(name):
    known = json.loads((FIXTURES / name / "expected.json").read_text())
    agent = floq_tf.load(FIXTURES / name)
    helpers.assert_close(agent.q(known["observations"], known["chosen"]), known["q"], 1e-5)
    helpers.assert_close(agent.act(known["observations"], seed=0), known["chosen"], 1e-5)


def test_stored_keras_files_compute_what_their_run_does():
    folder = FIXTURES / "run_v4_maze"
    agent, (s, a) = floq_tf.load(folder), np.float32([[[0.5, -0.2]], [[0.1, 0.3]]])
    whole, critic = (keras.saving.load_model(folder / f"{x}.keras") for x in ("agent", "critic"))
    helpers.assert_close(whole(s), agent.act(s, deterministic=True), 1e-5)
    helpers.assert_close(critic([s, a]), agent.model.critic([s, a]), 1e-5)
