"""tuning.json, which lets a repeated command give its verdict without training again."""

import contextlib
import dataclasses
import json
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from floq_tf._src.control.choice import Candidate
from floq_tf._src.data.tasks.task import Data
from floq_tf._src.envs.make import make_env
from floq_tf._src.training import bindings, estimates, resume
from floq_tf._src.training.checkpoints import Checkpoints
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError

FORMAT_VERSION = 1


def write(
    folder: RunFolder,
    config: Config,
    alphas: Sequence[float],
    data: Data,
    candidates: Sequence[Candidate],
    chosen: Candidate,
    summary: str,
) -> None:
    """Records what was asked and what was found."""
    record = {
        "format_version": FORMAT_VERSION,
        "config": config.text().splitlines(),
        "alphas": list(alphas),
        "chosen": chosen.folder.root.name,
        "incumbent_fingerprint": _incumbent_fingerprint(data),
        "estimates": {one.folder.root.name: dataclasses.asdict(one.estimate) for one in candidates},
        "summary": summary,
    }
    files.write_json(folder.tuning, record)


def read_summary(folder: RunFolder, config: Config, alphas: Sequence[float]) -> str:
    """The recorded summary, if it answers this request on this log. Otherwise it raises."""
    try:
        record = json.loads(files.read_text(folder.tuning))
        text = "\n".join(record["config"])
        config.take(resume.kept_settings(folder, config, text))
        if (bindings.parse(text), record["alphas"]) == (config.bindings(), list(alphas)):
            _check_is_current(folder, config, record)
            is_checked = "evidence" in record["estimates"][record["chosen"]]
            return record["summary"] + (not is_checked) * (
                "\nThis verdict is from a release that did not check the log's excitation. Before "
                f"you rely on it, run: {estimates.command(folder)} --deterministic"
            )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder.tuning} is damaged ({error!r}). Delete it.") from None
    raise InputError(f"{folder.root} was tuned with other settings. Pick a new --root_dir.")


def _check_is_current(folder: RunFolder, config: Config, record: dict[str, Any]) -> None:
    """The verdicts hold for the log that was tuned on, and for the step that was judged."""
    if Checkpoints(folder.checkpoints).steps()[-1:] != [
        record["estimates"][record["chosen"]]["step"]
    ]:
        raise InputError(f"{folder.root} has trained on since it was tuned. Pick a new --root_dir.")
    then, name = folder.read_record()["data"], config.task.simulator()
    with make_env(name) if name else contextlib.nullcontext() as env:
        data = config.task.load(env, config.ogbench, then)
    recorded = then.get("log_fingerprint", then["fingerprint"]), then.get("validation_fingerprint")
    incumbent = _incumbent_fingerprint(data)
    is_same_log = data.fingerprints == list(filter(None, recorded))
    if not is_same_log or record.get("incumbent_fingerprint", incumbent) != incumbent:
        raise InputError(
            f"The log has changed since {folder.root} was tuned. Pick a new --root_dir."
        )


def _incumbent_fingerprint(data: Data) -> int:
    rows = [part.incumbent_rows() + np.uint8(2) * part.test_rows() for part in data.parts]
    return zlib.crc32(np.concatenate(rows).tobytes())
