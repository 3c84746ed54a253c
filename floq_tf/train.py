"""Trains an agent. Running the same command again resumes it.

    python -m floq_tf.train --gin_file=gin/quickstart.gin
    python -m floq_tf.train --gin_file=gin/scene.gin --gin_file=gin/agents/fql.gin \\
        --gin_param=Task.task_id=3 --seed=1 --root_dir=runs/scene3-fql

Every setting is listed in docs/configuration.md. To reproduce the paper, read
docs/paper.md; to use your logs, docs/own-data.md; to serve the result, export/README.md; and to add
a critic or a policy, docs/extending.md.
"""

import logging
import sys
from pathlib import Path

from absl import flags

from floq_tf._src.utils import cli, compile_cache

__all__: list[str] = []

_OPTIONS = flags.FlagValues()
_FILES, _PARAMS = cli.define_gin_flags(_OPTIONS)
_ROOT_DIR = flags.DEFINE_string(
    "root_dir",
    None,
    "The run folder. By default one in runs/, named after the other flags.",
    _OPTIONS,
)
_SEED = flags.DEFINE_integer(
    "seed", None, "Short for --gin_param=Agent.seed=N.", flag_values=_OPTIONS
)
_INIT_FROM = flags.DEFINE_string(
    "init_from",
    None,
    "Starts a new run from the weights of this run, or of this checkpoint file. Without "
    "--gin_file, it has that run's settings too.",
    _OPTIONS,
)
_POLICY_FROM = flags.DEFINE_string(
    "policy_from", None, "Takes this run's cloned policy, and trains only the critic.", _OPTIONS
)


@compile_cache.kept()
def _main() -> None:
    cli.start_tensorflow()
    from floq_tf._src.training import warm_start

    if _INIT_FROM.value and not _FILES.value and (source := warm_start.locate(_INIT_FROM.value)[0]):
        source.read_record()  # For its errors.
        _train([str(source.config)])
    else:
        _train(_FILES.value)


def _train(files: list[str]) -> None:
    from floq_tf._src.training import callbacks, estimates, launch
    from floq_tf._src.training.config import Config
    from floq_tf._src.training.folder import RunFolder

    seed = [] if _SEED.value is None else [f"Agent.seed={_SEED.value}"]
    config = Config.parse(files, [*_PARAMS.value, *seed])
    folder = RunFolder(_ROOT_DIR.value or _default_root(config.agent.seed))
    launch.train(
        config, folder, init_from=_INIT_FROM.value or config.init_from,
        policy_from=_POLICY_FROM.value, callbacks=callbacks.construct(config.callbacks),
    )  # fmt: skip
    spec = config.agent.model.spec
    if not (spec.env_name or spec.camera_layout or config.agent.model.progress.divergence):
        logging.getLogger("floq_tf").info(
            "To estimate whether the policy is better than the logs (with --step=all, to rank "
            "the checkpoints):\n    %s", estimates.command(folder),
        )  # fmt: skip


def _default_root(seed: int) -> Path:
    origins = [Path(_POLICY_FROM.value).as_posix()] if _POLICY_FROM.value else []
    origins += [f"from {Path(_INIT_FROM.value).as_posix()}"] if _INIT_FROM.value else []
    return cli.default_root(_FILES.value, _PARAMS.value, seed, origins)


if __name__ == "__main__":
    sys.exit(cli.run(_main, __doc__, _OPTIONS, sys.argv[1:]))
