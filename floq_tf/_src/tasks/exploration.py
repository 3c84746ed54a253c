"""How freely a log's actions were chosen."""

import numpy as np

from floq_tf._src.tasks import outliers
from floq_tf._src.tasks.dataset import Dataset

_SAMPLE = 50_000


def exploration(data: Dataset) -> float:
    """The residual action variance, given the state and the last action. 1 if uniform."""
    if len(data) < 2:
        return 1.0
    rows = np.random.default_rng(0).integers(1, len(data), _SAMPLE)
    bounds = outliers.find(data.actions)
    varying, radius = bounds.high > bounds.low, (bounds.high - bounds.low) / 2
    now, before = (
        np.clip(data.actions[i], bounds.low, bounds.high)[:, varying] / radius[varying]
        for i in (rows, rows - 1)
    )
    known = np.hstack([data.vectors[rows], before], dtype=float)
    known = (known - known.mean(axis=0)) / (known.std(axis=0) + 1e-30)
    chosen = now - now.mean(axis=0)
    residuals = chosen - known @ np.linalg.lstsq(known, chosen, rcond=1e-6)[0]
    return max(3 * float(np.mean(residuals**2)), 1e-3) if varying.any() else 1e-3
