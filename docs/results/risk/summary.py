"""Prints the rows of this study's tables: python docs/results/risk/summary.py"""

from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
STEPS = 1, 2, 4, 8, 16, 32


def row(*cells):
    return f"| {' | '.join(map(str, cells))} |"


def cell(values, digits=2):
    return f"{values.mean():.{digits}f} ± {values.std():.{digits}f}"


def known_lines():
    for task, runs in pd.read_csv(HERE / "known.csv").groupby("task"):
        flow, quantile = (runs[runs.critic == name] for name in ("flow", "quantile"))
        for error, label in {"wasserstein": "Wasserstein", "worst_tenth": "worst tenth"}.items():
            by_steps = [cell(flow[flow.steps == count][error]) for count in STEPS]
            yield row(task, label, *by_steps, cell(quantile[error]))


def control_lines():
    best = pd.read_csv(HERE / "best.csv", index_col="task")
    for (task, critic), runs in pd.read_csv(HERE / "control.csv").groupby(["task", "critic"]):
        for risk in (1, 0.25, 0.1):
            own, share = runs[runs.risk == risk], ""
            if risk < 1:
                name = f"cvar_{risk}"
                neutral = runs[runs.risk == 1][name].mean()
                share = (
                    f"{round(100 * (own[name].mean() - neutral) / (best[name][task] - neutral))}%"
                )
            scores = [cell(own[name]) for name in best]
            yield row(task, critic, risk, *scores, share, f"{own.seconds.median():.0f}")
    for task, scores in best.iterrows():
        yield row(task, "best possible", "", *(f"{score:.2f}" for score in scores), "", "")


def lines():
    return [*known_lines(), *control_lines()]


if __name__ == "__main__":
    print(*lines(), sep="\n")
