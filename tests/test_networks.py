import keras
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

import floq_tf
from floq_tf import extend
from floq_tf._src.models.model import Model
from floq_tf._src.models.networks import embeddings, kernels
from floq_tf._src.models.networks.kernels import gelu
from floq_tf._src.models.networks.mlp import MLP
from floq_tf._src.utils.observations import Observation
from tests.helpers import assert_close, unit_spec

X = tf.constant(np.random.default_rng(0).normal(size=(32, 6)), tf.float32)


@pytest.mark.parametrize("sigma", [1.0, 16.0])
def test_hl_gauss_agrees_with_a_normal_distribution(sigma):
    low, high = -301.0, 1.0
    width = (high - low) / 50
    z = np.linspace(low - 4 * sigma * width, high + 4 * sigma * width, 101)[:, None]
    cdf = (
        tfp.distributions.Normal(z, np.float64(sigma * width))
        .cdf(np.linspace(low, high, 51))
        .numpy()
    )
    expected = np.diff(cdf) / (cdf[:, -1:] - cdf[:, :1])
    assert_close(embeddings.hl_gauss(tf.constant(z, tf.float32), low, high, sigma), expected, 1e-4)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("sigma", [0.1, 1.0, 16.0, 100.0])
def test_hl_gauss_is_finite_far_outside_its_range(sigma, compiled):
    embed = tf.function(lambda z: embeddings.hl_gauss(z, -101.0, 1.0, sigma), jit_compile=compiled)
    features = embed(tf.constant([[-1e6], [1e6]])).numpy()
    np.testing.assert_allclose(features.sum(axis=1), 1, rtol=1e-4)
    assert features.argmax(axis=1).tolist() == [0, 49]


def test_time_embeddings():
    t = tf.constant([[0.25]])
    fourier = embeddings.fourier(t).numpy()[0]
    np.testing.assert_allclose(
        fourier[[0, 31, 32, 63]], [0, np.cos(0.0025), 1, np.sin(0.0025)], atol=1e-6
    )
    expected = np.cos(np.arange(1, 65) * np.pi / 4)
    np.testing.assert_allclose(embeddings.harmonic(t)[0], expected, atol=1e-5)


def test_each_member_is_glorot_uniform_on_its_own():
    kernel = MLP("net", 100, [200], 1, seed=0, members=8).dense[0].kernel.numpy()
    np.testing.assert_allclose(np.abs(kernel).max(axis=(1, 2)), np.sqrt(6 / 300), rtol=1e-3)
    assert not np.allclose(kernel[0], kernel[1])


def test_residual_blocks_add_their_input():
    network = MLP("net", 6, [5, 8], 1, seed=0, residual_blocks=2)
    first, a, b, c, d, last = network.dense
    x = gelu(first(X))
    x += gelu(b(gelu(a(x))))
    x += gelu(d(gelu(c(x))))
    assert_close(network(X), last(x), 1e-6)


def outputs_and_gradients(network):
    with tf.GradientTape() as tape:
        tape.watch(X)
        y = network.given(X[:, :4])(X[:, 4:])
        loss = tf.reduce_sum(tf.sin(y))
    return [y, *tape.gradient(loss, [X, *(weight.value for weight in network.weights)])]


@pytest.mark.parametrize("xla_cpu", [False, True])
def test_bfloat16_rounds_only_the_hidden_products(xla_cpu):
    deep, shallow = (
        MLP("net", 6, h, 1, seed=0, members=2, layer_norm=True) for h in ([32, 32], [32])
    )
    exact = outputs_and_gradients(deep), outputs_and_gradients(shallow)
    with kernels.tuned(bfloat16=True, xla_cpu=xla_cpu):
        rounded = tf.function(
            lambda: [*map(outputs_and_gradients, (deep, shallow))], jit_compile=True
        )()
    assert not np.allclose(rounded[0][0], exact[0][0], atol=1e-4)
    for results, expected, tolerance in zip(rounded, exact, (3e-2, 1e-5), strict=True):
        for result, array in zip(results, expected, strict=True):
            assert result.dtype == tf.float32
            assert_close(result, array, tolerance)


@pytest.mark.parametrize("shape", [(3, 5), (130, 136), (2, 128, 144), (2, 128, 129)])
def test_the_cpus_transpose_is_a_transpose(shape):
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    with kernels.tuned(bfloat16=False, xla_cpu=True):
        np.testing.assert_array_equal(tf.function(kernels.transpose, jit_compile=True)(x), x.mT)


@pytest.mark.parametrize(
    "settings",
    [{}, {"members": 2, "layer_norm": True, "residual_blocks": 1, "output_range": (2, 9)}],
)
def test_an_mlp_saves_and_loads_as_a_keras_model(settings, tmp_path):
    network, x = MLP("net", 3, (4, 4), np.int64(2), seed=0, **settings), tf.ones([5, 3])
    network.set_weights([weight + 0.1 * i for i, weight in enumerate(network.get_weights())])
    network.save(tmp_path / "net.keras")
    loaded = keras.saving.load_model(tmp_path / "net.keras")
    np.testing.assert_array_equal(loaded(x), network(x))
    assert list(loaded.named_weights()) == list(network.named_weights())


def test_an_endpoint_flow_ends_where_its_network_last_pointed():
    problem = extend.Problem(3, 2, 1, -1, 0, 0.99, 0)
    settings = floq_tf.FlowCritic(hidden=(4,), prediction="endpoint", noise_coverage=1.0)
    critic = settings.copy(distilled_hidden=(4,), scaled_output=True).build(problem)
    last = critic.velocity.network.dense[-1]
    last.kernel.assign(0 * last.kernel.value)  # It now points at the middle of the range.
    values = critic.values(tf.zeros([3, 3]), tf.zeros([3, 2]), tf.constant([1, 4, 37]))
    np.testing.assert_allclose(values, -50, rtol=1e-5)


def test_fourier_features_follow_the_observation():
    agent = floq_tf.Agent(
        critic=None, policy=floq_tf.GaussianPolicy(hidden=(4,)), normalize_observations=True,
        fourier_columns=[1],
    )  # fmt: skip
    seen = Model(agent, unit_spec(2, 1)).inference.policy_observations(
        Observation(tf.constant([[3, 0.1]]))
    )
    angles = np.array([0.2, 0.4, 0.8, 1.6])
    np.testing.assert_allclose(seen[0], [3, 0.1, *np.sin(angles), *np.cos(angles)], rtol=1e-5)
    with pytest.raises(floq_tf.InputError, match="has 1 numbers"):
        Model(agent, unit_spec(1, 1))
