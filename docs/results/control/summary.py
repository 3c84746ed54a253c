"""Prints the tables of the random plants and of the named ones, from the scores in this folder."""

import csv
import statistics
from pathlib import Path

HERE = Path(__file__).parent
Rows = list[dict[str, str]]


def read(name: str) -> Rows:
    return list(csv.DictReader((HERE / f"{name}.csv").read_text().splitlines()))


def line(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def against_incumbent(rows: Rows, owner: str, measure: str) -> list[float]:
    return [float(row[f"{owner}_{measure}"]) / float(row[f"incumbent_{measure}"]) for row in rows]


def verdicts(name: str, rows: Rows) -> str:
    better = [row for row in rows if row["verdict"] == "better"]
    losses = [against_incumbent(better, owner, "loss") for owner in ("policy", "pi")]
    ranges = [
        f"{statistics.median(x):.2f} ({min(x):.2f} to {max(x):.2f})" if x else "" for x in losses
    ]
    return line(name, len(rows), len(better), sum(x >= 1 for x in losses[0]), *ranges)


def lines() -> list[str]:
    logs = read("random_plants")
    everyday = [row for row in logs if row["log"] == "everyday"]
    changing = [row for row in everyday if ", " in row["set_points"]]
    groups = {
        "with changes of set point": changing,
        "with one set point": [row for row in everyday if row not in changing],
        "some of those again, with the proposed step test": [x for x in logs if x not in everyday],
    }
    scores = "incumbent_reward", "policy_reward", "incumbent_travel", "policy_travel", "verdict"
    named = [line(row["plant"], *(row[name] for name in scores)) for row in read("plants")]
    return [verdicts(*group) for group in groups.items()] + named


if __name__ == "__main__":
    print(*lines(), sep="\n")
