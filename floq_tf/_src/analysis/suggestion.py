"""First settings for a log, from its scale and how freely its actions were chosen."""

import numpy as np

from floq_tf._src.tasks import outliers
from floq_tf._src.tasks.dataset import Dataset
from floq_tf._src.tasks.exploration import exploration

_SAMPLE = 50_000


def settings(data: Dataset, on_gpu: bool) -> tuple[str, dict[str, float | bool]]:
    """A preset, and bindings to add to it."""
    found = outliers.find(data.rewards[:, None])
    low, high = float(found.low[0]), float(found.high[0])
    bindings: dict[str, float | bool] = {}
    if data.masks.all():  # Where no task ends, a shift changes no decision.
        scale = _rounded(1 / (high - low or abs(high) or 1))
        bindings["Agent.reward_shift"] = round(-scale * high, 2)
    else:
        scale = _rounded(1 / (max(high, 0) - min(low, 0) or 1))
    bindings["Agent.reward_scale"] = scale
    bindings["FlowPolicy.alpha"] = _rounded(np.clip(0.05 / exploration(data) ** 2, 0.05, 300))
    if len(np.unique(data.rewards[:_SAMPLE])) > 10:  # Dense rewards do without overrating luck.
        bindings |= {"Agent.focus": 0, "Agent.return_floor": False}
    fewest, most = (50_000, 500_000) if on_gpu else (3_000, 15_000)
    steps = int(np.clip(round(len(data) / 16, -3), fewest, most))
    bindings |= {"Schedule.offline_steps": steps, "Agent.decay_steps": steps}
    return f"gin/presets/{'recipe' if on_gpu else 'sprint'}.gin", bindings


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
