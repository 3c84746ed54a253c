import keras
import numpy as np
import pytest
import tensorflow as tf

from floq_tf._src.models.agent.optimizer import (
    UNSCALED_SIZE,
    WEIGHT_DECAY,
    AdamAndMuon,
    orthogonalize,
)
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.mlp import MLP


class Counting(AdamAndMuon):
    """Counts the updates, as a train step does."""

    def __init__(self, weights, *rates, **settings):
        super().__init__(weights, tf.Variable(0, dtype=tf.int64), *rates, **settings)

    def apply(self, gradients):
        super().apply(gradients)
        self._updates.assign_add(1)


def test_adam_follows_its_paper_also_for_tiny_gradients():
    weight, gradient = keras.Variable(np.zeros(2, "float32")), np.float32([1e-8, 1.0])
    optimizer = Counting({"w": weight}, 0.1)
    for _ in range(3):
        optimizer.apply({"w": tf.constant(gradient)})
    np.testing.assert_allclose(weight.numpy(), -0.3 * gradient / (gradient + 1e-8), rtol=1e-4)


def test_adam_and_its_decay_agree_with_keras():
    ours, theirs = (keras.Variable(np.zeros(5, "float32")) for _ in range(2))
    optimizer = Counting({"w": ours}, 0.1, decay_steps=8)
    peer = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.1, 8, 0.05), epsilon=0)
    for gradient in np.random.default_rng(0).standard_normal((12, 5), np.float32):
        optimizer.apply({"w": tf.constant(gradient)})
        peer.apply([tf.constant(gradient)], [theirs])
        np.testing.assert_allclose(ours.numpy(), theirs.numpy(), atol=1e-5)


@pytest.mark.parametrize("bfloat16", [False, True])
@pytest.mark.parametrize("shape", [(6, 16), (16, 16), (16, 6)])
def test_each_members_singular_values_move_to_about_one(shape, bfloat16):
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=(2, *shape)), False)
    values = np.geomspace(1, 0.1, min(shape)) * [[1e-6], [1e3]]  # Members of unlike scales.
    with kernels.tuned(bfloat16=bfloat16, xla_cpu=True):
        result = tf.function(orthogonalize, jit_compile=True)(
            np.float32(left * values[:, None] @ right)
        )
    rotated = left.mT @ result.numpy() @ right.mT
    np.testing.assert_allclose(rotated, np.stack([np.eye(min(shape))] * 2), atol=0.35)


@pytest.mark.parametrize("shape", [(6, 16), (2, 16, 6)])
def test_a_kept_whitener_gives_muons_direction_and_is_renewed_on_time(shape):
    weight = keras.Variable(np.zeros(shape, "float32"))
    optimizer = Counting({"w": weight}, 0.1, muon_rate=1.0, hidden_kernels=["w"], muon_interval=3)
    gradients, kept = np.random.default_rng(0).standard_normal((7, *shape), np.float32), []
    for gradient in gradients:
        optimizer.apply({"w": tf.constant(gradient)})
        kept.append(optimizer.state["muon_whitener/w"].numpy())
        if len(kept) == 1:
            muon = orthogonalize(tf.constant(gradient)).numpy()
            muon *= max(1, shape[-1] / shape[-2]) ** 0.5
            np.testing.assert_allclose(weight.numpy(), -muon, atol=1e-4)
    assert [i for i in range(1, 7) if not np.array_equal(kept[i], kept[i - 1])] == [3, 6]


def muon_steps(shape, rank, **settings):
    """The size of each of six steps, for gradients of this rank."""
    weight, random = keras.Variable(np.zeros(shape, "float32")), np.random.default_rng(0)
    optimizer = Counting({"w": weight}, 0.1, 1.0, hidden_kernels=["w"], weight_decay=0, **settings)
    left, path = random.standard_normal((shape[0], rank), np.float32), [weight.numpy()]
    for right in random.standard_normal((6, rank, shape[1]), np.float32):
        optimizer.apply({"w": tf.constant(left @ right)})
        path.append(weight.numpy())
    return np.linalg.norm(np.diff(path, axis=0), axis=(1, 2))


@pytest.mark.parametrize("rank", [1, 4, 16])
@pytest.mark.parametrize("shape", [(16, 16), (16, 64), (64, 16)])
def test_a_kept_whitener_leaves_a_step_the_size_that_it_had(shape, rank):
    always = muon_steps(shape, rank)
    kept = muon_steps(shape, rank, muon_interval=3)
    np.testing.assert_allclose(kept, always[::3].repeat(3), rtol=1e-2)


@pytest.mark.parametrize(("shape", "factor"), [((16, 16), 1), ((16, 64), 2), ((64, 16), 1)])
def test_a_layer_that_widens_takes_larger_steps_as_published(shape, factor):
    unscaled = muon_steps(shape, 4, muon_scaled=False)
    np.testing.assert_allclose(muon_steps(shape, 4), factor * unscaled, rtol=1e-4)


def test_earlier_runs_keep_the_size_of_their_whitened_steps():
    sizes = muon_steps((16, 64), 1, muon_scaled=False, muon_interval=4)
    np.testing.assert_allclose(sizes, UNSCALED_SIZE * 16**0.5, rtol=1e-4)


def test_muon_takes_the_hidden_kernels_and_only_decays_them_without_a_gradient():
    network = MLP("net", 3, [4, 4], 1, seed=0, members=2)
    weights, before = network.named_weights(), network.get_weights()
    optimizer = Counting(weights, 0.1, muon_rate=0.1, hidden_kernels=network.hidden_kernels())
    assert [name for name in optimizer.state if name.startswith("muon")] == [
        "muon/net/dense_0/kernel",
        "muon/net/dense_1/kernel",
    ]
    optimizer.apply({name: tf.zeros(weight.shape) for name, weight in weights.items()})
    for (name, weight), old in zip(weights.items(), before, strict=True):
        kept = 1 - 0.1 * WEIGHT_DECAY if f"muon/{name}" in optimizer.state else 1
        np.testing.assert_allclose(weight.numpy(), kept * old, rtol=1e-6)
