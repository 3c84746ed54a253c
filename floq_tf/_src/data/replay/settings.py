"""The settings of replay."""

from typing import Annotated, Literal

from floq_tf._src.utils.changes import ALWAYS, UNTIL_ONLINE
from floq_tf._src.utils.settings import Count, Settings


class Replay(Settings):
    """Where the dataset is kept, and how online data joins it: see docs/runs.md#fine-tuning.

    Args:
      capacity: the number of online transitions that are kept.
      balanced: draws half of each batch from the online data. Otherwise every transition is equally
        likely.
      overwrite_offline: keeps only the newest `capacity` transitions of the dataset and the online
        data together.
      storage: keeps the dataset's observations on the 'device' or on the 'host'. 'auto' goes by
        their size. See docs/own-data.md#where-the-data-is-kept.

    >>> replay = floq_tf.Replay(capacity=100_000, balanced=True)  # For `fit(replay=replay)`.
    """

    capacity: Annotated[Count, UNTIL_ONLINE] = 2_000_000
    balanced: Annotated[bool, UNTIL_ONLINE] = False
    overwrite_offline: Annotated[bool, UNTIL_ONLINE] = False
    storage: Annotated[Literal["auto", "device", "host"], ALWAYS] = "auto"
