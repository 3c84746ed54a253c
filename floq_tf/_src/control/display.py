"""Estimates as text and as pictures."""

from collections.abc import Sequence

import numpy as np
import tabulate

from floq_tf._src.control import responses
from floq_tf._src.control.dynamics import TEST_STEPS
from floq_tf._src.control.estimate import Estimator
from floq_tf._src.control.model_estimator import ModelEstimator
from floq_tf._src.models.model import Model
from floq_tf._src.training.estimates import Estimate, ranked
from floq_tf._src.utils import layouts
from floq_tf._src.utils.plotting import new_figure, plain, to_png
from floq_tf._src.utils.spec import Spec

_MOST_PANELS = 4  # Of observations, and of actions.


def text(estimates: Sequence[Estimate], spec: Spec) -> str:
    """Of a run's checkpoints."""
    order = ranked(estimates)
    verdict = f"Step {order[0].step} ranks first. " * (len(order) > 1) + order[0].reason
    return table("step", [(str(one.step), one) for one in order], spec) + f"\n{verdict}"


def table(heading: str, named: Sequence[tuple[str, Estimate]], spec: Spec) -> str:
    """With what the estimates have in common above it."""
    first = named[0][1]
    rows = [
        {
            heading: name,
            "policy": f"{one.value:.4g}",
            "incumbent" if one.incumbent else "logged": f"{one.behavior_value:.4g}",
            "difference, 95% interval": f"{one.value - one.behavior_value:+.4g} "
            f"[{one.difference_low:+.3g}, {one.difference_high:+.3g}]",
            "actions outside": f"{one.actions_outside:.0%}",
            "states outside": f"{one.states_outside:.0%}",
            **({"action travel": _numbers(one.action_travel)} if one.action_travel else {}),
            **({"beyond limits": _shares(one.breaches)} if one.breaches else {}),
            "verdict": one.verdict + ", but over a limit" * (not one.within_limits),
        }
        for name, one in named
    ]
    reach = f"over {first.horizon:,} steps" if first.horizon else "until the task ends"
    method = "rollouts in a learned model" if first.estimator == "model" else "fitted Q evaluation"
    lines = [
        f"Returns from the first states of {first.episodes:,} logged episodes or segments"
        + f" with {first.incumbent}" * bool(first.incumbent)
        + f", {reach} and discounted by {first.discount:g}.",
        f"The policy acts {'deterministically' if first.deterministic else 'with drawn noise'}, "
        f"and is judged by {method}.",
    ]
    if first.evidence:
        lines.append(f"What the actions do is learned from {', '.join(first.evidence)}.")
    if first.linear:
        lines.append(f"The model is linear, with responses known to {first.model_error:.0%}.")
    elif first.model_error is not None:
        lines.append(
            f"Over {TEST_STEPS} held-out steps, the learned model's error is "
            f"{first.model_error:.1%} of how far the observations move."
        )
    if travel := first.logged_action_travel:
        names = layouts.column_names("actions", spec.action_layout, spec.action_size)
        lines.append(
            "Action travel is the mean change in one step. In the log it is "
            f"{_numbers(travel)}, for {', '.join(names[:_MOST_PANELS])}."
        )
    if first.logged_breaches:
        lines.append(
            "In the log, the share of steps beyond the limits is "
            f"{_shares(first.logged_breaches)}, "
            f"for {', '.join(first.logged_breaches)}."
        )
    return "\n".join([*lines, tabulate.tabulate(rows, "keys", "github", disable_numparse=True)])


def pictures(estimator: Estimator, model: Model, deterministic: bool) -> dict[str, bytes]:
    """What a learned model can show of the policy and of the plant, by the name of its file."""
    if not isinstance(estimator, ModelEstimator):
        return {}
    found = {"rollouts.png": _rollouts(estimator, model, deterministic)}
    if not estimator.doubt:
        found["responses.png"] = responses.plot(estimator.responses, estimator.logs.columns)
    return found


def _rollouts(estimator: ModelEstimator, model: Model, deterministic: bool) -> bytes:
    """The policy in the model beside the log, in a poor, a middling and a good logged segment."""
    logs, spec = estimator.logs, model.spec
    lengths = logs.behavior.lengths
    long = np.flatnonzero(lengths >= np.median(lengths))
    order = long[np.argsort(logs.behavior.values[long])]
    segments = order[np.multiply([0.1, 0.5, 0.9], len(order)).astype(int)]
    played = estimator.play(model, deterministic, segments)
    # Columns that the actions move come first, and those that never change are left out.
    columns = np.argsort(estimator.dynamics.replayed, kind="stable")
    columns = columns[estimator.dynamics.low[columns] < estimator.dynamics.high[columns]]
    panels = [
        (names[i], logged[:, i], ours[..., i])
        for role, layout, shown, logged, ours in (
            ("observations", spec.observation_layout, columns, logs.data.observations, played[0]),
            ("actions", spec.action_layout, range(spec.action_size), logs.data.actions, played[1]),
        )
        for names in [layouts.column_names(role, layout, logged.shape[1])]
        for i in shown[:_MOST_PANELS]
    ]
    figure, axes = new_figure(len(panels), len(segments), (4.0, 1.6))
    for row, (name, logged, ours) in zip(axes, panels, strict=True):
        for i, (axis, segment) in enumerate(zip(row, segments, strict=True)):
            steps, first = min(lengths[segment], len(ours)), logs.behavior.first_rows[segment]
            axis.plot(logged[first : first + steps], color="gray", label="log")
            lines = axis.plot(ours[:steps, :, i], color="C0", linewidth=0.8, alpha=0.7)
            lines[0].set_label("policy, in the learned model")
        row[0].set_ylabel(plain(name))
    for top, bottom, segment in zip(axes[0], axes[-1], segments, strict=True):
        top.set_title(f"logged return {logs.behavior.values[segment]:.4g}", fontsize="medium")
        bottom.set_xlabel("step")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return to_png(figure)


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


def _numbers(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.2g}" for value in values[:_MOST_PANELS])


def _shares(values: dict[str, float]) -> str:
    return ", ".join(f"{value:.2%}" for value in values.values())
