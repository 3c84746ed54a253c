"""Writes the settings reference in configuration.md from the classes' docstrings.

Run it after a change to a setting: python docs/write_settings.py
"""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import floq_tf
from floq_tf import extend
from floq_tf._src.data.tasks.ogbench_data import OGBench
from floq_tf._src.data.tasks.task import Task
from floq_tf._src.training.schedule import Schedule
from floq_tf._src.utils import docstrings
from floq_tf._src.utils.settings import Settings

PAGE = Path(__file__).with_name("configuration.md")
MARK = "<!-- docs/write_settings.py writes the rest of this page from the docstrings. -->\n"
_SHARED = {extend.Critic: "Every critic", extend.Policy: "Every policy"}


def page() -> str:
    """As it should be."""
    public = [getattr(floq_tf, name) for name in floq_tf.__all__]
    ours = [x for x in public if isinstance(x, type) and issubclass(x, Settings)]
    classes = [
        Task,
        floq_tf.Plant,
        OGBench,
        Schedule,
        floq_tf.Replay,
        floq_tf.Agent,
        floq_tf.Pretraining,
    ]
    for base in (*_SHARED, extend.Encoder):
        classes += [base, *(cls for cls in ours if issubclass(cls, base))]
    sections = (_section(cls) for cls in dict.fromkeys([*classes, *ours]))
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + "".join(sections)


def _section(cls: Any) -> str:
    if not (rows := "".join(_rows(cls))):
        return ""
    summary = "" if cls in _SHARED else _linked(inspect.getdoc(cls).splitlines()[0]) + "\n\n"
    heading = _SHARED.get(cls, cls.__name__)
    return f"\n### {heading}\n\n{summary}| setting | default | what |\n|---|---|---|\n{rows}"


def _rows(cls: Any) -> Iterator[str]:
    described, base = docstrings.descriptions(cls), cls.__base__
    shared = docstrings.descriptions(base) if base in _SHARED else {}
    for field in dataclasses.fields(cls):
        if (text := described[field.name]) != shared.get(field.name):
            is_part = field.default is dataclasses.MISSING
            default = f"@{field.default_factory.__name__}()" if is_part else repr(field.default)
            text = _linked(" ".join(text.split())).replace("|", r"\|")
            yield f"| `{field.name}` | `{default}` | {text[0].upper()}{text[1:]} |\n"


def _linked(text: str) -> str:
    return re.sub(r"docs/([\w-]+\.md)(#[\w-]+)?", r"[\1](\1\2)", text)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
