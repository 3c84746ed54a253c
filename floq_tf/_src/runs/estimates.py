"""estimates.json: how a run's checkpoints rank where there are no rollouts to rank them."""

import dataclasses
import json
import shlex
from collections.abc import Sequence
from typing import Any

from floq_tf._src.agents.settings import AgentSettings
from floq_tf._src.base import changes, files
from floq_tf._src.base.errors import InputError
from floq_tf._src.ope.estimate import Estimate, ranked
from floq_tf._src.runs.folder import RunFolder

FORMAT_VERSION = 1


def write(folder: RunFolder, estimates: Sequence[Estimate], agent: AgentSettings) -> None:
    rows = list(map(dataclasses.asdict, ranked(estimates)))
    record = {"format_version": FORMAT_VERSION, "acting": _acting(agent), "estimates": rows}
    files.write_json(folder.estimates, record)


def read(folder: RunFolder, agent: AgentSettings) -> list[Estimate]:
    """From the best on. There are none if the agent has come to act otherwise since."""
    if not folder.estimates.exists():
        return []
    try:
        record = json.loads(files.read_text(folder.estimates))
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder.estimates} has a newer format. Upgrade floq_tf to open it.")
        is_current = record["acting"].items() <= _acting(agent).items()
        return [Estimate(**row) for row in record["estimates"] if is_current]
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder.estimates} is damaged ({error!r}). Delete it.") from None


def command(folder: RunFolder) -> str:
    return f"python -m floq_tf.evaluate --root_dir={shlex.quote(str(folder.root))} --offline"


def _acting(agent: AgentSettings) -> dict[str, Any]:
    entries = agent.entries().items()
    return {name: entry.text for name, entry in entries if changes.SCORING in entry.marks}
