"""The optimiser, batch size and number of updates of a policy that learns before the critic."""

from floq_tf._src.utils.settings import Count, Positive, Settings


class Pretraining(Settings):
    """Clones the policy on its own first. It then stays as it is while the critic learns.

    The agent's own batch size, rates and steps are then the critic's alone.

    Args:
      steps: the policy's updates. Its learning rates decay over them.
      batch_size: the transitions of each update.
      learning_rate: Adam's rate.
      muon_rate: if set, Muon trains the hidden layers' kernels at this rate, and Adam the rest.
      muon_interval: the number of updates for which Muon keeps an orthogonalising matrix.

    >>> two_stages = floq_tf.Agent(
    ...     policy=floq_tf.ClonedFlowPolicy(), pretraining=floq_tf.Pretraining(steps=30_000)
    ... )
    """

    steps: Count = 1_000_000
    batch_size: Count = 256
    learning_rate: Positive = 3e-4
    muon_rate: Positive | None = None
    muon_interval: Count = 1
