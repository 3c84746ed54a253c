"""A log at a glance: its episodes, ranges and returns, as text and as a picture."""

import numpy as np
import tabulate

from floq_tf._src.control import responses
from floq_tf._src.control.columns import Columns
from floq_tf._src.control.evidence import Evidence
from floq_tf._src.data.tables.load_report import counted, listed
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.data.tasks.plant import Plant
from floq_tf._src.utils import images, layouts, plotting
from floq_tf._src.utils.spec import Spec

_MOST_COLUMNS = 6  # Of each role.


def text(data: Dataset, spec: Spec, has_rewards: bool = True) -> str:
    lengths, returns = _episodes(data)
    task_ends = int(np.count_nonzero(data.masks[data.ends == 1] == 0))
    series = {"episode length": lengths}
    if has_rewards:
        series |= {"return": returns, "reward": data.rewards}
    if reference := data.reference_returns:
        series["normalised score"] = 100 * (returns - reference[0]) / np.ptp(reference)
    hidden = 0
    for role, layout in ("observations", data.layout), ("actions", data.action_layout):
        values = data.actions if role == "actions" else data.vectors
        names = layouts.column_names(role, layout, values.shape[1])
        series |= dict(zip(names[:_MOST_COLUMNS], values.T, strict=False))
        hidden += max(len(names) - _MOST_COLUMNS, 0)
    rows = [[name, x.min(), x.mean(dtype=float), x.max()] for name, x in series.items()]
    lines = [
        f"{data.name}: {len(data):,} transitions in {counted(len(lengths), 'episode')}, with "
        f"{counted(spec.observation_size, 'observation')} and {counted(spec.action_size, 'action')}"
        + (f", and {images.described(data.cameras)}." if data.cameras else "."),
        *(f"  {line}" for line in data.report.lines()),
        f"Episodes that end the task: {task_ends:,}. At a time limit or a gap: "
        f"{len(lengths) - task_ends:,}.",
        "",
        tabulate.tabulate(rows, ["", "least", "mean", "most"], floatfmt=".5g"),
    ]
    lines += [f"... and {hidden:,} more columns."] * bool(hidden)
    names = layouts.column_names("actions", data.action_layout, spec.action_size)
    for name, levels in list(zip(names, spec.action_levels or (), strict=False))[:_MOST_COLUMNS]:
        if levels:
            shown = listed(f"{level:g}" for level in levels)
            lines.append(
                f"{name} takes only {len(levels)} values, and is served at those: {shown}."
            )
    if data.incumbent:
        lines.append(
            f"The incumbent, {data.incumbent}, has {data.incumbent_rows().mean():.0%} of the rows."
        )
    elif modes := [key for key in data.report.unused if "mode" in key.lower().replace("model", "")]:
        lines.append(
            f"If {modes[0]!r} says who was in control, name today's controller, so that policies "
            f"are compared with it alone: Task.incumbent = \"{modes[0]} == 'AUTO'\"."
        )
    return "\n".join(lines)


def plant(data: Dataset, spec: Spec, known: Plant) -> str:
    """What the log shows of the actions' effects, or the test that it lacks."""
    columns = Columns(spec, known, transitions := data.transitions())
    evidence = Evidence([data], transitions, columns)
    lines = [f"\nSet points: {listed(columns.set_points)}. To name others, set Plant.set_points."]
    if evidence.doubt:
        return "\n".join([*lines, f"No policy can be shown to be better: {evidence.doubt}.\n"])
    lines.append(f"The plant, as estimated from {listed(evidence.sources)}. Times are in steps.")
    return "\n".join([*lines, responses.table(evidence.responses, columns), ""])


def plot(data: Dataset, spec: Spec, has_rewards: bool = True) -> bytes:
    lengths, returns = _episodes(data)
    names = layouts.column_names("actions", data.action_layout, spec.action_size)[:10]
    panels = [("return", "episodes", returns)] * has_rewards + [("length", "episodes", lengths)]
    if len(lengths) == 1:  # A log that never stops.
        panels = [("reward", "steps", data.rewards)] * has_rewards
    for i, name in enumerate(names):  # Within the bounds, or one outlier would hide the rest.
        values = np.clip(data.actions[:, i], spec.action_low[i], spec.action_high[i])
        panels.append((name, "steps", values))
    columns = min(len(panels), 4)
    figure, axes = plotting.new_figure(-(-len(panels) // columns), columns, (3.0, 2.4))
    for axis, (name, unit, values) in zip(axes.flat, panels, strict=False):
        axis.hist(values.astype(float), bins=30, color="C0" if unit == "episodes" else "C1")
        axis.set(xlabel=plotting.plain(name), ylabel=unit)
        axis.locator_params(axis="x", nbins=4)
    for axis in axes.flat[len(panels) :]:
        axis.remove()
    return plotting.to_png(figure)


def _episodes(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Their lengths and returns."""
    last = np.flatnonzero(data.ends)
    totals = np.cumsum(data.rewards, dtype=float)[last]
    return np.diff(last, prepend=-1), np.diff(totals, prepend=0)
