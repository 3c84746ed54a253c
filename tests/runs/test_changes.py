"""A setting that changes takes effect or is refused, and a score stays with its settings."""

import csv
import json
import shutil

import numpy as np
import pytest

import floq_tf
from floq_tf import InputError
from floq_tf._src.training.config import Config
from floq_tf._src.utils import changes
from tests import helpers
from tests.agents.test_learner import random_dataset

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("stub_model")]

FQL = {"files": ["gin/agents/fql.gin"]}
RUN = [helpers.POINT, "Agent.decay_steps=20", "Schedule.eval_interval=10"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory, stub_model):
    root = tmp_path_factory.mktemp("finished")
    helpers.train(root, *RUN, **FQL)
    return root


@pytest.fixture
def root(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "runs/seed0")


def history(root):
    return json.loads((root / "run.json").read_text())["history"]


def reported(root, name):
    assert helpers.command("report", f"--root_dir={root.parent}", "--resamples=10") == 0
    with (root.parent / f"report/{name}.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("policy", "alpha", 3),
        ("critic", "aggregation", "min"),
        ("", "learning_rate", 0.1),
        ("", "decay_steps", 10),
        ("", "policy", floq_tf.ReBRACPolicy()),
    ],
)
def test_a_fixed_setting_is_refused_by_name_and_nothing_is_lost(part, name, value, finished, root):
    agent, observation = floq_tf.load(finished), np.zeros(2)
    owner, before = getattr(agent, part, agent), agent.act(observation, seed=0)
    old = getattr(owner, name)
    setattr(owner, name, value)
    for use in (
        lambda: floq_tf.fit(agent, random_dataset(), 1),
        lambda: floq_tf.save(agent, root / "new"),
        lambda: floq_tf.export_models(agent, root / "new"),
        lambda: agent.act(observation),
    ):
        with pytest.raises(InputError, match=rf"{type(owner).__name__}\.{name} = .*, but it has"):
            use()
    assert not (root / "new").exists()
    setattr(owner, name, old)
    np.testing.assert_array_equal(agent.act(observation, seed=0), before)


def test_a_free_setting_takes_effect_and_a_wrong_value_is_refused_at_once(root):
    agent, observations = floq_tf.load(root), np.zeros((50, 2))
    plain = agent.q(observations, agent.act(observations, seed=0))
    agent.best_of_n.num_candidates = 32
    assert agent.q(observations, agent.act(observations, seed=0)).mean() > np.quantile(plain, 0.8)
    assert agent.step == 20
    with pytest.raises(InputError, match=r"another BestOfN\.num_candidates"):
        floq_tf.save(agent, root)
    with pytest.raises(InputError, match=r"FlowPolicy\.alpha = -1"):
        agent.policy.alpha = -1
    with pytest.raises(InputError, match=r"Did you mean FlowPolicy\.alpha"):
        agent.alpha = 3
    with pytest.raises(InputError, match=r"action_low = -5\.0, but the agent was trained with"):
        floq_tf.fit(agent, random_dataset(), 1, action_low=-5)


@pytest.mark.parametrize("binding", ["BestOfN.num_candidates=8", "Schedule.eval_episodes=9"])
def test_a_finished_run_is_scored_again_with_other_settings(binding, root, finished):
    before = helpers.rows(root, timings=True)
    helpers.train(root, *RUN, binding, **FQL)
    first, last = helpers.rows(root, timings=True)
    assert first == before[0]
    assert last["time/core_seconds"] == before[1]["time/core_seconds"]
    assert last["calibration/bias"] != before[1]["calibration/bias"]
    (entry,) = history(root)
    assert list(entry["changed"]) == [binding.partition("=")[0]]
    assert entry["replaced_row"] == before[1]
    (point,) = reported(root, "curves")  # Step 10 was scored the old way.
    assert float(point["score"]) == pytest.approx(100 * last["evaluation/success"])
    assert floq_tf.load(root, step="best").step == 20
    entries = helpers.tensorboard_entries(root)
    assert len(entries) == len(set(entries))
    helpers.assert_same_checkpoint(root, finished, 20)


def test_without_episodes_the_old_score_stays_but_is_not_reported(root, finished):
    helpers.train(root, *RUN, "Schedule.eval_episodes=0", **FQL)
    assert helpers.rows(root) == helpers.rows(finished)
    assert reported(root, "runs")[0]["status"] == "not evaluated"
    assert floq_tf.load(root, step="best").step == floq_tf.load(finished, step="best").step


def test_a_decayed_run_can_be_extended_as_the_warning_says(root, tmp_path, caplog):
    stale, longer = shutil.copytree(root, tmp_path / "stale"), "Schedule.offline_steps=200"
    helpers.train(stale, *RUN, longer, **FQL)
    assert f"set Agent.decay_steps to 200, and keep --root_dir={stale}" in caplog.text
    helpers.train(root, *RUN, longer, "Agent.decay_steps=200", **FQL)

    def moved(run):
        old, new = helpers.checkpoint(run, 190), helpers.checkpoint(run, 180)
        return np.abs(old["critic/dense_1/bias"] - new["critic/dense_1/bias"]).sum()

    assert moved(root) > 1.1 * moved(stale)  # Its rate is 1.2 times the floor there.
    assert history(root)[0]["changed"]["Agent.decay_steps"] == ["20", "200"]
    assert "changed midway" in reported(root, "runs")[0]["flags"]
    with pytest.raises(InputError, match="It may change only to a larger number"):
        helpers.train(root, *RUN, longer, **FQL)


def test_an_edited_config_neither_passes_for_the_runs_nor_is_lost(root):
    config = root / "config.gin"
    edited = config.read_text().replace("alpha = 1.0", "alpha = 5.0") + "# My note.\n"
    config.write_text(edited)
    flags = f"--gin_file={config}", f"--root_dir={root}"
    assert helpers.command("train", *flags) == 2
    with pytest.raises(InputError, match=r"alpha = 5.0, but it has 1.0\nUndo that edit"):
        floq_tf.load(root)
    helpers.train(root, *RUN, **FQL)
    assert (root / "config.1.gin").read_text() == edited
    assert "alpha = 1.0" in config.read_text()


@pytest.mark.parametrize("name", ["config.gin", "run.json", "metrics.jsonl", "replay/7.npz"])
def test_a_file_of_the_users_is_never_overwritten(name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name.partition("/")[0]):
        helpers.train(tmp_path, *RUN, **FQL)
    assert (tmp_path / name).read_text() == "mine"


def test_an_export_replaces_only_an_export(finished, tmp_path):
    (folder := tmp_path / "export/critic/20").mkdir(parents=True)
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="was not exported by floq_tf"):
        floq_tf.export_models(floq_tf.load(finished), tmp_path)
    assert (folder / "notes.txt").exists()


def test_the_docs_list_what_may_change():
    names = {}
    for name, entry in Config(floq_tf.Agent()).entries().items():
        if rule := changes.rule_of(entry):
            star = " \\*" * (changes.SCORING in entry.marks)
            names.setdefault(rule.text, []).append(f"`{name}`{star}")
    table = "\n".join(f"| {text} | {', '.join(own)} |" for text, own in names.items())
    assert table in (helpers.ROOT / "docs/runs.md").read_text(), f"docs/runs.md needs:\n{table}"


def test_evaluate_leaves_the_episodes_of_training_unless_it_is_given_their_seed(root, tmp_path):
    def score(*flags):
        asked = f"--root_dir={root}", "--episodes=2", f"--json={tmp_path}/score.json"
        assert helpers.command("evaluate", *asked, *flags) == 0
        return json.loads((tmp_path / "score.json").read_text())[0]["return"]

    in_training = pytest.approx(helpers.rows(root)[-1]["evaluation/return"])
    assert score("--seed=0") == in_training
    assert score() != in_training


def test_without_a_folder_the_agent_keeps_its_online_data():
    agent = floq_tf.Agent(critic=None, policy=floq_tf.GaussianPolicy(hidden=(4,)), batch_size=4)
    options = {"env": "tests.toy_envs:Point-v0", "eval_episodes": 0}
    floq_tf.fit(agent, None, 0, online_steps=3, **options)
    first = agent.model.progress.online_data[0]
    floq_tf.fit(agent, None, 0, online_steps=4, **options)
    both = agent.model.progress.online_data[0]
    np.testing.assert_array_equal(both.actions[:3], first.actions)
    assert len(both.ends) == 7
    assert both.ends[2] == both.masks[2] == 1  # The episode that the first call broke off.
