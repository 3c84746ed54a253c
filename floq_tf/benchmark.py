"""Times the update of any config, on an otherwise idle machine.

    python -m floq_tf.benchmark --gin_file=gin/scene.gin --transitions=1000000 \\
        --num_steps=1,4,8 --batch_sizes=256,512 --json=scene.json
    python -m floq_tf.benchmark --check      # whether this GPU computes what the CPU does
    python -m floq_tf.benchmark --gin_file=gin/scene.gin --stablehlo=step    # for JAX on any device

docs/performance.md explains the columns.
"""

import itertools
import sys
from pathlib import Path
from typing import Any

import tabulate
from absl import flags

from floq_tf._src.utils import cli, files, hardware
from floq_tf._src.utils.errors import InputError

__all__: list[str] = []

_OPTIONS = flags.FlagValues()
_FILES, _PARAMS = cli.define_gin_flags(_OPTIONS)
_MEASURES = ["update", "startup", "loop", "online", "replay", "evaluation", "reading", "h100"]
_MEASURE = flags.DEFINE_enum("measure", "update", _MEASURES, "What to time.", _OPTIONS)
_NUM_STEPS = flags.DEFINE_list("num_steps", [], "Values of FlowCritic.num_steps: 1,4,8.", _OPTIONS)
_BATCH_SIZES = flags.DEFINE_list("batch_sizes", [], "Values of Agent.batch_size.", _OPTIONS)
_TRANSITIONS = flags.DEFINE_list(
    "transitions", [], "Sizes of random data to use in place of the task's.", _OPTIONS
)
_REPEATS = flags.DEFINE_integer("repeats", 5, "Timings, of up to 3 s each.", 1, None, _OPTIONS)
_JSON = flags.DEFINE_string("json", None, "A file for the results.", _OPTIONS)
_CHECK = flags.DEFINE_bool("check", False, "Tests the device, and times nothing.", _OPTIONS)
_STABLEHLO = flags.DEFINE_string(
    "stablehlo", None, "A folder to write the train step to, with a script that runs it.", _OPTIONS
)
_FOR_TIMING = {"measure", "num_steps", "batch_sizes", "transitions", "repeats", "json"}


def _main() -> int:
    json_file = files.output_file(_JSON.value)
    others = [name for name in _OPTIONS if _OPTIONS[name].present and name not in ("check", "json")]
    if _CHECK.value and others:
        raise InputError(f"--check has its own small config. Drop --{others[0]}.")
    unused = [name for name in _FOR_TIMING if _OPTIONS[name].present]
    if _STABLEHLO.value and unused:
        raise InputError(f"--stablehlo times nothing here. Drop --{min(unused)}.")
    cli.start_tensorflow()
    if _STABLEHLO.value:
        return _write_step(files.expand(_STABLEHLO.value))
    return _check(json_file) if _CHECK.value else _time(json_file)


def _write_step(folder: Path) -> int:
    from floq_tf._src.experiments.benchmarks import portable, runner
    from floq_tf._src.training.config import Config

    task = Config.parse(_FILES.value, _PARAMS.value).task
    with runner.random_data(task, runner.EPISODE_LENGTH) as data:
        portable.write(Config.parse(_FILES.value, [*_PARAMS.value, *data]), folder)
    print(f"On any machine with JAX and NumPy, run: python {folder / 'run_step.py'}")
    return 0


def _check(json_file: Path | None) -> int:
    from floq_tf._src.experiments.benchmarks import check

    print("Comparing this device with the CPU takes a few minutes.", file=sys.stderr)
    about, rows = check.machine(), check.run()
    print(check.report(about, rows))
    if json_file:
        files.write_json(json_file, about | {"results": rows})
    return int(not all(row["passed"] for row in rows))


def _time(json_file: Path | None) -> int:
    from floq_tf._src.experiments.benchmarks import runner
    from floq_tf._src.training.config import Config

    axes = {"FlowCritic.num_steps": _NUM_STEPS.value, "Agent.batch_size": _BATCH_SIZES.value}
    grid = list(
        itertools.product(*([f"{k}={v}" for v in values] for k, values in axes.items() if values))
    )
    configs = [Config.parse(_FILES.value, [*_PARAMS.value, *point]) for point in grid]
    env_name = configs[0].task.environment
    if not all(size.isdigit() and int(size) and env_name for size in _TRANSITIONS.value):
        raise InputError("--transitions takes positive integers, and needs Task.env_name.")

    rows = []
    for size in _TRANSITIONS.value or [""]:
        with runner.random_data(configs[0].task, int(size or 0)) as data:
            for point, config in zip(grid, configs, strict=True):
                bindings = [*_PARAMS.value, *point, *data]
                row: dict[str, Any] = {"transitions": int(size)} if size else {}
                row["num_steps"] = getattr(config.agent.critic, "num_steps", None)
                row["batch_size"] = config.agent.batch_size
                rows.append(
                    row | runner.run(_MEASURE.value, _FILES.value, bindings, _REPEATS.value)
                )

    print(hardware.device_name())
    table = [{name: _format(value) for name, value in row.items()} for row in rows]
    print(tabulate.tabulate(table, "keys", "github", disable_numparse=True))
    if json_file:
        about = {
            "device": hardware.device_name(),
            "gin_files": _FILES.value,
            "gin_params": _PARAMS.value,
        }
        files.write_json(json_file, about | {"results": rows})
    return 0


def _format(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_format, value))
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


if __name__ == "__main__":
    sys.exit(cli.run(_main, __doc__, _OPTIONS, sys.argv[1:]))
