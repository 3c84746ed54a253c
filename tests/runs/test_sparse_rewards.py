import json

import numpy as np
import pytest

import floq_tf
from floq_tf._src.control import run_estimates
from floq_tf._src.data.tasks.task import Task
from floq_tf._src.envs.evaluation import Evaluator
from floq_tf._src.envs.make import make_env
from floq_tf._src.training.folder import RunFolder
from tests import helpers

pytestmark = pytest.mark.usefixtures("stub_model")
DENSE = "tests.toy_envs:DensePoint-v0"


def steps(terminals):
    rows = np.arange(4.0)[:, None]
    return floq_tf.Dataset(
        observations=rows, actions=rows, rewards=[5, -3, 7, 0], next_observations=rows + 1,
        terminals=terminals, timeouts=[0, 0, 0, 1],
    )  # fmt: skip


def test_only_the_step_that_ends_the_task_is_free(caplog):
    data = Task(sparse_rewards=True).data(steps([0, 1, 0, 0]), steps([0, 0, 1, 0]), {})
    assert [part.rewards.tolist() for part in data.parts] == [
        [-1, 0, -1, -1],
        [-1, -1, 0, -1],
    ]
    assert "never ends" not in caplog.text
    Task(sparse_rewards=True).data(steps([0, 0, 0, 0]), None, {})
    assert "The task never ends in the data" in caplog.text


@pytest.mark.parametrize("workers", [1, 2])
def test_evaluation_has_the_same_rewards(workers):
    env = make_env(DENSE)
    env.sparse_rewards = True
    evaluator = Evaluator(env, DENSE, workers)
    episodes = evaluator.run(
        lambda seen, seed, step: -np.sign(seen.vector)[None] * (seed % 2), 8, 0
    )
    evaluator.close()
    assert {episode.terminated for episode in episodes} == {True, False}
    for episode in episodes:
        assert episode.rewards.sum() == episode.terminated - len(episode.rewards)


@pytest.mark.slow
def test_a_run_has_them_in_its_data_online_and_in_every_later_use(tmp_path):
    root, bindings = tmp_path / "run", (f"Task.env_name={DENSE}", "Task.sparse_rewards=True")
    agent = helpers.train(root, *bindings, "Schedule.online_steps=60", files=["gin/agents/fql.gin"])
    online = helpers.replay(root, 80)
    assert set(online["masks"]) == {0, 1}
    np.testing.assert_array_equal(online["rewards"], -online["masks"])
    logged = run_estimates.read_logs(
        folder := RunFolder(root), run_estimates.declared(folder, []), []
    )[0]
    assert logged.fingerprint() == RunFolder(root).read_record()["data"]["fingerprint"]
    np.testing.assert_array_equal(logged.rewards, -logged.masks)

    scores = tmp_path / "scores.json"
    assert (
        helpers.command(
            "evaluate", f"--root_dir={root}", "--episodes=2", "--seed=0", f"--json={scores}"
        )
        == 0
    )
    assert (
        json.loads(scores.read_text())[0]["return"] == helpers.rows(root)[-1]["evaluation/return"]
    )

    logged.rewards = mine = logged.rewards + 5
    with pytest.raises(floq_tf.InputError, match="trained with sparse_rewards=True"):
        floq_tf.fit(agent, logged, 1, sparse_rewards=False)
    floq_tf.fit(agent, logged, 1)
    assert logged.rewards is mine
    assert mine.min() == 4
