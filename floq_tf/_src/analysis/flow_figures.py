"""The pictures of the diagnostics, as PNG."""

import numpy as np

from floq_tf._src.analysis.plotting import new_figure, to_png


def paths(path: np.ndarray, deviation: np.ndarray, order: np.ndarray) -> bytes:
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


def steps(q: dict[int, float], errors: dict[int, float], trained: int) -> bytes:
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


def calibration(predicted: np.ndarray, observed: np.ndarray) -> bytes:
    figure, ((axis,),) = new_figure(1, 1, size=(4.2, 3.6))
    axis.scatter(observed, predicted, s=8, alpha=0.6)
    axis.axline((observed.mean(), observed.mean()), slope=1, color="gray", linestyle=":")
    axis.set(title="Evaluation episodes", xlabel="discounted return", ylabel="predicted Q")
    return to_png(figure)
