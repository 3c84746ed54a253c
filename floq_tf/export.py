"""Exports a checkpoint, and prints where each of its models went.

    python -m floq_tf.export --root_dir=runs/quickstart/seed0 --step=best
    python -m floq_tf.export --root_dir=runs/quickstart/seed0 --format=onnx

SavedModels go to export/<model>/<step>/ in the run folder, and export/models.config has TF Serving
serve that step. To roll back, export the earlier one again. export/README.md has the signatures.
"""

import sys

from absl import flags

from floq_tf._src.utils import cli

__all__: list[str] = []

_OPTIONS = flags.FlagValues()
_ROOT_DIR = flags.DEFINE_string("root_dir", None, "The run folder.", _OPTIONS, required=True)
_STEP, _best_of_n = cli.define_checkpoint_flags(_OPTIONS)
_FORMATS = ["savedmodel", "litert", "onnx"]
_FORMAT = flags.DEFINE_enum(
    "format", "savedmodel", _FORMATS, "The last two are for devices.", _OPTIONS
)
_OPSET = flags.DEFINE_integer("opset", None, "ONNX's, for an older runtime.", flag_values=_OPTIONS)


def _main() -> None:
    cli.start_tensorflow()
    from floq_tf._src.serving import export, tf_serving
    from floq_tf._src.training.api import export_models
    from floq_tf._src.training.checkpoints import Checkpoints
    from floq_tf._src.training.folder import RunFolder
    from floq_tf._src.training.storage import load_with

    folder, step = RunFolder(_ROOT_DIR.value), _STEP.value
    is_dropped = step.isdigit() and int(step) not in Checkpoints(folder.checkpoints).steps()
    paths = export.exported(folder.export, step)
    if is_dropped and paths and _FORMAT.value == "savedmodel" and not _best_of_n():
        tf_serving.write_config(folder.export, list(paths), int(step))  # Its export outlived it.
    else:
        paths = export_models(
            load_with(folder.root, step, **_best_of_n()), folder.root, _FORMAT.value, _OPSET.value
        )
    print(*paths.values(), sep="\n")


if __name__ == "__main__":
    sys.exit(cli.run(_main, __doc__, _OPTIONS, sys.argv[1:]))
