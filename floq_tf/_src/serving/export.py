"""Writes SavedModels in TF Serving's layout: <model>/<step>/."""

import glob
import logging
from pathlib import Path

import tensorflow as tf

from floq_tf._src.models.model import Model
from floq_tf._src.serving import description, signatures, tf_serving, tracing
from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError

DESCRIPTION = f"assets.extra/{description.NAME}"
log = logging.getLogger(__name__)


def export_models(
    agent: Model, export_dir: Path, is_chosen: bool = True, replaces: bool = True
) -> dict[str, Path]:
    """Unless it `is_chosen`, a step that is exported again does not displace the one served.

    Unless it `replaces`, only the models that this step lacks are written.
    """
    paths, inference = {}, agent.inference
    is_served = is_chosen or not (
        exported(export_dir, agent.step) and (export_dir / tf_serving.CONFIG).exists()
    )
    for model, signatures_by_name in signatures.models(inference).items():
        path = paths[model] = export_dir / model / str(agent.step)
        if path.exists() and not (path / DESCRIPTION).exists():
            raise InputError(f"{path} was not exported by floq_tf. Move it out of the way.")
        if path.exists() and not replaces:
            continue
        functions = {
            name: tracing.checked(inference, signature)
            for name, signature in signatures_by_name.items()
        }
        # A tf.Module does not see Keras' variables. These are the ones that the graphs read.
        module = tf.Module()
        used = {v.ref(): v for function in functions.values() for v in function.variables}
        module.weights = list(used.values())
        with files.atomically(path) as draft:
            options = tf.saved_model.SaveOptions(
                namespace_whitelist=[], experimental_custom_gradients=False
            )
            tf.saved_model.save(module, str(draft), functions, options)
            (draft / DESCRIPTION).parent.mkdir(exist_ok=True)
            (draft / DESCRIPTION).write_text(description.text(agent, model))
            requests = {
                k: tracing.example(inference, signature, 1)
                for k, signature in signatures_by_name.items()
            }
            tf_serving.write_warmup(draft, model, requests)
    if is_served:
        tf_serving.write_config(export_dir, list(paths), agent.step)
    log.info("Exported %s of step %d to %s", ", ".join(paths), agent.step, export_dir)
    if glob.has_magic(str(export_dir.absolute())):
        log.warning(
            "TensorFlow takes the brackets, * or ? in %s for a pattern, and cannot load a "
            "SavedModel by that path. Serve a copy of the folder, or a link to it.", export_dir,
        )  # fmt: skip
    return paths


def exported(export_dir: Path, step: int | str) -> dict[str, Path]:
    """The models that there are of this step."""
    paths = {model: export_dir / model / str(step) for model in ("critic", "policy", "best_of_n")}
    return {model: path for model, path in paths.items() if (path / DESCRIPTION).exists()}
