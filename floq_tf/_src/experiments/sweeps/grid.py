"""What a sweep covers: from flags or a TOML file."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import pydantic

from floq_tf._src.utils import files, gin_files
from floq_tf._src.utils.errors import InputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_Entry = Annotated[str, pydantic.Field(min_length=1)]
Recipe = Annotated[
    list[_Entry], pydantic.BeforeValidator(lambda x: [x] if isinstance(x, str) else x)
]
"""Gin files and bindings."""


class Grid(pydantic.BaseModel, extra="forbid", strict=True):
    """One run for each task, agent, combination of `grid` values, and seed."""

    seeds: Annotated[list[pydantic.NonNegativeInt], pydantic.Field(min_length=1)] = [0]
    common: Recipe = []
    tasks: list[Recipe] = []
    agents: dict[str, Recipe] = {}
    grid: dict[str, Annotated[list[Any], pydantic.Field(min_length=1)]] = {}
    policy_data: Recipe = []  # Bindings for the runs that clone the policies.

    def recipes(self) -> list[list[str]]:
        return [self.common, *self.tasks, *self.agents.values()]

    def bindings(self) -> list[str]:
        return [entry for recipe in self.recipes() for entry in recipe if not is_file(entry)]

    @pydantic.field_validator("policy_data")
    @classmethod
    def _binds_only_data(cls, entries: list[str]) -> list[str]:
        for entry in entries:
            if not (entry.strip().startswith(("Task.", "OGBench.")) and "=" in entry):
                raise ValueError(f"{entry!r} must bind a setting of Task or OGBench")
        return entries

    @pydantic.field_validator("agents", "grid", mode="before")
    @classmethod
    def _join_dotted_keys(cls, table: Any) -> Any:
        """TOML reads an unquoted `Task.task_id` as a table within a table."""
        if not isinstance(table, dict):
            return table
        if misplaced := set(table) & set(cls.model_fields):
            raise ValueError(f"{min(misplaced)} must come before the first [table]")
        flat: dict[str, Any] = {}
        for key, entry in table.items():
            inner = cls._join_dotted_keys(entry) if isinstance(entry, dict) else None
            flat |= {f"{key}.{k}": v for k, v in inner.items()} if inner else {key: entry}
        return flat


def is_file(entry: str) -> bool:
    return "=" not in entry or (entry.endswith(".gin") and Path(entry).is_file())


def read_sweep_file(name: str) -> list[Grid]:
    """The file's own grid, then each `[[more]]`, which inherits the keys that it does not set."""
    if (path := gin_files.find(name)).suffix == ".gin":
        raise InputError(f"--sweep_file takes TOML. {name} is gin: pass it as --gin_file.")
    try:
        top = tomllib.loads(files.read_text(path))
        more = top.pop("more", [])
        if not (isinstance(more, list) and all(isinstance(table, dict) for table in more)):
            raise InputError(f"{name}: each further grid starts with [[more]].")
        grids = [Grid.model_validate(table) for table in [top, *(top | table for table in more)]]
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name} is not valid TOML: {error}") from None
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        unknown = f"unknown key. These exist: {', '.join(Grid.model_fields)}, more"
        problem = unknown if first["type"] == "extra_forbidden" else first["msg"]
        raise InputError(f"{name}, at {'.'.join(map(str, first['loc']))}: {problem}.") from None
    if more and any(k not in top and all(k in x for x in more) for k in ("tasks", "agents")):
        del grids[0]  # It holds only what the others share.
    for grid in grids:
        for recipe in grid.recipes():
            recipe[:] = [str(gin_files.find(x, path)) if is_file(x) else x for x in recipe]
    return grids


def from_files(task_files: Sequence[str], agent_files: Sequence[str]) -> Grid:
    agents = {Path(file.replace("\\", "/")).stem: [file] for file in agent_files}
    if len(agents) < len(set(agent_files)):
        raise InputError("Two --agent_file have the same name. Rename one, or use a sweep file.")
    return Grid(tasks=[[file] for file in task_files], agents=agents)


def parse_seeds(words: Sequence[str]) -> list[int]:
    if not words or not all(word.strip().isdecimal() for word in words):
        raise InputError(f"--seeds={','.join(words)} must look like --seeds=0,1,2.")
    return [int(word) for word in words]


def parse_axes(texts: Sequence[str]) -> dict[str, list[str]]:
    axes: dict[str, list[str]] = {}
    for name, values in map(parse_axis, texts):
        if axes.setdefault(name, values) is not values:
            raise InputError(f"--grid names {name} twice. List its values once, with commas.")
    return axes


def parse_axis(text: str) -> tuple[str, list[str]]:
    """`Name.setting=a,b`, split at the commas outside brackets and quotes."""
    name, _, rest = text.partition("=")
    values, depth, quote = [""], 0, ""
    for character in rest:
        if quote or character in "'\"":
            quote = "" if character == quote else quote or character
        else:
            depth += (character in "([") - (character in ")]")
        if character == "," and not (depth or quote):
            values.append("")
        else:
            values[-1] += character
    if depth or quote or not all(value.strip() for value in values):
        raise InputError(f"--grid={text} must look like --grid=FlowCritic.num_steps=1,2,4.")
    return name.strip(), [value.strip() for value in values]
