"""Regenerates an OGBench dataset with the benchmark's scripted oracles, and prints its path.

    python -m floq_tf.generate --dataset=scene-play-v0

It covers cube, scene and puzzle, their visual- forms, pointmaze and antmaze. It continues where an
earlier call stopped. The result follows OGBench's recipe, but is not the official file: say so
beside any score.
"""

import sys

from absl import flags

from floq_tf._src.utils import cli, rendering

__all__: list[str] = []

_OPTIONS = flags.FlagValues()
_DATASET = flags.DEFINE_string(
    "dataset",
    None,
    "A dataset (scene-play-v0), or the id of one of its tasks.",
    _OPTIONS,
    required=True,
)
_EPISODES = flags.DEFINE_integer(
    "episodes", None, "Training episodes. By default, as in the official file.", 1, None, _OPTIONS
)
_SEED = flags.DEFINE_integer("seed", 0, "Fixes every episode.", 0, None, _OPTIONS)
_WORKERS = flags.DEFINE_integer(
    "workers", None, "Processes. By default, one per core.", 1, None, _OPTIONS
)


def _main() -> None:
    rendering.switch_off()
    from floq_tf._src.data.tasks.regeneration import regenerate
    from floq_tf._src.envs.ogbench_ids import OGBenchId

    task = OGBenchId.parse(_DATASET.value)
    print(
        regenerate(
            task.dataset if task else _DATASET.value, _EPISODES.value, _SEED.value, _WORKERS.value
        )
    )


if __name__ == "__main__":
    sys.exit(cli.run(_main, __doc__, _OPTIONS, sys.argv[1:]))
