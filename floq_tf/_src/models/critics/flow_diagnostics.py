"""How the flow critic's paths bend, and what more Euler steps change. In the agent's units."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from floq_tf._src.models import flows
from floq_tf._src.models.parts import Batch
from floq_tf._src.utils.plotting import new_figure, to_png
from floq_tf._src.utils.summaries import Report

ROWS = 64
STARTS = 8  # For a critic that has only one itself.
STEP_COUNTS = (1, 2, 4, 8, 16, 32)
MANY_STEPS = 64  # Stands in for the exact integral.


def report(integrate: Callable, distilled: Callable | None, batch: Batch, trained: int) -> Report:
    """`integrate` gives whole paths, [K + 1, E, B, m]. `trained` is the K of training."""
    pair = batch.observations[:ROWS], batch.actions[:ROWS]
    counts = sorted({*STEP_COUNTS, MANY_STEPS, trained})
    paths = {count: integrate(*pair, tf.fill([len(pair[0])], count)).numpy() for count in counts}
    q = {count: path[-1].mean(axis=(0, 2)) for count, path in paths.items()}
    errors = {count: float(np.abs(q[count] - q[MANY_STEPS]).mean()) for count in STEP_COUNTS}
    path = paths[max(trained, 2)]  # One step is straight by definition.
    deviation = path - np.linspace(path[0], path[-1], len(path))
    scalars = {
        "flow/curvature": float(flows.curvature(path)),
        "flow/deviation": np.abs(deviation).max(axis=0).mean(),
        "flow/contraction": paths[trained][-1].std(-1).mean() / max(path[0].std(-1).mean(), 1e-12),
        **{f"flow_q/steps_{count:02}": q[count].mean() for count in (*STEP_COUNTS, MANY_STEPS)},
        **{f"flow_error/steps_{count:02}": error for count, error in errors.items()},
    }
    histograms = {"flow/q": q[trained]}
    if distilled:
        gap = distilled(*pair).numpy().mean(axis=0) - q[trained]
        scalars["flow/distilled_gap"] = np.abs(gap).mean()
        histograms["flow/distilled_minus_flow"] = gap
    return Report(
        scalars,
        histograms=histograms,
        images={
            "flow/paths": _plot_paths(path[:, 0], deviation[:, 0], np.argsort(q[trained])),
            "flow/steps": _plot_steps({k: float(v.mean()) for k, v in q.items()}, errors, trained),
        },
    )


def _plot_paths(path: np.ndarray, deviation: np.ndarray, order: np.ndarray) -> bytes:
    """path, deviation: [K + 1, B, m]. Shows three pairs (s, a), picked along `order`."""
    figure, ((left, middle, right),) = new_figure(1, 3)
    t = np.linspace(0, 1, len(path))
    for i, (label, rank) in enumerate({"low Q": 0.1, "median Q": 0.5, "high Q": 0.9}.items()):
        row = order[int(rank * len(order))]
        left.plot(t, path[:, row], color=f"C{i}", linewidth=0.8)
        middle.plot(t, deviation[:, row], color=f"C{i}", linewidth=0.8)
        right.plot(path[0, row], path[-1, row], "o-", color=f"C{i}", markersize=3, label=label)
    left.set(title="Paths from several starts", xlabel="t", ylabel="z(t)")
    middle.set(title="Deviation from the straight line", xlabel="t", ylabel="z(t) - line")
    right.set(title="End against start", xlabel="z(0)", ylabel="z(1)")
    right.legend(fontsize="small")
    return to_png(figure)


def _plot_steps(q: dict[int, float], errors: dict[int, float], trained: int) -> bytes:
    figure, ((left, right),) = new_figure(1, 2)
    for axis, values, title in (
        (left, q, "Mean Q"),
        (right, errors, "Distance from Q at 64 steps"),
    ):
        axis.plot(list(values), list(values.values()), "o-")
        axis.axvline(trained, color="gray", linestyle=":", label="as trained")
        axis.set(title=title, xlabel="Euler steps K", xscale="log")
        axis.set_xticks(list(values), [str(count) for count in values])
        axis.minorticks_off()
    right.legend(fontsize="small")
    return to_png(figure)
