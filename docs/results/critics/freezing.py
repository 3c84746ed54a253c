"""Both critics, with early layers that stop learning after a number of updates."""

from typing import Any

import keras
import tensorflow as tf

import floq_tf
from floq_tf import extend


class Freezing(extend.CriticModule):
    """Keeps all but the last hidden layer and the output as they were at `freeze_after`.

    Muon's momentum and weight decay would move a layer even without a gradient, so each loss puts
    the weights back first. A saved or evaluated agent is one step of the optimiser away from them.
    """

    def __init__(self, settings: Any, problem: extend.Problem):
        super().__init__(settings, problem)
        self.kept = [keras.Variable(w.numpy(), trainable=False) for w in self.early_weights()]

    def early_weights(self) -> list[keras.Variable]:
        ((_, online),) = self.targets()
        online = getattr(online, "network", online)  # A velocity field holds its MLP.
        layers = [*online.dense[:-2], *online.norms[:-1]]
        return [weight for layer in layers for weight in layer.weights]

    def loss(self, batch: extend.Batch, policy: Any, noise: extend.Noise) -> tuple[tf.Tensor, dict]:
        is_frozen = noise._step > self.settings.freeze_after
        for weight, kept in zip(self.early_weights(), self.kept, strict=True):
            kept.assign(tf.where(is_frozen, kept.value, weight.value))
            weight.assign(kept.value)
        return super().loss(batch, policy, noise)


class FreezingFlowModule(Freezing, extend.FlowCriticModule):
    pass


class FreezingMonolithicModule(Freezing, extend.MonolithicCriticModule):
    pass


class FreezingFlowCritic(floq_tf.FlowCritic):
    freeze_after: int = 0

    def build(self, problem: extend.Problem) -> extend.CriticModule:
        return FreezingFlowModule(self, problem)


class FreezingMonolithicCritic(floq_tf.MonolithicCritic):
    freeze_after: int = 0

    def build(self, problem: extend.Problem) -> extend.CriticModule:
        return FreezingMonolithicModule(self, problem)
