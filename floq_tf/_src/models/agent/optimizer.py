"""Step 6 of the update: Adam, and optionally Muon (Jordan et al. 2024) for the hidden kernels.

Keras has both, but its Adam adds epsilon before the bias correction, its Muon hands an ensemble's
stacked kernels to Adam, and either takes seconds to trace.
"""

import functools
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import keras
import tensorflow as tf

from floq_tf._src.models.networks import kernels
from floq_tf._src.utils.errors import InputError

Gradients = Mapping[str, tf.Tensor]

BETA_1, BETA_2, EPSILON = 0.9, 0.999, 1e-8
FINAL_RATE = 0.05  # The share of a rate that is left after its decay.
MOMENTUM, WEIGHT_DECAY = 0.95, 0.02  # Muon's.
NEWTON_SCHULZ = 3.4445, -4.7750, 2.0315  # The coefficients of Jordan et al.
ITERATIONS = 3  # They take five. Three learn as fast here, and cost less.
UNSCALED_SIZE = 0.63  # Without `muon_scaled`, the RMS of a whitened step's singular values.


class Optimizer:
    """Of one part's `weights`. `state` has the names that checkpoints store."""

    def __init__(self, weights: Mapping[str, keras.Variable], max_gradient_norm: float | None):
        self.weights, self._max_gradient_norm = weights, max_gradient_norm
        self.state: dict[str, Any] = {}

    def gradients(self, tape: tf.GradientTape, loss: tf.Tensor) -> Gradients:
        """With respect to this part's weights alone, and clipped."""
        found = tape.gradient(loss, {name: weight.value for name, weight in self.weights.items()})
        if unreached := [name for name, gradient in found.items() if gradient is None]:
            raise InputError(
                f"No loss reaches the weight {unreached[0]}. If its network is a target, list it "
                "in `targets`. If it is meant to stay as it is, set its `trainable` to False."
            )
        if not self._max_gradient_norm:
            return found
        (norm,) = kernels.as_inputs(self._max_gradient_norm)
        clipped, _ = tf.clip_by_global_norm(list(found.values()), norm)
        return dict(zip(found, clipped, strict=True))

    def apply(self, gradients: Gradients) -> None:
        raise NotImplementedError

    def wait(self) -> None:
        """On an update in which this part does not learn."""


class KerasOptimizer(Optimizer):
    """Any of Keras's."""

    def __init__(
        self,
        optimizer: keras.optimizers.Optimizer,
        role: str,
        weights: Mapping[str, keras.Variable],
        max_gradient_norm: float | None,
    ):
        super().__init__(weights, max_gradient_norm)
        self._optimizer = optimizer
        optimizer.build(list(weights.values()))
        self.state = {f"optimizer/{role}/{i}": x for i, x in enumerate(optimizer.variables)}

    def apply(self, gradients: Gradients) -> None:
        self._optimizer.apply(list(gradients.values()), [self.weights[name] for name in gradients])


class AdamAndMuon(Optimizer):
    """The default. `updates` counts the agent's updates, over which the rates decay.

    The part takes a step on every `update_interval`-th of them, and calls `wait` on the others.
    """

    def __init__(
        self,
        weights: Mapping[str, keras.Variable],
        updates: tf.Variable,
        learning_rate: float,
        muon_rate: float | None = None,
        *,
        decay_steps: int | None = None,
        hidden_kernels: Collection[str] = (),
        muon_interval: int = 1,
        muon_scaled: bool = True,
        weight_decay: float = WEIGHT_DECAY,
        max_gradient_norm: float | None = None,
        update_interval: int = 1,
        adam_coasts: bool = False,
    ):
        super().__init__(weights, max_gradient_norm)
        self._updates, self._decay_steps = updates, decay_steps
        self._learning_rate, self._muon_rate = learning_rate, muon_rate or 0.0
        self.muon_interval, self._weight_decay = muon_interval, weight_decay
        self._muon_scaled = muon_scaled
        self._update_interval, self._adam_coasts = update_interval, adam_coasts
        for name, weight in weights.items():
            by_muon = muon_rate and name in hidden_kernels
            for slot in ["muon"] if by_muon else ["adam/first", "adam/second"]:
                self.state[f"{slot}/{name}"] = tf.Variable(tf.zeros(weight.shape), trainable=False)
            if by_muon and muon_interval > 1:
                shape = *weight.shape[:-2], *[min(weight.shape[-2:])] * 2
                self.state[f"muon_whitener/{name}"] = tf.Variable(tf.zeros(shape), trainable=False)

    def apply(self, gradients: Gradients) -> None:
        self._adam({name: x for name, x in gradients.items() if not self.uses_muon(name)})
        self._muon({name: x for name, x in gradients.items() if self.uses_muon(name)})

    def wait(self) -> None:
        """With `adam_coasts`, Adam takes a zero gradient, and its momentum moves the weights."""
        if self._adam_coasts:
            self._adam(
                {k: tf.zeros(w.shape) for k, w in self.weights.items() if not self.uses_muon(k)}
            )

    def uses_muon(self, name: str) -> bool:
        return f"muon/{name}" in self.state

    def _adam(self, gradients: Mapping[str, tf.Tensor]) -> None:
        count = tf.cast(self._updates if self._adam_coasts else self._steps(), tf.float32) + 1
        # The two bias corrections, folded into the rate and epsilon.
        correction = tf.sqrt(1 - BETA_2**count)
        rate = self._decayed(self._learning_rate) * correction / (1 - BETA_1**count)
        for name, gradient in gradients.items():
            first = self._average(f"adam/first/{name}", gradient, BETA_1)
            second = self._average(f"adam/second/{name}", gradient * gradient, BETA_2)
            step = first / (tf.sqrt(second) + EPSILON * correction)
            self.weights[name].value.assign_sub(rate * step, read_value=False)

    def _muon(self, gradients: Mapping[str, tf.Tensor]) -> None:
        directions, rate = {}, self._decayed(self._muon_rate)
        (weight_decay,) = kernels.as_inputs(self._weight_decay)
        for name, gradient in gradients.items():
            momentum = self._average(f"muon/{name}", gradient, MOMENTUM)
            directions[name] = gradient + MOMENTUM * (momentum - gradient)  # Nesterov's.
        orthogonal = _orthogonalize_together if self.muon_interval == 1 else self._whiten
        for name, step in orthogonal(directions):
            kernel, (inputs, outputs) = self.weights[name].value, step.shape[-2:]
            step *= max(1, outputs / inputs) ** 0.5 if self._muon_scaled else 1
            kernel.assign_sub(rate * (step + weight_decay * kernel), read_value=False)

    def _steps(self) -> tf.Tensor:
        """Those that this part has taken."""
        return self._updates // self._update_interval

    def _decayed(self, first_rate: float) -> tf.Tensor | float:
        """Along a cosine, to `FINAL_RATE` of it."""
        rate, steps = kernels.as_inputs(first_rate, self._decay_steps or 1)
        if not self._decay_steps:
            return rate
        cosine = keras.optimizers.schedules.CosineDecay(1.0, decay_steps=1, alpha=FINAL_RATE)
        return rate * cosine(tf.cast(self._updates, tf.float32) / steps)

    def _whiten(self, matrices: dict[str, tf.Tensor]) -> Iterator[tuple[str, tf.Tensor]]:
        """Orthogonalises by matrices that are kept for `muon_interval` updates.

        Momentum turns slowly, and a kept matrix costs one product where Newton-Schulz takes nine.
        """
        wide = {k: kernels.transpose(x) if _is_tall(x) else x for k, x in matrices.items()}
        kept = {name: self.state[f"muon_whitener/{name}"] for name in wide}
        whiteners = wide and tf.cond(
            self._steps() % self.muon_interval == 0,
            lambda: {name: whitener(x, self._muon_scaled) for name, x in wide.items()},
            lambda: {name: variable.read_value() for name, variable in kept.items()},
        )
        for name, x in wide.items():
            kept[name].assign(whiteners[name], read_value=False)
            size = (
                _norm(whiteners[name]) if self._muon_scaled else UNSCALED_SIZE * x.shape[-2] ** 0.5
            )
            step = _unit(kernels.rounded_matmul(whiteners[name], x)) * size
            yield name, kernels.transpose(step) if _is_tall(matrices[name]) else step

    def _average(self, name: str, value: tf.Tensor, beta: float) -> tf.Tensor:
        old = self.state[name].read_value()
        new = old + (1 - beta) * (value - old)
        self.state[name].assign(new, read_value=False)
        return new


def orthogonalize(x: tf.Tensor) -> tf.Tensor:
    """Each matrix of x [..., I, O], with its singular values moved to about 1."""
    if _is_tall(x):
        return kernels.transpose(orthogonalize(kernels.transpose(x)))
    x = _unit(x)
    a, b, c = NEWTON_SCHULZ
    for _ in range(ITERATIONS):
        gram = kernels.rounded_matmul(x, kernels.transpose(x))
        x = a * x + kernels.rounded_matmul(b * gram + c * kernels.rounded_matmul(gram, gram), x)
    return x


def whitener(x: tf.Tensor, is_sized: bool) -> tf.Tensor:
    """The W [..., I, I] for which W x points as `orthogonalize(x)` does. Needs I <= O.

    If it `is_sized`, W has the norm of `orthogonalize(x)`, for later steps to take.
    """
    x, (a, b, c) = _unit(x), NEWTON_SCHULZ
    gram, identity, factors = (
        kernels.rounded_matmul(x, kernels.transpose(x)),
        tf.eye(x.shape[-2]),
        [],
    )
    for _ in range(ITERATIONS):
        factors.append(a * identity + b * gram + c * gram @ gram)
        gram = factors[-1] @ gram @ factors[-1]
    product = functools.reduce(tf.matmul, factors)
    if not is_sized:
        return product
    size = tf.sqrt(tf.maximum(tf.linalg.trace(gram), 0))[..., None, None]
    return _unit(product) * size


def _unit(x: tf.Tensor) -> tf.Tensor:
    return x * tf.math.rsqrt(tf.reduce_sum(x * x, [-2, -1], keepdims=True) + 1e-30)


def _norm(x: tf.Tensor) -> tf.Tensor:
    return tf.sqrt(tf.reduce_sum(x * x, [-2, -1], keepdims=True))


def _is_tall(x: tf.Tensor) -> bool:
    return x.shape[-2] > x.shape[-1]


def _orthogonalize_together(matrices: dict[str, tf.Tensor]) -> Iterator[tuple[str, tf.Tensor]]:
    """Matrices of one shape go as one stack, which leaves XLA far less to compile."""
    for shape in dict.fromkeys(tuple(x.shape[-2:]) for x in matrices.values()):
        stacks = {
            k: tf.reshape(x, [-1, *shape]) for k, x in matrices.items() if x.shape[-2:] == shape
        }
        done = orthogonalize(tf.concat(list(stacks.values()), axis=0))
        for name, x in zip(
            stacks, tf.split(done, [x.shape[0] for x in stacks.values()]), strict=True
        ):
            yield name, tf.reshape(x, matrices[name].shape)
