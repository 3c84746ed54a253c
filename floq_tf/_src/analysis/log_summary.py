"""A log at a glance: its episodes, ranges and returns, as text and as a picture."""

import numpy as np
import tabulate

from floq_tf._src.base import images, plotting
from floq_tf._src.base.errors import one_line
from floq_tf._src.base.spec import Layout, Spec
from floq_tf._src.tasks.dataset import Dataset

_MOST_COLUMNS = 6  # Of each role.


def text(data: Dataset, spec: Spec) -> str:
    lengths, returns = _episodes(data)
    task_ends = int(np.count_nonzero(data.masks[data.ends == 1] == 0))
    series = {"episode length": lengths, "return": returns, "reward": data.rewards}
    hidden = 0
    for role, layout in ("observations", data.layout), ("actions", data.action_layout):
        values = data.actions if role == "actions" else data.vectors
        names = _names(role, layout, values.shape[1])
        series |= dict(zip(names[:_MOST_COLUMNS], values.T, strict=False))
        hidden += max(len(names) - _MOST_COLUMNS, 0)
    rows = [[name, x.min(), x.mean(dtype=float), x.max()] for name, x in series.items()]
    lines = [
        f"{data.name}: {len(data):,} transitions in {len(lengths):,} episodes, with "
        f"{spec.observation_size} observed and {spec.action_size} chosen values"
        + (f", and {images.described(data.cameras)}." if data.cameras else "."),
        *(f"  {line}" for line in data.report.lines()),
        f"Episodes that end the task: {task_ends:,}. At a time limit or a gap: "
        f"{len(lengths) - task_ends:,}.",
        "",
        tabulate.tabulate(rows, ["", "least", "mean", "most"], floatfmt=".5g"),
    ]
    return "\n".join(lines + [f"... and {hidden:,} more columns."] * bool(hidden))


def plot(data: Dataset, spec: Spec) -> bytes:
    lengths, returns = _episodes(data)
    names = _names("actions", data.action_layout, spec.action_size)[:10]
    panels = [("return", "episodes", returns), ("length", "episodes", lengths)]
    for i, name in enumerate(names):  # Within the bounds, or one outlier would hide the rest.
        values = np.clip(data.actions[:, i], spec.action_low[i], spec.action_high[i])
        panels.append((name, "steps", values))
    columns = min(len(panels), 4)
    figure, axes = plotting.new_figure(-(-len(panels) // columns), columns, (3.0, 2.4))
    for axis, (name, counted, values) in zip(axes.flat, panels, strict=False):
        axis.hist(values.astype(float), bins=30, color="C0" if counted == "episodes" else "C1")
        axis.set(xlabel=plotting.plain(name), ylabel=counted)
        axis.locator_params(axis="x", nbins=4)
    for axis in axes.flat[len(panels) :]:
        axis.remove()
    return plotting.to_png(figure)


def _episodes(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Their lengths and returns."""
    last = np.flatnonzero(data.ends)
    totals = np.cumsum(data.rewards, dtype=float)[last]
    return np.diff(last, prepend=-1), np.diff(totals, prepend=0)


def _names(role: str, layout: Layout | None, size: int) -> list[str]:
    return [
        one_line(key)[:40] + f"[{i}]" * (width > 1)
        for key, width in layout or [(role, size)]
        for i in range(width)
    ]
