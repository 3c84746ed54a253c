"""A critic that learns by classification (Farebrother et al. 2024): a baseline for the flow."""

import tensorflow as tf

from floq_tf._src.models import update
from floq_tf._src.models.critic import CriticModule, NextActions, evenly_spaced
from floq_tf._src.models.critics.monolithic import MonolithicCritic
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.base import Network
from floq_tf._src.models.networks.embeddings import hl_gauss
from floq_tf._src.models.parts import Batch, Metrics, Problem
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import Count, Positive

_MARGIN = 4  # Beyond the range of Q, in sigmas, so that a target at its edge keeps its mean.


class ClassificationCritic(MonolithicCritic):
    """HL-Gauss (Farebrother et al. 2024, arXiv 2403.03950): Q is the mean of a histogram.

    Its loss is the cross-entropy with a Gaussian around the TD target. It takes what gin files say
    of `MonolithicCritic`, and its output always spans the range of Q.

    Args:
      num_bins: the bins within the range of Q.
      sigma: the width of that Gaussian, in bins.

    >>> hl_gauss = floq_tf.Agent(critic=floq_tf.ClassificationCritic(num_bins=101))
    """

    num_bins: Count = 51
    sigma: Positive = 0.75

    def build(self, problem: Problem) -> CriticModule:
        return ClassificationCriticModule(self, problem)


class ClassificationCriticModule(CriticModule[ClassificationCritic]):
    """The network of logits and its target network."""

    def __init__(self, settings: ClassificationCritic, problem: Problem):
        super().__init__(settings, problem)
        (low, high), extra = problem.value_range(), round(_MARGIN * settings.sigma)
        margin = extra * (high - low) / settings.num_bins
        self.support, self.num_bins = [low - margin, high + margin], settings.num_bins + 2 * extra
        self.online, self.target = (
            settings.make_network(
                name, problem.observation_size + problem.action_size, self.num_bins,
                layer_norm=True, output_gain=0.01, seed=problem.seed, members=settings.members,
            )
            for name in ("classifier", "target_classifier")
        )  # fmt: skip

    def targets(self) -> list[tuple[Network, Network]]:
        return [(self.target, self.online)]

    def loss(self, batch: Batch, policy: NextActions, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        next_q = self.next_values(
            batch, policy, noise, lambda s, a: self._mean(self.target(tf.concat([s, a], -1)))
        )
        y = update.td_target(batch.rewards, batch.discounts, next_q, batch.floors)
        low, high = kernels.as_inputs(*self.support)
        labels = hl_gauss(y[:, None], low, high, self.settings.sigma, self.num_bins)
        logits = self.online(tf.concat([batch.observations, batch.actions], axis=-1))
        loss = -tf.reduce_mean(tf.reduce_sum(labels * tf.nn.log_softmax(logits), axis=-1))
        td_error = update.mean_squared_error(tf.reduce_mean(self._mean(logits), axis=0), y)
        return loss, {"loss": loss, "td_error": td_error, "target": tf.reduce_mean(y)}

    def q(self, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        return self._mean(self.online(tf.concat([observations, actions], axis=-1)))

    def _mean(self, logits: tf.Tensor) -> tf.Tensor:
        low, high = kernels.as_inputs(*self.support)
        share = tf.reduce_sum(tf.nn.softmax(logits) * evenly_spaced(self.num_bins), axis=-1)
        return low + share * (high - low)
