"""Estimates as text and as a plot."""

from collections.abc import Sequence

import numpy as np
import tabulate

from floq_tf._src.base.plotting import new_figure, to_png
from floq_tf._src.ope.estimate import Estimate, ranked


def text(estimates: Sequence[Estimate]) -> str:
    order = ranked(estimates)
    best, several = order[0], len(order) > 1
    reach = f"over {best.horizon:,} steps" if best.horizon else "until the task ends"
    rows = [
        {
            "step": one.step,
            "policy": f"{one.value:.4g}",
            "logged": f"{one.behavior_value:.4g}",
            "difference, 95% interval": f"{one.value - one.behavior_value:+.4g} "
            f"[{one.difference_low:+.3g}, {one.difference_high:+.3g}]",
            "actions outside": f"{one.actions_outside:.0%}",
            "states outside": f"{one.states_outside:.0%}",
            "verdict": one.verdict,
        }
        for one in order
    ]
    return (
        f"Estimated returns from the first states of {best.episodes:,} logged episodes, both "
        f"{reach} and discounted by {best.discount:g}\n"
        f"{tabulate.tabulate(rows, 'keys', 'github', disable_numparse=True)}\n"
        + f"Step {best.step} ranks first. " * several
        + best.reason
    )


def plot(estimates: Sequence[Estimate]) -> bytes:
    figure, ((axis,),) = new_figure(1, 1, size=(6, 4))
    axis.axhline(estimates[0].behavior_value, color="gray", linestyle=":", label="logged behaviour")
    for is_sound, style, label in (
        (True, "o", "policy"),
        (False, "x", "policy, not to be trusted"),
    ):
        if group := [one for one in estimates if one.is_sound == is_sound]:
            steps, values = np.transpose([(one.step, one.value) for one in group])
            bounds = np.transpose([(one.difference_low, one.difference_high) for one in group])
            radii = np.abs(bounds + group[0].behavior_value - values)
            axis.errorbar(steps, values, radii, fmt=style, capsize=3, label=label)
    axis.set(xlabel="training step", ylabel="estimated discounted return, with 95% interval")
    axis.legend()
    return to_png(figure)
