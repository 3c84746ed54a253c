"""The status table."""

import collections
from collections.abc import Sequence

import tabulate

from floq_tf._src.experiments.sweeps.run import LOG, Run
from floq_tf._src.training import bindings
from floq_tf._src.utils.errors import one_line

STATES = ("done", "running", "waiting", "failed")


def table(runs: Sequence[Run], show: Sequence[str] = STATES) -> str:
    """A row for each run in one of the states to `show`, then the totals and any errors."""
    statuses = {run: run.status() for run in runs}
    rows = [_row(run, state) for run, (state, _) in statuses.items() if state in show]
    counts = collections.Counter(state for state, _ in statuses.values())
    totals = ", ".join(f"{counts[state]} {state}" for state in STATES if counts[state])
    errors = [
        f"{run.name}: {one_line(error)}"
        + (f" (see {run.folder / LOG})" if (run.folder / LOG).exists() else "")
        for run, (state, error) in statuses.items()
        if error and state in show
    ]
    body = [tabulate.tabulate(rows, "keys", disable_numparse=True)] if rows else []
    return "\n".join([*body, f"{len(runs)} run{'s' * (len(runs) != 1)}: {totals}", *errors])


def _row(run: Run, state: str) -> dict[str, str]:
    (done, row), score = run.progress(), ""
    if row.get("evaluation/success") is not None:
        score = f"{row['evaluation/success']:.0%}"
    elif row.get("evaluation/return") is not None:
        score = f"{row['evaluation/return']:.4g}"
    step = f"{done:,} of {bindings.total_steps(run.bindings):,}"
    return {"run": run.name, "status": state, "step": step, "last score": score}
