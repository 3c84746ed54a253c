"""First settings for a log, from its scale, its dynamics and how its actuators moved."""

import numpy as np

from floq_tf._src.data.tasks import actuators, histories, outliers
from floq_tf._src.data.tasks.dataset import Dataset

_WIDEST = 10  # With their outliers, scaled rewards span no more.

Bindings = dict[str, object]


def shared(data: Dataset, is_plant: bool = True) -> Bindings:
    """What either command needs: the rewards' scale, and for a plant a history and rate limits."""
    found = outliers.find(data.rewards[:, None])
    low, high = float(found.low[0]), float(found.high[0])
    bindings: Bindings = {}
    has_ends = not data.masks.all()
    span = max(high, 0) - min(low, 0) if has_ends else high - low or abs(high)
    scale = _rounded(1 / (max(span, float(np.ptp(data.rewards)) / _WIDEST) or 1))
    if not has_ends:  # Where no task ends, a shift changes no decision.
        bindings["Agent.reward_shift"] = round(-scale * high, 2)
    bindings["Agent.reward_scale"] = scale
    if is_plant and not data.cameras:
        if (length := histories.useful_length(data.transitions())) > 1:
            bindings["Agent.history"] = length
        if any(limits := actuators.rate_limits(data)):
            bindings["Agent.max_action_change"] = tuple(limits)
    return bindings


def for_training(data: Dataset, on_gpu: bool) -> tuple[str, Bindings]:
    """A preset for one run, and bindings to add to it."""
    narrowest = actuators.exploration(data).min()
    bindings: Bindings = {"FlowPolicy.alpha": _rounded(np.clip(0.05 / narrowest**2, 0.05, 300))}
    fewest, most = (50_000, 500_000) if on_gpu else (3_000, 15_000)
    steps = int(np.clip(round(len(data) / 16, -3), fewest, most))
    bindings |= {"Schedule.offline_steps": steps, "Agent.decay_steps": steps}
    return f"gin/presets/{'recipe' if on_gpu else 'sprint'}.gin", bindings


def for_tuning(data: Dataset) -> tuple[str, Bindings]:
    """The same for each candidate of a search."""
    steps = int(np.clip(round(len(data) / 5, -3), 4_000, 10_000))
    return "gin/presets/control.gin", {"Schedule.offline_steps": steps, "Agent.decay_steps": steps}


def for_simulator(data: Dataset, on_gpu: bool) -> tuple[str, Bindings]:
    """For data such as Minari's, whose episodes are long and whose observation is the state."""
    preset, bindings = for_training(data, on_gpu)
    steps = int(np.clip(round(len(data) / 16, -3), 3_000, 500_000 if on_gpu else 60_000))
    bindings |= {"Schedule.offline_steps": steps, "Agent.decay_steps": steps}
    return preset, bindings | {"Agent.discount": 0.99, "Schedule.eval_episodes": 10}


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
