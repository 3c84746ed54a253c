"""The files that TF Serving reads beside a SavedModel."""

import logging
import re
from pathlib import Path

import numpy as np
import tensorflow as tf

from floq_tf._src.utils import files

CONFIG = "models.config"
WARMUP = "assets.extra/tf_serving_warmup_requests"
_HEADER = "# Written by floq_tf.export, for this folder mounted at /models.\n"
log = logging.getLogger(__name__)


def write_config(export_dir: Path, models: list[str], step: int) -> None:
    """Names the version, or TF Serving would take the highest. Someone else's file is kept."""
    path = export_dir / CONFIG
    if path.exists() and not path.read_bytes().startswith(_HEADER.encode()):
        log.warning("%s is your own, so it is left as it is. Name version %d in it.", path, step)
        return
    entries = "".join(
        f'  config {{\n    name: "{model}"\n    base_path: "/models/{model}"\n'
        f'    model_platform: "tensorflow"\n'
        f"    model_version_policy {{ specific {{ versions: {step} }} }}\n  }}\n"
        for model in models
    )
    files.write_text(path, f"{_HEADER}model_config_list {{\n{entries}}}\n")


def served_step(export_dir: Path) -> str | None:
    """The one that our config names."""
    text = path.read_text(errors="replace") if (path := export_dir / CONFIG).is_file() else ""
    found = re.search(r"versions: (\d+)", text)
    return found[1] if found and text.startswith(_HEADER) else None


def write_warmup(folder: Path, model: str, requests: dict[str, dict[str, np.ndarray]]) -> None:
    """A PredictionLog for each signature. Its few fields are not worth a dependency on gRPC."""
    with tf.io.TFRecordWriter(str(folder / WARMUP)) as writer:
        for signature, inputs in requests.items():
            request = _field(1, _field(1, model.encode()) + _field(3, signature.encode()))
            for name, values in inputs.items():
                tensor = tf.make_tensor_proto(values).SerializeToString()
                request += _field(2, _field(1, name.encode()) + _field(2, tensor))
            writer.write(_field(6, _field(1, request)))  # predict_log { request { ... } }


def _field(number: int, content: bytes) -> bytes:
    """A protocol buffer's field that holds a string or a message."""
    head, size = [number << 3 | 2], len(content)
    while size > 127:
        head.append(size & 127 | 128)
        size >>= 7
    return bytes([*head, size]) + content
