"""What is logged at one step."""

import dataclasses

import numpy as np


@dataclasses.dataclass
class Report:
    """What a module's `diagnostics` logs to TensorBoard.

    Args:
      scalars: numbers by their tag. They go to metrics.jsonl too.
      histograms: arrays by their tag.
      images: the bytes of PNG or GIF files by their tag.

    >>> extend.Report(scalars={"my_critic/gap": 0.5}).histograms
    {}
    """

    scalars: dict[str, float] = dataclasses.field(default_factory=dict)
    histograms: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    images: dict[str, bytes] = dataclasses.field(default_factory=dict)

    def merge(self, other: "Report") -> None:
        self.scalars |= {name: float(value) for name, value in other.scalars.items()}
        self.histograms |= other.histograms
        self.images |= other.images
