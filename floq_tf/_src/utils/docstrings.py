"""A setting is described once, under `Args:` in the docstring of the class that declares it."""

import inspect
import re

# griffe reads these too, but adds a tenth of a second to every import and cannot write them back.
_ARGS = re.compile(r"^Args:\n((?:  .*\n?)+)", re.MULTILINE)


def descriptions(cls: type) -> dict[str, str]:
    """Of the settings of `cls`, its bases' first. Each keeps its line breaks."""
    found: dict[str, str] = {}
    for base in reversed(cls.__mro__):
        if section := _ARGS.search(inspect.cleandoc(vars(base).get("__doc__") or "")):
            found |= re.findall(r"^  (\w+): (.*(?:\n    .*)*)", section[1], re.MULTILINE)
    return found


def with_inherited_args(cls: type) -> str | None:
    """Its docstring with all its settings under `Args:`, so that `help` shows them."""
    lines = "".join(f"  {name}: {text}\n" for name, text in descriptions(cls).items())
    if not (cls.__doc__ and lines):
        return cls.__doc__
    text, prompt, example = inspect.cleandoc(cls.__doc__).partition(">>> ")
    return f"{_ARGS.sub('', text).rstrip()}\n\nArgs:\n{lines}\n{prompt}{example}".rstrip()
