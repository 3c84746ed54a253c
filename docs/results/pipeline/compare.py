"""Applies the rule of gin/sweeps/pipeline.toml to metrics.csv. Prints a table and draws curves.png.

python docs/results/pipeline/compare.py

metrics.csv has the columns code ("authors" or "ours"), seed and step, and then one for each of nine
metrics, under our names. A cell holds the mean over the five batches logged since the row before,
or nothing if the metric was not measured.
"""

import csv
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import scipy.stats
from matplotlib.figure import Figure

HERE = Path(__file__).parent
CODES = "authors", "ours"
UPDATES, QUARTERS = 20_000, 4

Curves = Mapping[str, np.ndarray]
"""By metric: [codes, seeds, points], with the points evenly spaced over a run."""


def read_curves() -> Curves:
    points: dict = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    with (HERE / "metrics.csv").open() as file:
        for row in csv.DictReader(file):
            code, seed, _ = row.pop("code"), row.pop("seed"), row.pop("step")
            for metric, value in row.items():
                if value:
                    points[metric][code][seed].append(float(value))
    return {
        metric: np.asarray_chkfinite([list(by_code[code].values()) for code in CODES])
        for metric, by_code in points.items()
    }


def corrected_p_values(curves: Curves) -> np.ndarray:
    """Welch's test of each metric's mean in each quarter, by Holm's method: [metrics, quarters]."""
    means = [x.reshape(*x.shape[:2], QUARTERS, -1).mean(-1) for x in curves.values()]
    p = np.array([scipy.stats.ttest_ind(*pair, equal_var=False).pvalue for pair in means])
    p = np.nan_to_num(p, nan=1.0)  # All six runs have the same value.
    order = np.argsort(p, axis=None)
    p.flat[order] = np.maximum.accumulate(p.flat[order] * np.arange(p.size, 0, -1))
    return np.minimum(p, 1.0)


def lines(curves: Curves) -> Iterator[str]:
    """The means over whole runs, Welch's 95% interval of their difference, and the least p."""
    for (metric, values), p in zip(curves.items(), corrected_p_values(curves), strict=True):
        theirs, ours = values.mean(-1)
        interval = scipy.stats.ttest_ind(ours, theirs, equal_var=False).confidence_interval()
        low, high = np.divide(interval, abs(theirs.mean()))
        means = f"{theirs.mean():.3g} | {ours.mean():.3g}"
        yield f"| `{metric}` | {means} | {low:+.1%} to {high:+.1%} | {p.min():.2f} |"


def draw(curves: Curves) -> None:
    figure = Figure(figsize=(10, 7), layout="constrained")
    for axis, (metric, values) in zip(figure.subplots(3, 3).flat, curves.items(), strict=True):
        steps = np.linspace(0, UPDATES, values.shape[-1] + 1)[1:]
        for code, colour, seeds in zip(CODES, ("C1", "C0"), values, strict=True):
            axis.plot(steps, seeds.T, color=colour, alpha=0.7, lw=1)[0].set_label(code)
        axis.set(title=metric, xlim=(0, UPDATES), xticks=range(0, UPDATES + 1, 10_000))
        axis.spines[["top", "right"]].set_visible(False)
    axis.legend(frameon=False)
    figure.supxlabel("updates")
    figure.savefig(HERE / "curves.png", dpi=90)


if __name__ == "__main__":
    curves = read_curves()
    print("\n".join(lines(curves)))
    draw(curves)
