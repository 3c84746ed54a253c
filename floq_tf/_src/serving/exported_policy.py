"""An exported policy, driven like the agent that it came from."""

import glob
import json
import logging
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from floq_tf._src.serving import tf_serving
from floq_tf._src.serving.description import FORMAT_VERSION
from floq_tf._src.serving.export import DESCRIPTION
from floq_tf._src.utils.actor import Actor
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.observations import Observation

log = logging.getLogger(__name__)


def load_policy(folder: Path, deterministic: bool = False) -> tuple[Actor, dict[str, Any]]:
    """From export/policy/<step>, or from export/policy for the step that is served."""
    steps = [path for path in folder.glob("*") if path.name.isdigit()]
    steps = [x for x in steps if x.name == tf_serving.served_step(folder.parent)] or steps
    folder = max(steps, key=lambda path: int(path.name), default=folder)
    try:
        description = json.loads((folder / DESCRIPTION).read_text())
        if description["model"] != "policy":
            raise InputError(f"{folder} holds the {description['model']} model, not the policy.")
        if description["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} has a newer format. Upgrade floq_tf to open it.")
        model = _load(folder)
    except (OSError, json.JSONDecodeError, tf.errors.OpError) as error:
        raise InputError(f"{folder} is not a whole policy exported by floq_tf: {error}") from None
    shape, signature, name = description["action_shape"], "one_step", "noise"
    fixed = np.zeros(shape, np.float32)
    if is_whole := description.get("policy_is_best_of_n"):
        signature, name = "with_noise", "candidate_noise"
        fixed = np.array(description["deterministic_noise"], np.float32)
    how = f"with best of {len(fixed)}" if is_whole else "without best of N"
    log.info("This is the policy of step %d, %s.", description["step"], how)
    if description.get("warning"):
        log.warning(description["warning"])

    def decide(observation: Observation, noise: np.ndarray) -> np.ndarray:
        vector, images = observation
        inputs = {name: fixed if deterministic else noise.reshape(fixed.shape)} | (
            {"observations": vector} if vector.size else {}
        )
        inputs |= zip(description.get("images", ()), images, strict=True)
        outputs = model.signatures[signature](
            **{k: tf.constant(v[None]) for k, v in inputs.items()}
        )
        return outputs["actions"].numpy().reshape(-1, shape[-1])

    return Actor(decide, (len(fixed) if is_whole else 1, int(np.prod(shape)))), description


def _load(folder: Path) -> Any:
    if not glob.has_magic(str(folder)):
        return tf.saved_model.load(str(folder))
    with tempfile.TemporaryDirectory() as plain:  # TensorFlow would take the path for a pattern.
        return tf.saved_model.load(shutil.copytree(folder, f"{plain}/model"))
