"""docs/without-a-simulator.md as it stands, and then what else can be asked of its run."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import floq_tf
from floq_tf import InputError
from tests import helpers

pytestmark = pytest.mark.slow

REFERENCE = (helpers.ROOT / "docs/control.md").read_text()


@pytest.fixture(scope="module")
def walked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    return folder, helpers.follow("without-a-simulator.md", folder)


@pytest.fixture
def run(walked, tmp_path):
    return Path(shutil.copytree(walked[0] / "runs/heater", tmp_path / "run"))


def test_the_page(walked):
    folder, done = walked
    print(done.stdout, done.stderr)
    assert "Agent.history=" in done.stdout
    assert "Agent.max_action_change=(5.0,)" in done.stdout
    record = json.loads((folder / "runs/heater/tuning.json").read_text())
    best = record["estimates"][record["chosen"]]
    assert all(f"`{key}`" in REFERENCE for key in best)
    assert (best["verdict"], best["estimator"], best["deterministic"]) == ("better", "model", True)
    assert f"Kept {record['chosen']}. The policy is better than the incumbent" in done.stdout
    data = json.loads((folder / "runs/heater/candidates/alpha-0.1/run.json").read_text())["data"]
    assert data["model_transitions"] == 150_000
    for name in "rollouts.png", "responses.png":
        assert (folder / "runs/heater" / name).read_bytes().startswith(b"\x89PNG")
    about = folder / "runs/heater/export/policy/2000/assets.extra/floq.json"
    assert json.loads(about.read_text())["estimate"] == best
    cold, warm = map(float, done.stdout.splitlines()[-2:])
    assert 45 >= cold > 41 > 39 > warm >= 35


def test_tuning_again_repeats_its_summary_or_refuses_other_settings(walked, capsys, monkeypatch):
    monkeypatch.chdir(walked[0])
    flags = shlex.split((walked[0] / "described.txt").read_text().splitlines()[-1])[3:]
    flags += [
        f"--gin_param={name}=2000" for name in ("Schedule.offline_steps", "Agent.decay_steps")
    ]
    assert helpers.command("tune", *flags, "--root_dir=runs/heater", "--alphas=1,0.1") == 0
    assert capsys.readouterr().out in walked[1].stdout
    assert helpers.command("tune", *flags, "--root_dir=runs/heater", "--alphas=1") == 2
    assert "tuned with other settings" in capsys.readouterr().err


def test_a_log_that_supports_nothing_keeps_cloning_until_it_changes(tmp_path, capsys):
    values = np.random.default_rng(0).uniform(-1, 1, 40)
    np.savez(tmp_path / "log.npz", obs=values, act=values, rew=values)
    flags = f"--gin_file={helpers.TINY}", f"--gin_param=Task.dataset={tmp_path}/log.npz"
    assert helpers.command("tune", *flags, f"--root_dir={tmp_path}/run") == 0
    assert "No policy is shown to be better, so plain cloning is kept" in capsys.readouterr().out
    assert floq_tf.load(tmp_path / "run", "best").critic is None
    assert not (tmp_path / "run/export").exists()

    np.savez(tmp_path / "log.npz", obs=values, act=values, rew=-values)
    assert helpers.command("tune", *flags, f"--root_dir={tmp_path}/run") == 2
    assert "The log has changed" in capsys.readouterr().err

    other = shutil.copytree(helpers.ROOT / "tests/fixtures/run_v4", tmp_path / "other")
    shutil.copytree(tmp_path / "run/candidates", other / "candidates")  # Of a tuning that stopped.
    assert helpers.command("tune", *flags, f"--root_dir={other}") == 2
    assert "already holds a run" in capsys.readouterr().err


def test_every_checkpoint_is_ranked_and_the_best_falls_to_the_next(walked, tmp_path):
    run = Path(shutil.copytree(walked[0] / "runs/heater", tmp_path / "run"))
    state = helpers.checkpoint(run, 2000)
    blank = {name: 0 * x for name, x in state.items() if name.startswith("averaged_policy")}
    np.savez(run / "checkpoints/2001.npz", **state | blank | {"step": np.array(2001)})
    flags = "--offline", "--deterministic", "--step=all", f"--json={tmp_path}/all.json"
    assert helpers.command("evaluate", f"--root_dir={run}", *flags) == 0
    trained, idle = json.loads((tmp_path / "all.json").read_text())
    assert (trained["verdict"], idle["verdict"], idle["action_travel"]) == ("better", "worse", [0])
    for name in "estimates.png", "rollouts.png":
        assert (run / name).read_bytes().startswith(b"\x89PNG")
    assert floq_tf.load(run, "best").step == 2000
    (run / "checkpoints/2000.npz").unlink()
    assert floq_tf.load(run, "best").step == 2001


def test_fqe_with_best_of_n_leaves_the_ranking_alone(run, capsys):
    ranking = (run / "estimates.json").read_bytes()
    flags = "--offline", "--updates=10", "--num_candidates=2", "--incumbent=mode != 'MAN'"
    assert helpers.command("evaluate", f"--root_dir={run}", *flags) == 0
    shown = capsys.readouterr().out
    assert all(x in shown for x in ("with mode != 'MAN'", "fitted Q evaluation", "Cannot tell"))
    assert (run / "estimates.json").read_bytes() == ranking


def test_the_verdict_travels_with_a_later_export_unless_the_agent_acts_otherwise(run):
    def verdict(agent):
        path = floq_tf.export_models(agent, run, "litert")["policy"].with_name("floq.json")
        return json.loads(path.read_text())["verdict"]

    agent = floq_tf.load(run)
    assert verdict(agent) == "better"
    agent.best_of_n.num_candidates = 2
    assert verdict(agent) is None


def test_an_estimate_takes_what_is_known_of_the_plant_and_no_other_setting(run, capsys):
    flags = f"--root_dir={run}", "--offline", "--deterministic"
    wrong = "--gin_param=Plant.signs={'power': {'temperature': -1}}"
    assert helpers.command("evaluate", *flags, wrong) == 0
    assert "Cannot tell: in the learned model, power does not lower" in capsys.readouterr().out
    assert helpers.command("evaluate", *flags, "--gin_param=Agent.discount=0.5") == 2
    assert "and not Agent.discount" in capsys.readouterr().err


def test_acting_otherwise_voids_the_ranking(run):
    config = (run / "config.gin").read_text()
    (run / "config.gin").write_text(config.replace("num_candidates = 1", "num_candidates = 4"))
    with pytest.raises(InputError, match="--offline --step=all"):
        floq_tf.load(run, "best")


def test_a_run_from_python_needs_its_logs_named(run, tmp_path, capsys):
    floq_tf.save(floq_tf.load(run), tmp_path / "saved")
    assert helpers.command("evaluate", f"--root_dir={tmp_path}/saved", "--offline") == 2
    assert "--dataset" in capsys.readouterr().err
