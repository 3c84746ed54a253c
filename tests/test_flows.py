import numpy as np
import pytest
import tensorflow as tf

from floq_tf._src.models import flows
from floq_tf._src.utils.noise import Noise

START = tf.constant([[1.0], [2.0], [3.0]])


def test_euler_steps_start_at_time_zero():
    end = flows.integrate(lambda x, t: x + t, START, 2)
    np.testing.assert_allclose(end, START * 1.5 * 1.5 + 0.25)


def test_each_row_takes_its_own_steps_and_then_stays():
    steps = tf.constant([1, 4, 2])
    path = flows.trajectory(lambda x, t: x, START, steps).numpy()[..., 0]
    expected = [
        [z * (1 + 1 / n) ** min(k, n) for z, n in [(1, 1), (2, 4), (3, 2)]] for k in range(5)
    ]
    np.testing.assert_allclose(path, expected, rtol=1e-6)
    np.testing.assert_allclose(flows.integrate(lambda x, t: x, START, steps)[:, 0], expected[-1])


@pytest.mark.parametrize(
    ("velocity", "expected"),
    [
        (lambda x, t: tf.ones_like(x) * 4, 0.0),
        (lambda x, t: 0 * x - 3 * t, 3.0),
        (lambda x, t: 0 * x + t * t, 7 / 8),  # The mean of 2t over the span that 8 steps visit.
    ],
)
def test_curvature(velocity, expected):
    assert float(flows.curvature(flows.trajectory(velocity, START, 8))) == pytest.approx(
        expected, abs=1e-4
    )


def test_stratified_noise_is_uniform_and_evenly_spread():
    values = Noise(0, 0).stratified("start", [20_000, 4]).numpy()
    np.testing.assert_allclose(np.diff(np.sort(values)), 0.25, atol=1e-6)
    for column in values.T:
        np.testing.assert_allclose(np.histogram(column, 5, (0, 1))[0], 4000, rtol=0.06)


def test_noise_depends_on_seed_step_and_name():
    draws = [
        Noise(*key[:2]).normal(key[2], [4])
        for key in [(0, 0, "a"), (1, 0, "a"), (0, 1, "a"), (0, 0, "b")]
    ]
    assert len(np.unique(draws)) == 16
    np.testing.assert_array_equal(draws[0], Noise(0, 0).normal("a", [4]))
