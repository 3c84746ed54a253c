"""The scores of the floq paper (arXiv 2509.06863).

paper_scores.csv holds its offline tables: percent success, by environment and by task. DSRL and
IQN have only the default tasks.
"""

import csv
import functools
from pathlib import Path

SEEDS = 3
COLUMNS = {
    "floq": ("floq (Def.)", "floq (Best)"),
    "fql": ("FQL (1M)", "FQL (2M)"),
    "rebrac": ("ReBRAC",),
    "sorl": ("SORL",),
    "dsrl": ("DSRL",),
    "fql-iqn": ("IQN",),
    "bc": ("BC",),
}


@functools.cache
def scores() -> dict[str, dict[str, str]]:
    """'mean ± deviation' by task or environment, then by column. Empty where there is none."""
    with Path(__file__).with_name("paper_scores.csv").open(encoding="utf-8") as file:
        return {row.pop("name"): row for row in csv.DictReader(file)}


def mean(name: str, column: str) -> float:
    return float(scores()[name][column].split()[0])
