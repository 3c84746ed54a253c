import numpy as np
import pytest
import tensorflow as tf

from floq_tf import Dataset
from floq_tf._src.data.replay.sampler import Sampler
from floq_tf._src.data.tasks.inspection import inspect
from floq_tf._src.models.agent.batches import make_batch
from floq_tf._src.models.agent.normalizer import Normalizer
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.spec import Spec, Transition
from tests import helpers
from tests.helpers import unit_spec

DISCOUNT = 0.9


def episodes():
    """Each length from 1 to 7, ended by the task, by a time limit, and with a success midway."""
    masks, ends = [], []
    for length in range(1, 8):
        for success in [None, *range(length)]:
            masks += [float(step != success) for step in range(length)]
            ends += [float(step == length - 1) for step in range(length)]
    random, index = np.random.default_rng(0), np.arange(len(ends))[:, None]
    fields = index, random.uniform(-0.9, 0.9, (len(ends), 2)), random.normal(size=len(ends))
    return Transition(*map(np.float32, (*fields, masks, index + 0.5, ends)))


@pytest.mark.parametrize(("length", "horizon"), [(1, 1), (2, 2), (5, 5), (1, 4), (2, 3)])
def test_targets_match_plain_python_at_every_offset(length, horizon):
    data = episodes()
    size = len(data.ends)

    class EveryRow(Sampler):
        def _starts(self, noise):
            return tf.range(size, dtype=tf.int64)

    batch = make_batch(
        EveryRow(helpers.experience(data), size, length, [horizon]).batch(Noise(0, 0)),
        Normalizer(unit_spec(1, 2), length, False),
        DISCOUNT,
        Noise(0, 0),
    )
    batch = tf.nest.map_structure(np.asarray, batch)

    for start in range(size):
        last = start + int(np.argmax(data.ends[start:]))
        steps = [min(start + k, last) for k in range(horizon + length)]
        total, discount = 0.0, 1.0
        for step in range(start, steps[horizon - 1] + 1):
            total += discount * data.rewards[step]
            discount *= DISCOUNT
            if data.masks[step] == 0:
                discount = 0.0
                break
        assert batch.observations.vector[start] == start
        assert batch.rewards[start] == pytest.approx(total, abs=1e-5)
        assert batch.discounts[start] == pytest.approx(discount)
        assert batch.next_observations.vector[start] == steps[horizon - 1] + 0.5
        taken = np.repeat(start + np.arange(length) <= last, 2)
        np.testing.assert_array_equal(batch.taken[start], taken)
        logged = data.actions[steps[:length]].ravel()
        np.testing.assert_array_equal(batch.actions[start] == logged, taken)
        np.testing.assert_array_equal(
            batch.next_actions[start], data.actions[steps[horizon:]].ravel()
        )
        assert batch.has_next_action[start] == (start + horizon + length - 1 <= last)

    if horizon == 1:  # Exactly the plain transition.
        np.testing.assert_array_equal(batch.rewards, data.rewards)
        np.testing.assert_array_equal(batch.discounts, np.float32(DISCOUNT) * data.masks)


def test_units_map_uneven_bounds_both_ways():
    spec = Spec([1000.0], [10.0], [0, -2, 5], [100, 2, 5], -1, 0)
    normalizer = Normalizer(spec, 1, normalize_observations=True)
    np.testing.assert_allclose(normalizer.vectors(tf.constant([[1020.0]])), [[2.0]])
    np.testing.assert_allclose(
        normalizer.actions(tf.constant([[25.0, 3.0, 5.0]])), [[-0.5, 1 - 1e-5, 0]]
    )
    np.testing.assert_allclose(
        normalizer.env_actions(tf.constant([[-0.5, 1.0, 0.7]])), [[25, 2, 5]]
    )


def test_a_nearly_constant_column_stays_small_when_it_starts_to_vary():
    random = np.random.default_rng(0)
    jitter = [0, 1, 1000] + [1e-7, 1e-5, 1e-2] * random.normal(size=(500, 3))
    observations = np.hstack([jitter, random.normal(size=(500, 4))])
    data = Dataset(obs=observations, actions=jitter[:, 0], rewards=np.ones(500), dones=np.ones(500))
    normalizer = Normalizer(inspect([data], None, None, -1, 1), 1, normalize_observations=True)

    def moved_by(distance):
        return normalizer.vectors(np.float32(observations.mean(axis=0) + distance)).numpy()

    assert np.abs(moved_by(1e-3)).max() < 1.1
    assert moved_by(1.0)[3:] == pytest.approx(1 / observations[:, 3:].std(axis=0), rel=1e-4)
    assert (moved_by(1.0) < moved_by(100.0)).all()
    assert moved_by(100.0).max() < 20


def test_columns_in_tiny_units_are_still_normalised():
    observations = 1e-6 * np.random.default_rng(0).normal(size=(500, 3))
    ones = np.ones(500)
    data = Dataset(obs=observations, actions=0 * ones, rewards=ones, dones=ones)
    normalizer = Normalizer(inspect([data], None, None, -1, 1), 1, normalize_observations=True)
    assert np.std(normalizer.vectors(data.observations), axis=0) == pytest.approx(1, rel=1e-3)
