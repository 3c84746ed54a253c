"""Turns a folder of runs into tables, statistics and figures: Markdown, CSV and PNG.

    python -m floq_tf.report --root_dir=runs/steps
    python -m floq_tf.report --root_dir=runs/paper --step=1000000 --output_dir=report-1M

It reads the runs of a sweep and runs started by hand, and flags whatever is not the paper's
protocol. docs/sweeps.md#reports describes each file.
"""

import logging
import re
import sys
from pathlib import Path

from absl import flags

from floq_tf._src.utils import cli, extras, files
from floq_tf._src.utils.errors import InputError

__all__: list[str] = []

_OPTIONS = flags.FlagValues()
_ROOT_DIR = flags.DEFINE_string("root_dir", None, "Searched for runs.", _OPTIONS, required=True)
_OUTPUT_DIR = flags.DEFINE_string("output_dir", None, "By default, <root_dir>/report.", _OPTIONS)
_STEP = flags.DEFINE_integer("step", None, "Scores runs here, not at their end.", 1, None, _OPTIONS)
_CORE_SECONDS = flags.DEFINE_integer(
    "core_seconds", None, "Scores runs at their last evaluation within this.", 1, None, _OPTIONS
)
_LAST = flags.DEFINE_integer("last", 1, "Evaluations that a score averages.", 1, None, _OPTIONS)
_BASELINE = flags.DEFINE_string(
    "baseline", None, "The agent to beat. By default fql, or else the first.", _OPTIONS
)
_RESAMPLES = flags.DEFINE_integer("resamples", 2000, "Of the bootstrap.", 10, None, _OPTIONS)
_GOAL = flags.DEFINE_float(
    "goal", None, "The score whose cost in time is reported: 80% success.", flag_values=_OPTIONS
)

_FIGURE = re.compile(r"(curves|time|intervals|profiles)(-\d+)?\.png")


def _main() -> None:
    if _STEP.value and _CORE_SECONDS.value:
        raise InputError("Give --step or --core_seconds, not both.")
    if int(extras.require("pandas", "report", "A report").__version__.split(".")[0]) >= 3:
        raise InputError(
            "A report needs rliable, which fails with pandas 3: pip install 'pandas<3'"
        )
    extras.require("rliable.library", "report", "A report")
    from floq_tf._src.experiments.reports import document, results

    root = files.expand(str(_ROOT_DIR.value)).absolute()
    output = files.expand(_OUTPUT_DIR.value or root / "report")
    scoring = results.Scoring(_STEP.value, _LAST.value, _CORE_SECONDS.value)
    found, unreadable = results.collect(root, scoring)
    if _BASELINE.value not in (None, *(agents := sorted({run.agent for run in found}))):
        raise InputError(f"--baseline={_BASELINE.value} is none of the agents: {agents}.")
    if any(run.paper_task for run in found):
        cli.start_tensorflow()  # To read the paper's settings.

    report = document.Document(found, unreadable, scoring)
    _save(report.build(_BASELINE.value, _RESAMPLES.value, _GOAL.value), output, document.MARK)
    if report.warning:
        logging.getLogger("floq_tf").warning(report.warning)
    print(output / "report.md")


def _save(contents: dict[str, str | bytes], output: Path, mark: str) -> None:
    """Replaces an earlier report, and nothing else."""
    page = output / "report.md"
    if page.is_file() and page.read_bytes().startswith(mark.encode()):
        for figure in output.iterdir():
            if _FIGURE.fullmatch(figure.name) and figure.name not in contents:
                figure.unlink()
    elif taken := [name for name in contents if (output / name).exists()]:
        raise InputError(f"{output / taken[0]} is not from a report. Pick another --output_dir.")
    files.write_text(page, mark)  # So that a report cut short can be replaced.
    for name, content in contents.items():
        files.write_bytes(output / name, content.encode() if isinstance(content, str) else content)


if __name__ == "__main__":
    sys.exit(cli.run(_main, __doc__, _OPTIONS, sys.argv[1:]))
