"""Trains policies on a log with several alphas, and keeps the best that the log supports.

    python -m floq_tf.tune --gin_file=plant.gin --gin_file=gin/presets/control.gin \\
        --root_dir=runs/plant

It uses no simulator. Where the log supports no policy, it says so and what test would help.
Running the same command again resumes it. `python -m floq_tf.describe` suggests the settings for a
log. docs/without-a-simulator.md is a tutorial, and docs/control.md#tuning has the steps.
"""

import math
import sys

from absl import flags

from floq_tf._src.utils import cli, compile_cache
from floq_tf._src.utils.errors import InputError

__all__: list[str] = []

_OPTIONS = flags.FlagValues()
_FILES, _PARAMS = cli.define_gin_flags(_OPTIONS)
_ROOT_DIR = flags.DEFINE_string(
    "root_dir",
    None,
    "The run folder. By default one in runs/, named after the other flags.",
    _OPTIONS,
)
_SEED = flags.DEFINE_integer("seed", None, "Short for --gin_param=Agent.seed=N.", 0, None, _OPTIONS)
_ALPHAS = flags.DEFINE_list(
    "alphas", "1,0.1,0.03,0.01", "To try, for rewards that span 1.", _OPTIONS
)


@compile_cache.kept()
def _main() -> None:
    alphas = _alphas()
    cli.start_tensorflow()
    from floq_tf._src.control import tuning
    from floq_tf._src.training.config import Config
    from floq_tf._src.training.folder import RunFolder

    params = [*_PARAMS.value, *([] if _SEED.value is None else [f"Agent.seed={_SEED.value}"])]
    seed = Config.parse(_FILES.value, params).agent.seed
    root = _ROOT_DIR.value or cli.default_root(
        _FILES.value, _PARAMS.value, seed, [f"tuned {alphas}"]
    )
    print(tuning.tune(_FILES.value, params, alphas, RunFolder(root)))


def _alphas() -> list[float]:
    """From the most cautious on."""
    try:
        alphas = sorted(set(map(float, _ALPHAS.value)), reverse=True)
    except ValueError:
        alphas = []
    if not (alphas and all(0 <= alpha < math.inf for alpha in alphas)):
        raise InputError("--alphas must be numbers from 0 on, as in --alphas=1,0.1,0.01.")
    return alphas


if __name__ == "__main__":
    sys.exit(cli.run(_main, __doc__, _OPTIONS, sys.argv[1:]))
