"""No credit for luck, and no blame for the log's later actions."""

import numpy as np
import pytest

import floq_tf
from floq_tf import Agent, Dataset, MonolithicCritic
from floq_tf._src.control import suggestion
from floq_tf._src.training.config import Config
from floq_tf._src.utils.noise import Noise
from tests import helpers

SPRINT, LONG = "gin/presets/sprint.gin", "gin/presets/long-horizon.gin"
PRESETS = sorted(f"gin/presets/{path.name}" for path in helpers.ROOT.glob("gin/presets/*.gin"))
NONE = 0, False, [1]


def hindsight(files, *bindings):
    agent = Config.parse(files, bindings).agent
    return agent.focus, agent.return_floor, agent.horizons()


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(
    "task",
    [
        ["Task.dataset=log.csv"],
        ["Task.env_name=Pendulum-v1"],
        ["Task.env_name=pointmaze-teleport-navigate-singletask-v0"],
        ["Task.env_name=scene-play-singletask-v0", "Task.dataset=noisy.npz"],
        ["Task.env_name=scene-play-singletask-v0", "Task.deterministic=False"],
    ],
    ids=["log", "gymnasium", "teleport", "other-file", "denied"],
)
def test_no_preset_looks_ahead_where_chance_may_act(preset, task):
    assert hindsight([preset], *task) == NONE


@pytest.mark.parametrize(
    ("preset", "expected", "declared"),
    [(SPRINT, (0.5, True, [3]), (0.5, True, [1, 3])), (LONG, (0.25, False, [5]), None)],
)
def test_presets_look_ahead_on_ogbench_and_where_it_is_declared(preset, expected, declared):
    assert hindsight(["gin/scene.gin", preset]) == expected
    assert hindsight([preset, "gin/scene.gin"]) == expected
    own_log = "Task.dataset=log.csv", "Task.deterministic=True"
    assert hindsight([preset], *own_log) == (declared or expected)
    assert Agent.from_gin(["gin/scene.gin", preset]).focus == expected[0]


def test_a_setting_that_is_named_wins_either_way(tmp_path):
    assert hindsight([SPRINT], "Agent.focus=0.3", "Agent.td_steps=2") == (0.3, False, [2])
    (tmp_path / "mine.gin").write_text("Agent.focus = 0")
    assert hindsight([str(tmp_path / "mine.gin"), "gin/scene.gin", SPRINT])[:2] == (0, True)


def test_only_ogbench_gets_sparse_rewards_from_a_preset():
    assert Config.parse(["gin/scene.gin", LONG]).task.sparse_rewards
    assert not Config.parse([LONG], ["Task.env_name=CartPole-v1"]).task.sparse_rewards


def test_the_advice_for_a_sparse_log_has_no_hindsight():
    data = branches(lambda random, actions: [0.5], gamble, episodes=200)
    for on_gpu in False, True:
        preset, bindings = suggestion.for_training(data, on_gpu)
        advice = [f"{name}={x}" for name, x in (suggestion.shared(data) | bindings).items()]
        assert hindsight([preset], *advice) == NONE


@pytest.mark.parametrize("backup", ["policy", "in_sample"])
def test_the_floor_is_the_n_step_return_up_to_an_end_or_a_time_limit(backup):
    """The observation is the row. Rows 0 to 4 end the task, and a time limit cuts 5 to 9."""
    rows = np.arange(10.0)
    data = Dataset(
        observations=rows, next_observations=rows + 1, actions=0 * rows, rewards=rows,
        terminals=rows == 4, timeouts=rows == 9,
    )  # fmt: skip
    agent = Agent(
        critic=MonolithicCritic(hidden=(4,)), policy=floq_tf.FlowPolicy(hidden=(4,)),
        floor_steps=3, discount=0.5, batch_size=200, backup=backup,
    )  # fmt: skip
    learner = helpers.learner_for(agent, data)
    last = "target_critic/dense_1" if backup == "policy" else "value/dense_1"
    kernel, bias = (agent.model.state()[f"{last}/{name}"] for name in ("kernel", "bias"))
    kernel.assign(0 * kernel)
    bias.assign(0 * bias + 16)  # The value of every state.

    sample = learner.sampler.batch(Noise(0, 0))
    batch = agent.model.preprocess(sample, Noise(0, 0))
    drawn = batch.observations.vector.numpy()[:, 0].astype(int)
    expected = np.array([3, 4.75, 4.5, 5, 4, 11.75, 13.5, 15.25, 16.5, 17])
    assert set(drawn) == set(range(10))
    np.testing.assert_allclose(batch.floors, expected[drawn])
    np.testing.assert_array_equal(batch.rewards, drawn)  # The target itself stays one step.
    np.testing.assert_array_equal(batch.next_observations.vector[:, 0], drawn + 1)


def gamble(random, actions):
    return [random.random() < 0.25]


def skill(random, actions):
    return [actions[0] > 0.6]


def branches(first, second, episodes=4000):
    """A positive first action takes the second branch. Each gives the rewards that follow."""
    random, rows = np.random.default_rng(0), []
    for _ in range(episodes):
        actions = random.uniform(-1, 1, 5)
        side = int(actions[0] > 0)
        rewards = [0.0, *(first, second)[side](random, actions[1:])]
        for step, reward in enumerate(rewards):
            rows.append(
                ([step, side * (step > 0)], actions[step], reward, step == len(rewards) - 1)
            )
    observations, actions, rewards, ends = map(np.array, zip(*rows, strict=True))
    return Dataset(observations=observations, actions=actions, rewards=rewards, terminals=ends)


def second_branch(data, files, *bindings):
    """How often the trained agent takes the second branch, and what it thinks that is worth."""
    short = "FlowPolicy.alpha=0.05", "Agent.decay_steps=1500", "Agent.batch_size=128"
    agent = Agent.from_gin(files, [*short, *bindings])
    floq_tf.fit(agent, data, 1500, log_interval=1500)
    start = np.zeros((200, 2))
    return (agent.act(start) > 0).mean(), agent.q(start, np.full((200, 1), 0.5)).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sure", "risky", "steps", "scale"),
    [
        ([50.0], lambda random, actions: [0, 0, 0, 100 * (random.random() < 0.25)], 4, 100),
        ([0.5], lambda random, actions: random.normal(0.125, 0.5, 2), 1.5, 1),
    ],
    ids=["later-and-larger", "noisy-and-dense"],
)
def test_the_sprint_preset_leaves_a_losing_gamble(sure, risky, steps, scale):
    data = branches(lambda random, actions: sure, risky)
    share, q = second_branch(data, [SPRINT], f"FlowPolicy.alpha={0.05 * scale}")
    assert share < 0.2
    assert q / scale == pytest.approx(0.25 * 0.98**steps, abs=0.08)


@pytest.mark.slow
def test_the_long_horizon_preset_is_not_told_of_luck_by_the_logs_next_action():
    """The log's later actions are positive when the gamble has been won. A chunk would show it."""
    random = np.random.default_rng(0)
    first, won = random.uniform(-1, 1, 4000), random.random(4000) < 0.25
    won &= first > 0
    steps = np.arange(6)
    outcome = np.where(won, 2, first > 0)[:, None] * (steps > 0)
    data = Dataset(
        observations=np.stack(np.broadcast_arrays(steps, outcome), axis=-1).reshape(-1, 2),
        actions=np.where(steps == 0, first[:, None], np.where(won, 0.8, -0.8)[:, None]).ravel(),
        rewards=(np.where(first > 0, won, 0.5)[:, None] * (steps == 1)).ravel(),
        terminals=np.tile(steps == 5, 4000),
    )
    # At a short horizon the start values lie close, and a flow of several steps ends at the median.
    share, q = second_branch(data, [LONG], "Pretraining.steps=500", "Agent.discount=0.8")
    assert share < 0.2
    assert q == pytest.approx(0.8 * 0.25, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("is_declared", [False, True])
def test_a_branch_that_takes_skill_is_worth_what_a_skilled_policy_gets(is_declared):
    data = branches(lambda random, actions: [0.5], skill)
    share, q = second_branch(data, [SPRINT], f"Task.deterministic={is_declared}")
    assert share > 0.8
    assert q > 0.8


@pytest.mark.slow
def test_the_quantile_critic_values_a_long_shot_at_its_mean():
    """A rarer win would lie on only two or three of the 64 levels whose mean is Q."""
    scale = 0.01  # Here a Huber loss would learn expectiles.
    data = branches(
        lambda random, actions: [0.7 * scale],
        lambda random, actions: [5 * scale * (random.random() < 0.1)],
        episodes=12_000,
    )
    q = second_branch(data, ["gin/agents/fql-iqn.gin", SPRINT])[1]
    assert q / scale == pytest.approx(0.49, abs=0.2)
