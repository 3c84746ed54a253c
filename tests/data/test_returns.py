"""The data's returns: as floors under TD targets, and as the weights of the focus."""

import numpy as np
import pytest

from floq_tf._src.data.replay.returns import Returns
from floq_tf._src.data.replay.sampler import Sampler
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.spec import Transition
from tests import helpers

RETURNS = Returns(discount=0.5, reward_scale=1.0, reward_shift=0.0, worst_reward=-4.0)


def rows(rewards, masks=None, ends=(), first_id=0):
    """Each row's observation is its id. `ends` are positions."""
    ids = first_id + np.arange(len(rewards))[:, None]
    masks = np.ones(len(ids)) if masks is None else masks
    fields = ids, ids, rewards, masks, ids, np.isin(range(len(ids)), ends)
    return Transition(*map(np.float32, fields))


def to_go(data, returns=RETURNS):
    return returns.to_go(data.rewards, data.masks, data.ends)


def experience(offline, online=(), **replay):
    return helpers.experience(offline, online, RETURNS, **replay)


def drawn(source, chunk_length=1, focus=0.0):
    batch = Sampler(source, 6000, chunk_length, [chunk_length], focus).batch(Noise(0, 0))
    return batch["observations"].vector.numpy()[:, 0].astype(int), batch["floors"].numpy()


def test_by_hand():
    # A task that ends, and then an episode that a time limit cuts.
    floor, gain = to_go(rows([-2, -1, -4, -1], masks=[1, 0, 1, 1], ends=[1, 3]))
    np.testing.assert_allclose(floor, [-2.5, -1, -4 + (-1 - 4) / 2, -1 - 4])
    np.testing.assert_allclose(gain, [-2.5 + 4, -1 + 2, (-4 - 1) + 8, 0])


@pytest.mark.parametrize("discount", [0.0, 0.9, 0.999])
def test_floors_match_a_plain_loop(discount):
    random, size = np.random.default_rng(0), 3000
    ends = [*random.choice(size, 5), size - 1]
    data = rows(random.uniform(-3, 7, size), random.random(size) > 0.001, ends)
    expected = []
    for reward, mask, end in reversed([*zip(data.rewards, data.masks, data.ends, strict=True)]):
        following = -5 / (1 - discount) if end else expected[-1]
        expected.append(2 * float(reward) + 1 + discount * float(mask) * following)
    floor = to_go(data, Returns(discount, 2.0, 1.0, worst_reward=-5.0)).floor
    np.testing.assert_allclose(floor, expected[::-1], rtol=1e-6)


def test_gains_do_not_depend_on_the_rewards_units():
    data = rows(np.random.default_rng(0).normal(size=50), ends=[20, 49])
    plain, other = (to_go(data, Returns(0.9, *units, -9e9)).gain for units in ((1, 0), (50, 900)))
    assert 0 < np.count_nonzero(plain) < 50
    np.testing.assert_allclose(other, 50 * plain, rtol=1e-5)


def test_the_focus_follows_the_gains_and_the_rest_is_uniform():
    data = rows([-1, -1, -1, 0, -1, -1], ends=[3, 5])
    gain = to_go(data).gain
    np.testing.assert_allclose(gain, [0.25, 0.5, 1, 0, 0, 0])
    shares = np.bincount(drawn(experience(data), focus=0.5)[0]) / 6000
    np.testing.assert_allclose(shares, 0.5 / 6 + 0.5 * gain / gain.sum(), atol=0.02)


@pytest.mark.parametrize("reward", [0, -0.1, 1e6])
def test_without_any_gain_the_focus_is_uniform(reward):
    shares = np.bincount(drawn(experience(rows([reward] * 6, ends=[5])), focus=1.0)[0]) / 6000
    np.testing.assert_allclose(shares, 1 / 6, atol=0.02)


def test_focused_chunks_still_avoid_time_limits():
    data = rows([-1] * 19 + [0], ends=[19])  # The gain is highest where no whole chunk starts.
    ids, floors = drawn(experience(data), chunk_length=3, focus=1.0)
    assert ids.max() == 17
    np.testing.assert_array_equal(floors, to_go(data).floor[ids])


def test_a_focused_batch_stays_balanced():
    online = rows([-1, 0], ends=[1], first_id=100)
    ids = drawn(experience(rows([-1, 0], ends=[1]), online, balanced=True), focus=0.3)[0]
    assert (set(ids[:3000]), set(ids[3000:])) == ({0, 1}, {100, 101})


@pytest.mark.parametrize("capacity", [3, 7, 100])
def test_online_rows_get_their_floor_when_their_episode_ends_also_after_a_restore(capacity):
    offline, random = rows([-1, -2], ends=[1]), np.random.default_rng(0)
    online = rows(-random.random(12), ends=[3, 9], first_id=100)
    whole = experience(offline, online, capacity=capacity)

    resumed = experience(offline, capacity=capacity)
    before = experience(offline, Transition(*(field[:8] for field in online)), capacity=capacity)
    resumed.restore(before.newest(10_000))
    for transition in zip(*(field[8:] for field in online), strict=True):
        resumed.add(Transition(*transition))

    ended = to_go(Transition(*(field[:10] for field in online))).floor
    expected = dict(enumerate(to_go(offline).floor)) | dict(enumerate(ended, start=100))
    ids, floors = drawn(whole, focus=0.5)
    assert set(ids) == {0, 1, *range(100, 112)[-capacity:]}
    np.testing.assert_array_equal(floors, [expected.get(i, -np.inf) for i in ids])
    np.testing.assert_equal(drawn(resumed, focus=0.5), (ids, floors))
