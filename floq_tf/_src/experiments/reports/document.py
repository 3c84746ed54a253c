"""Puts a report together: Markdown for reading, and the same numbers as CSV."""

from collections.abc import Sequence

import numpy as np

from floq_tf._src.experiments.reports import caveats, formats, statistics, tables, times
from floq_tf._src.experiments.reports.figures import Figures
from floq_tf._src.experiments.reports.formats import escape
from floq_tf._src.experiments.reports.results import Result, Scoring
from floq_tf._src.experiments.reports.scores import Scores
from floq_tf._src.experiments.reports.statistics import Comparison, Estimate

MARK = "<!-- Written by floq_tf.report. -->"


class Document:
    def __init__(self, results: Sequence[Result], unreadable: Sequence[str], scoring: Scoring):
        self._results, self._unreadable, self._scoring = results, unreadable, scoring
        self._scores = Scores(results)
        self._flags = caveats.of_runs(self._scores)
        self._files: dict[str, str | bytes] = {}
        kinds = [kind for kind, _ in caveats.grouped(self._flags)]
        kinds += ["unreadable runs"] * bool(unreadable)
        self.warning = f"Not the paper's protocol: {', '.join(dict.fromkeys(kinds))}." * bool(kinds)
        self._figures = Figures(self._scores, self.warning)

    def build(
        self, baseline: str | None, resamples: int, goal: float | None
    ) -> dict[str, str | bytes]:
        """The contents of each file, by name."""
        comparisons = statistics.compare(self._scores, baseline, resamples)
        sections = [MARK, "# Report", *self._summary(), *self._tables()]
        sections += [*self._times(goal), *self._curves()]
        for number, comparison in enumerate(comparisons, start=1):
            sections += self._statistics(comparison, f"-{number}" * (number > 1), resamples)
        self._write_runs()
        self._write_statistics(comparisons)
        return self._files | {"report.md": "\n\n".join([*sections, *self._caveats()]) + "\n"}

    def _summary(self) -> list[str]:
        finished = sum(result.score is not None for result in self._results)
        step, last, seconds = self._scoring.step, self._scoring.last, self._scoring.core_seconds
        score = "last evaluation" if last == 1 else f"mean over its last {last} evaluations"
        return [
            f"**{self.warning}** See [the caveats](#caveats)."
            if self.warning
            else "No run departs from the paper's settings, seed count or size of data.",
            f"{finished} of {len(self._results)} runs have a score: the run's {score}"
            + (f", up to step {step:,}" if step else "")
            + (f", within {seconds:,} core-seconds of training." if seconds else "."),
        ]

    def _tables(self) -> list[str]:
        columns = tables.paper_columns(self._scores)
        legend = "Percent success, or return: mean ± standard deviation (number of seeds)."
        if columns:
            legend += " The paper's columns are its offline results (arXiv 2509.06863)."
        sections = []
        for heading, lines in (
            ("task", tables.by_task(self._scores)),
            ("environment", tables.by_environment(self._scores)),
        ):
            self._files[f"{heading}s.csv"] = tables.csv(heading, lines, columns)
            if lines:
                sections += [f"## By {heading}", tables.markdown(heading, lines, columns)]
        return [legend, *sections]

    def _times(self, goal: float | None) -> list[str]:
        lines = times.lines(self._scores, goal)
        self._files["times.csv"] = times.csv(lines)
        legend = "Medians of the training time: in all, and until the seeds' mean reaches a score."
        sections = ["## Time", legend, times.markdown(lines)] * bool(lines)
        if totals := times.totals(self._scores):
            sections += [
                "Those times include the whole cost of a policy that was cloned beforehand. Tasks "
                "that share one cost this much together, in core-seconds:",
                formats.markdown_table(["tasks", "agent", "policy", "critics", "in all"], totals),
            ]
        return sections

    def _curves(self) -> list[str]:
        if not self._scores.metrics:
            return []
        self._files["curves.png"] = self._figures.png(self._figures.curves())
        sections = [
            "## Learning curves",
            "The mean over seeds, in a band from the worst to the best. Grey is the offline phase.",
            "![Learning curves](curves.png)",
        ]
        if any(step in run.core_seconds for run in self._results for step in run.curve):
            self._files["time.png"] = self._figures.png(self._figures.curves(by_time=True))
            sections.append("![Against the processor's time, evaluation aside](time.png)")
        return sections

    def _statistics(self, comparison: Comparison, suffix: str, resamples: int) -> list[str]:
        figures, tasks = self._figures, comparison.tasks
        self._files[f"intervals{suffix}.png"] = figures.png(figures.intervals(comparison))
        self._files[f"profiles{suffix}.png"] = figures.png(figures.profiles(comparison))
        method = f"With 95% stratified bootstrap intervals from {resamples:,} resamples (rliable)."
        if any(self._scores.metrics[task] == "return" for task in tasks):
            method += " Returns are scaled so that a task's worst run here is 0 and its best is 1."
        if min(comparison.seeds.values()) < 5:
            method += " With so few seeds the intervals are too narrow, and one seed gives none."
        if len(tasks) < len(self._scores.tasks):
            method += f" The tasks: {escape(', '.join(tasks))}."
        header = ["agent", "seeds", *statistics.AGGREGATES, f"P(better than {comparison.baseline})"]
        rows = [
            [
                agent,
                str(comparison.seeds[agent]),
                *_intervals(estimate),
                *(_intervals(better) if (better := comparison.improvements.get(agent)) else [""]),
            ]
            for agent, estimate in comparison.aggregates.items()
        ]
        width = len(header) - (not comparison.improvements)
        return [
            f"## Statistics over {len(tasks)} task{'s' * (len(tasks) > 1)}",
            method,
            formats.markdown_table(header[:width], [row[:width] for row in rows]),
            f"![Interval estimates](intervals{suffix}.png)",
            f"![Performance profiles](profiles{suffix}.png)",
        ]

    def _caveats(self) -> list[str]:
        rows = [
            [kind, self._describe(runs), detail]
            for (kind, detail), runs in caveats.grouped(self._flags).items()
        ]
        rows += [["unreadable", "1 run, left out", message] for message in self._unreadable]
        return ["## Caveats", formats.markdown_table(["flag", "runs", "detail"], rows)] * bool(rows)

    def _describe(self, runs: Sequence[Result]) -> str:
        if len(runs) == len(self._results):
            return "all"
        more = f" and {len(runs) - 3} more" * (len(runs) > 3)
        return ", ".join(run.name for run in runs[:3]) + more

    def _write_runs(self) -> None:
        names = ["agent", "task", "seed", "metric"]
        rows, points = [], []
        for run in self._results:
            key = [getattr(run, name) for name in names]
            data = [run.data.get(field) for field in ("origin", "episodes")]
            flags = "; ".join(kind for kind, _ in self._flags[run])
            rows.append([*key, run.score, run.status, run.step, *data, flags, run.name])
            points += [
                [*key, step, float(score), run.core_seconds.get(step)]
                for step, score in run.curve.items()
            ]
        columns = [*names, "score", "status", "step", "data", "episodes", "flags", "folder"]
        self._files["runs.csv"] = formats.csv_table(columns, rows)
        columns = [*names, "step", "score", "core_seconds"]
        self._files["curves.csv"] = formats.csv_table(columns, points)

    def _write_statistics(self, comparisons: Sequence[Comparison]) -> None:
        rows = []
        for number, comparison in enumerate(comparisons, start=1):
            for names, estimates in (
                (list(statistics.AGGREGATES), comparison.aggregates),
                ([f"P(better than {comparison.baseline})"], comparison.improvements),
                ([f"share above {x:.2f}" for x in statistics.THRESHOLDS], comparison.profiles),
            ):
                for agent, estimate in estimates.items():
                    key = [number, len(comparison.tasks), agent, comparison.seeds[agent]]
                    rows += [[*key, *entry] for entry in zip(names, *estimate, strict=True)]
        columns = ["comparison", "tasks", "agent", "seeds", "statistic", "value", "low", "high"]
        self._files["statistics.csv"] = formats.csv_table(columns, rows)


def _intervals(estimate: Estimate) -> list[str]:
    return [
        f"{value:.2f}" + ("" if np.isnan(low) else f" ({low:.2f} to {high:.2f})")
        for value, low, high in zip(*estimate, strict=True)
    ]
