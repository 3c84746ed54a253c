"""Shows what is understood of a log before anything trains on it, and suggests a command.

    python -m floq_tf.describe --dataset=logs.csv
    python -m floq_tf.describe --dataset=logs.csv --gin_param="Task.columns={'observations': \\
        ['temp_*', 'flow'], 'actions': 'valve', 'rewards': 'profit', 'time': 'logged_at'}"

docs/own-data.md lists the formats and the rules.
"""

import shlex
import sys

from absl import flags

from floq_tf._src.base import files, hardware
from floq_tf._src.base.errors import InputError
from floq_tf._src.commands import cli

__all__: list[str] = []

_OPTIONS = flags.FlagValues()
_DATASET = flags.DEFINE_multi_string(
    "dataset", [], "A file, folder, pattern or Minari id: short for Task.dataset", _OPTIONS
)
_FILES, _PARAMS = cli.define_gin_flags(_OPTIONS)
_PLOT = flags.DEFINE_string("plot", "describe.png", "The picture. Empty for none.", _OPTIONS)


def _main() -> None:
    if _PLOT.value and not _PLOT.value.lower().endswith(".png"):
        raise InputError("--plot must end in .png.")
    plot = files.output_file(_PLOT.value)
    cli.start_tensorflow()
    from floq_tf._src.analysis import log_summary, suggestion
    from floq_tf._src.runs.config import Config
    from floq_tf._src.tasks import inspection

    own = list(_PARAMS.value)
    if names := _DATASET.value:
        own.insert(0, f"Task.dataset={names if len(names) > 1 else names[0]!r}")
    task = Config.parse(_FILES.value, own).task
    if not task.dataset:
        raise InputError("Name a log with --dataset.")
    data = task.read_logs()
    spec = inspection.inspect([data], None, None, task.action_low, task.action_high)
    print(log_summary.text(data, spec))
    if plot:
        files.write_bytes(plot, log_summary.plot(data, spec))
        print(f"\nReturns, lengths and actions are drawn in {plot}")

    preset, bindings = suggestion.settings(data, on_gpu=bool(hardware.gpus()))
    ours = [f"{name}={value}" for name, value in bindings.items()]
    words = [f"--gin_file={shlex.quote(file)}" for file in (*_FILES.value, preset)]
    words += [f"--gin_param={_quoted(binding)}" for binding in (*ours, *own)]
    print("\nTo train, and then to tune FlowPolicy.alpha first (larger stays nearer the log):\n")
    print("python -m floq_tf.train", *words)


def _quoted(binding: str) -> str:
    """For a shell, and readable if it holds Python's quotes."""
    is_safe = "'" in binding and not set(binding) & set('"$`\\!')
    return f'"{binding}"' if is_safe else shlex.quote(binding)


if __name__ == "__main__":
    sys.exit(cli.run(_main, __doc__, _OPTIONS, sys.argv[1:]))
