"""Environments as people write them: each works, or is refused before the first update."""

import random

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import floq_tf
from floq_tf import InputError, RunError
from floq_tf._src.data.tasks import inspection
from floq_tf._src.envs.episodes import play
from floq_tf._src.envs.evaluation import summarize
from floq_tf._src.envs.make import Env

pytestmark = pytest.mark.usefixtures("stub_model")


class Drift(gymnasium.Env):
    """Keyword arguments replace its spaces and methods."""

    observation_space, action_space = spaces.Box(-9, 9, (2,)), spaces.Box(-1, 1, (2,))

    def __init__(self, **changes):
        vars(self).update(changes)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at, self.age, self.taken = self.np_random.uniform(-1, 1, 2), 0, []
        return self.observe(self.at), {}

    def step(self, action):
        self.taken.append(action)
        self.at, self.age = self.at + self.np_random.normal(0, 0.1, 2), self.age + 1
        return self.outcome(self.observe(self.at), -1.0, False, self.age == 5, self.info(self.age))

    observe = staticmethod(lambda at: at)
    outcome = staticmethod(lambda *values: values)
    info = staticmethod(lambda age: {})


def log(observe=lambda at: at):
    random = np.random.default_rng(0)
    paths = random.uniform(-1, 1, (40, 1, 2)) + random.normal(0, 0.1, (40, 5, 2)).cumsum(axis=1)
    return floq_tf.Dataset(
        observations=observe(paths.reshape(-1, 2)), actions=random.uniform(-0.5, 0.5, (200, 2)),
        rewards=random.random(200), timeouts=np.arange(200) % 5 == 4,
    )  # fmt: skip


def cloning():
    return floq_tf.Agent(critic=None, policy=floq_tf.GaussianPolicy(hidden=(2,)))


def idle(env, seed=0):
    return play(env, lambda *_: np.zeros((1, env.action_size)), seed)


GOAL = spaces.Dict(position=spaces.Box(-9, 9, (2,)), goal=spaces.Box(0, 99, (1,)))
REFUSED = {
    "keys in another order": (
        Drift(observation_space=GOAL, observe=lambda at: {"position": at, "goal": [50]}),
        lambda at: np.c_[at, np.full(len(at), 50)],
        "goal lies from 50 to 50 there.*as it joins them: goal, position",
    ),
    "larger units": (Drift(observe=lambda at: 1000 * at), None, "are not the data's"),
    "smaller units": (Drift(), lambda at: np.degrees(at) * 5, "are not the data's"),
    "an offset": (Drift(), lambda at: at + 273, "are not the data's"),
    "normalised": (gymnasium.wrappers.NormalizeObservation(Drift()), None, "NormalizeObservation"),
    "four values": (Drift(outcome=lambda *x: x[:4]), None, "`step` returns 4 values"),
    "a bare reset": (Drift(reset=lambda **_: np.zeros(2)), None, "`reset` must return"),
    "no reward": (Drift(outcome=lambda x, _, *y: (x, None, *y)), None, "reward is None"),
    "a NaN": (Drift(observe=lambda at: at * np.nan), None, "observation is not finite"),
    "another size": (Drift(observe=lambda at: at[:1]), None, "has 1 numbers"),
    "a vector": (gymnasium.vector.SyncVectorEnv([Drift] * 2), None, "a vector environment"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_it_is_refused_with_the_cause_before_any_update(fault):
    env, observe, message = REFUSED[fault]
    with pytest.raises((InputError, RunError), match=message):
        floq_tf.fit(agent := cloning(), log(observe or (lambda at: at)), 1, env=env)
    assert not agent.step


def test_the_right_one_passes_and_a_user_can_insist_on_another():
    floq_tf.fit(cloning(), log(), 1, env=Drift())
    (row,) = floq_tf.fit(
        cloning(), log(lambda at: at + 9), 1, env=Drift(), check_observations=False
    )
    assert row["evaluation/return"] == -5


@pytest.mark.parametrize(("bound", "used"), [(1, False), (100, True), (np.finfo("f4").max, True)])
def test_bounds_far_wider_than_the_log_give_way_to_it(bound, used):
    env = Env(Drift(action_space=spaces.Box(-bound, bound, (2,))), "it")
    high = inspection.inspect([log()], env, None, None, None).action_high
    assert high == pytest.approx([0.5 if used else bound] * 2, abs=0.02)


@pytest.mark.parametrize(
    "space",
    [
        spaces.Box(-0.1, 0.3, (2, 1), np.float64),
        spaces.Box(-3, 7000, (2,), np.int32),
        spaces.Discrete(3, start=-1),
        spaces.MultiBinary(2),
        spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (2,))]),
        spaces.Dict(b=spaces.MultiDiscrete([2, 3]), a=spaces.Dict(x=spaces.Box(0, 1, ()))),
    ],
    ids=repr,
)
def test_every_action_lies_in_the_space(space):
    env = Env(Drift(action_space=space), "it")
    env.reset(seed=0)
    for action in env.action_space.low, env.action_space.high, env.action_space.high + 0.6:
        env.step(action)
    assert all(map(space.contains, env.unwrapped.taken))
    lowest, highest, beyond = (spaces.flatten(space, x) for x in env.unwrapped.taken)
    assert not np.array_equal(lowest, highest)
    np.testing.assert_allclose(beyond, highest, atol=1e-6)


def test_any_observation_that_gymnasium_can_flatten():
    space = spaces.Tuple(
        [spaces.Discrete(5), spaces.Dict(x=spaces.Box(-9, 9, (2,))), spaces.Text(2)]
    )
    env = Env(Drift(observation_space=space, observe=lambda at: (3, {"x": [1, 2]}, "ab")), "it")
    expected = [3, 1, 2, *spaces.flatten(space[2], "ab")]
    assert env.reset(seed=0)[0].vector.tolist() == expected
    with pytest.raises(InputError, match="of no fixed size"):
        Env(Drift(observation_space=spaces.Sequence(spaces.Discrete(2))), "it")


@pytest.mark.parametrize(
    "draw", [random.random, np.random.random, lambda: Drift.observation_space.sample()[0]]
)
def test_a_seed_fixes_whatever_generator_it_draws_from_and_leaves_the_callers(draw):
    env, before = Env(Drift(observe=lambda at: at + draw()), "it"), random.getstate()
    first, again, other = (idle(env, seed).observations[-1].vector for seed in (0, 0, 1))
    assert first.tolist() == again.tolist() != other.tolist()
    assert random.getstate() == before


def test_a_success_that_does_not_last_is_counted_apart_and_scores_are_normalised():
    episode = idle(Env(Drift(info=lambda age: {"success": age == 2}), "it"))
    scores = summarize([episode], reference=[-7, 1])
    assert (scores["success"], scores["success_once"], scores["normalized_score"]) == (0, 1, 25)
