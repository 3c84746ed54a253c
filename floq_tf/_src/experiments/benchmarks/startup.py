"""How long a run takes to log its first row, each time in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from floq_tf._src.utils.errors import RunError

_IMPORT = (
    "from floq_tf._src.utils import cli; cli.start_tensorflow(); import tensorflow; print('Step')"
)
_SHORT = "Schedule.offline_steps=2", "Schedule.online_steps=0", "Schedule.eval_episodes=0"


def seconds(files: Sequence[str], bindings: Sequence[str]) -> dict[str, float]:
    """Of importing TensorFlow alone, of a first run, and of another seed's after it."""
    train = ["-m", "floq_tf.train", "--trust_code", *(f"--gin_file={file}" for file in files)]
    train += [f"--gin_param={binding}" for binding in (*bindings, *_SHORT)]
    with tempfile.TemporaryDirectory() as root:
        # A cache of its own, so that the first run compiles. The datasets stay where they are.
        cache = f'--tf_xla_persistent_cache_directory="{Path(root).as_posix()}"'
        variables = os.environ | {"TF_XLA_FLAGS": cache}
        commands = {"import_s": ["-c", _IMPORT]} | {
            name: [*train, f"--seed={seed}", f"--root_dir={root}/{name}"]
            for seed, name in enumerate(["cold_s", "cached_s"])
        }
        return {name: _until_first_row(command, variables) for name, command in commands.items()}


def _until_first_row(arguments: list[str], variables: dict[str, str]) -> float:
    started, lines = time.perf_counter(), []
    with subprocess.Popen(
        [sys.executable, "-u", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=variables,
        text=True,
    ) as process:
        for line in process.stdout or ():
            if line.startswith("Step"):
                process.kill()
                return time.perf_counter() - started
            lines.append(line)
    raise RunError(f"The run ended before its first row:\n{''.join(lines)}")
