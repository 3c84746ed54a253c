"""Two cameras and joints, from the environment to the exports."""

import json
import shutil

import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf import InputError
from floq_tf._src.data.replay import prefetcher
from tests import helpers

pytestmark = pytest.mark.slow

RUN = (
    "Task.env_name=tests.toy_envs:Cameras-v0",
    "Agent.frame_stack=2",
    "Agent.image_shift=1",
    "Agent.normalize_observations=True",
    "FlowPolicy.averaged=True",
    "BestOfN.num_candidates=2",
    "Replay.capacity=12",
)
RANDOM = np.random.default_rng(0)
SEEN = {
    "front": RANDOM.integers(256, size=(3, 8, 12, 6), dtype=np.uint8),
    "wrist": RANDOM.integers(256, size=(3, 6, 6, 2), dtype=np.uint8),
    "joints": np.float32(RANDOM.normal(size=(3, 2))),
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """It goes online, so its images are on the host from the start. Its ring wraps around."""
    root = tmp_path_factory.mktemp("cameras")
    return root, helpers.train(root, *RUN, "Schedule.online_steps=30", export=True)


def test_the_place_of_the_images_changes_no_bit(run, tmp_path):
    helpers.train(tmp_path, *RUN, "Replay.storage=device", "Schedule.eval_episodes=0")
    helpers.assert_same_checkpoint(tmp_path, run[0], 20)


def test_resuming_online_changes_no_bit(run, tmp_path):
    shutil.copytree(run[0], tmp_path, dirs_exist_ok=True)
    (tmp_path / "checkpoints/50.npz").unlink()
    helpers.train(tmp_path, *RUN, "Schedule.online_steps=30", "Schedule.eval_episodes=0")
    helpers.assert_same_checkpoint(tmp_path, run[0], 50)


def test_every_encoder_learns_and_an_online_frame_is_saved_once(run):
    first, last = (helpers.checkpoint(run[0], step) for step in (20, 50))
    encoders = [name for name in first if name.startswith("encoder/")]
    assert {name.split("/")[1] for name in encoders} == {
        "critic", "target_critic", "flow", "one_step", "actor"
    }  # fmt: skip
    assert not any(np.array_equal(first[name], last[name]) for name in encoders)
    with np.load(run[0] / "replay/30.npz") as file:
        assert file["frames/0"].shape == (10 + file["ends"][:-1].sum() + 1, 8, 12, 3)


def test_prefetched_vectors_give_the_same_updates(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(prefetcher, "_MOST_UPDATES", 3)
    for storage in ("device", "host"):
        bindings = helpers.POINT, f"Replay.storage={storage}", "Agent.focus=0.5"
        helpers.train(tmp_path / storage, *bindings, files=["gin/agents/fql.gin"])
    assert caplog.text.count("stay in host memory") == 1
    helpers.assert_same_checkpoint(tmp_path / "device", tmp_path / "host", 20)
    assert helpers.rows(tmp_path / "device") == helpers.rows(tmp_path / "host")


def test_acting_takes_any_form_of_an_image(run, caplog):
    agent = floq_tf.load(run[0])
    actions = agent.act(SEEN, seed=0)
    np.testing.assert_array_equal(actions, run[1].act(SEEN, seed=0))
    floats = SEEN | {"front": SEEN["front"] / 255, "wrist": np.moveaxis(SEEN["wrist"], -1, 1)}
    np.testing.assert_array_equal(agent.act(floats, seed=0), actions)
    one = {key: x[0] for key, x in SEEN.items()}
    assert agent.q(one, actions[0]) == pytest.approx(agent.q(SEEN, actions)[0], rel=1e-4)
    assert agent.q(one | {"wrist": 0 * one["wrist"]}, actions[0]) != agent.q(one, actions[0])

    first = one["wrist"][..., 0]
    twice = agent.act(one | {"wrist": np.dstack([first, first])}, seed=0)
    np.testing.assert_array_equal(agent.act(one | {"wrist": first}, seed=0), twice)
    assert "taken for an episode's first" in caplog.text
    for wrong, message in (
        (SEEN["front"], "must be a dict with the keys"),
        (SEEN | {"front": SEEN["wrist"]}, r"'front' must have shape \(8, 12, 6\)"),
        (one | {"wrist": np.stack([first, first])}, "a stack or a batch of grey frames"),
        (SEEN | {"joints": SEEN["joints"][:2]}, r"batches of \[2, 3\]"),
    ):
        with pytest.raises(InputError, match=message):
            agent.act(wrong)


def test_the_exports_take_one_uint8_input_for_each_camera(run):
    root, agent = run
    inputs = {"front": SEEN["front"], "wrist": SEEN["wrist"], "observations": SEEN["joints"]}

    def call(model, signature, **more):
        loaded = tf.saved_model.load(root / f"export/{model}/50")
        return loaded.signatures[signature](
            **{k: tf.constant(v) for k, v in (inputs | more).items()}
        )

    noise = np.random.default_rng(0).standard_normal((3, 2, 2), np.float32)
    actions = call("best_of_n", "with_noise", candidate_noise=noise, num_steps=4)["actions"]
    np.testing.assert_allclose(actions, agent.act(SEEN, seed=0), atol=1e-5)
    q = call("critic", "serving_default", actions=actions, num_steps=3)["q"]
    np.testing.assert_allclose(q, agent.q(SEEN, actions, 3), atol=1e-4)
    about = json.loads((root / "export/policy/50/assets.extra/floq.json").read_text())
    assert about["images"]["wrist"] == {"key": "wrist", "frame_shape": [6, 6, 1]}


def test_an_exported_policy_scores_as_the_run_does(run, tmp_path):
    sources = (
        [f"--root_dir={run[0]}", "--num_candidates=1"],
        [f"--policy_dir={run[0]}/export/policy"],
    )
    returns = []
    for workers, source in enumerate(sources, start=1):
        flags = "--episodes=3", f"--workers={workers}", f"--json={tmp_path}/score.json"
        assert helpers.command("evaluate", *source, *flags) == 0
        returns.append(json.loads((tmp_path / "score.json").read_text())[0]["return"])
    assert returns[0] == returns[1]


def test_a_lone_image_is_the_observations_input(tmp_path):
    bindings = "Task.env_name=DotReach-v0", "Agent.encoder=@ImpalaEncoder()"
    small = "ImpalaEncoder.channels=(2,)", "ImpalaEncoder.features=4", "Schedule.offline_steps=2"
    agent = helpers.train(tmp_path, *bindings, *small, files=["gin/agents/bc.gin"], export=True)
    frames = RANDOM.integers(256, size=(2, 32, 32, 3), dtype=np.uint8)
    served = tf.saved_model.load(tmp_path / "export/policy/2").signatures["serving_default"]
    actions = served(observations=tf.constant(frames))["actions"]
    np.testing.assert_allclose(actions, floq_tf.load(tmp_path).act(frames), atol=1e-6)
    assert agent.act(frames[0]).shape == (2,)
