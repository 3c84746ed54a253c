"""Learning curves, interval estimates and performance profiles, as PNG."""

import collections
import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from floq_tf._src.experiments.reports.results import Result
from floq_tf._src.experiments.reports.scores import Scores
from floq_tf._src.experiments.reports.statistics import AGGREGATES, THRESHOLDS, Comparison, Estimate
from floq_tf._src.training import bindings
from floq_tf._src.utils import plotting
from floq_tf._src.utils.errors import one_line


class Figures:
    """An agent has the same colour in each, and each carries `footnote` wherever it is copied."""

    def __init__(self, scores: Scores, footnote: str):
        self._scores, self._footnote = scores, footnote

    def curves(self, by_time: bool = False) -> Figure:
        """The mean over seeds, in a band from the worst to the best: by step, or by core time."""
        tasks = [task for task in self._scores.tasks if task in self._scores.metrics]
        columns = min(5, len(tasks))
        size = (3.6, 2.7) if columns > 2 else (8.4 / columns, 3.4)
        figure, axes = plotting.new_figure(math.ceil(len(tasks) / columns), columns, size)
        for axis in axes.flat[len(tasks) :]:
            axis.remove()
        for task, axis in zip(tasks, axes.flat, strict=False):
            runs = {
                agent: self._scores.runs.get((agent, task), []) for agent in self._scores.agents
            }
            for agent, own in runs.items():
                x, estimate = _over_seeds(own, by_time)
                self._draw_band(axis, x, estimate, agent, marker="." if len(x) < 12 else "")
            if not by_time:
                _shade_offline(axis, [run for own in runs.values() for run in own])
            is_success = self._scores.metrics[task] == "success"
            axis.set(
                title=_label(task),
                xlabel="core-seconds of training" if by_time else "step",
                ylabel="success (%)" if is_success else "return",
            )
            axis.set_xlim(left=0)
            axis.xaxis.set_major_formatter(EngFormatter(sep=""))
            if is_success:
                axis.set_ylim(-3, 103)
        return _with_legend(figure)

    def intervals(self, comparison: Comparison) -> Figure:
        agents = list(comparison.aggregates)
        panels = [(name, comparison.aggregates, i) for i, name in enumerate(AGGREGATES)]
        if comparison.improvements:
            panels.append((f"P(better than {comparison.baseline})", comparison.improvements, 0))
        lines = max(_label(agent).count("\n") + 1 for agent in agents)
        height = 1.1 + (0.12 + 0.18 * lines) * len(agents)
        figure, axes = plotting.new_figure(1, len(panels), (2.4, height))
        for axis, (title, estimates, i) in zip(axes.flat, panels, strict=True):
            for agent, (value, low, high) in estimates.items():
                row, colour = agents.index(agent), self._style(agent)["color"]
                axis.plot([low[i], high[i]], [row] * 2, color=colour, lw=9, solid_capstyle="butt")
                axis.plot(value[i], row, "k|", markersize=12)
            axis.set(title=_label(title), ylim=(len(agents) - 0.5, -0.5), yticks=[])
        axes[0, 0].set_yticks(range(len(agents)), list(map(_label, agents)))
        return figure

    def profiles(self, comparison: Comparison) -> Figure:
        figure, axes = plotting.new_figure(1, 1, (8.4, 3.4))
        for agent, estimate in comparison.profiles.items():
            self._draw_band(axes[0, 0], THRESHOLDS, estimate, agent)
        axes[0, 0].set(xlabel="normalised score", ylabel="share of runs above it")
        return _with_legend(figure)

    def png(self, figure: Figure) -> bytes:
        figure.supxlabel(self._footnote, fontsize="small", color="0.35", wrap=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A name that the font cannot write.
            return plotting.to_png(figure)

    def _draw_band(self, axis: Any, x: Any, estimate: Estimate, agent: str, **line: Any) -> None:
        if len(x):
            style = self._style(agent)
            axis.plot(x, estimate.value, label=_label(agent), **style, **line)
            axis.fill_between(
                x, estimate.low, estimate.high, color=style["color"], alpha=0.15, lw=0
            )

    def _style(self, agent: str) -> Mapping[str, Any]:
        dashes, colour = divmod(self._scores.agents.index(agent), 10)
        linestyle = ("-", "--", ":", "-.")[dashes % 4]
        return {"color": matplotlib.colormaps["tab10"](colour), "linestyle": linestyle}


def _over_seeds(runs: Sequence[Result], by_time: bool) -> tuple[list[float], Estimate]:
    """Unfinished runs count as far as they got. A step's time is the mean of its runs'."""
    points = collections.defaultdict(list)
    for run in runs:
        for step, score in run.curve.items():
            if (x := run.core_seconds.get(step) if by_time else step) is not None:
                points[step].append((x, score))
    places = [float(np.mean([x for x, _ in points[step]])) for step in sorted(points)]
    seen = [[score for _, score in points[step]] for step in sorted(points)]
    return places, Estimate(*(np.array([f(x) for x in seen]) for f in (np.mean, np.min, np.max)))


def _shade_offline(axis: Any, runs: Sequence[Result]) -> None:
    """Up to where the first of the runs goes online, or to the end if none does."""
    ends = [bindings.value(run.settings, "Schedule.offline_steps") for run in runs]
    online = [
        e for e, run in zip(ends, runs, strict=True) if e < bindings.total_steps(run.settings)
    ]
    axis.axvspan(0, min(online, default=max(ends)), color="0.93", zorder=0, label="offline phase")


def _with_legend(figure: Figure) -> Figure:
    entries: dict[str, Any] = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    height = sum(0.07 + 0.17 * len(label.splitlines()) for label in entries) + 0.4  # Inches.
    figure.set_figheight(max(figure.get_figheight(), height))
    figure.legend(list(entries.values()), list(entries), loc="outside right upper", frameon=False)
    return figure


def _label(name: str) -> str:
    return plotting.plain(textwrap.fill(one_line(name), 36, break_on_hyphens=False))
