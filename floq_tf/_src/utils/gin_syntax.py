"""What a gin file says, read by gin's own parser. Nothing in it is imported or bound."""

import contextlib
import tokenize
from collections.abc import Iterator
from typing import Any

from gin import config_parser


class _AsWritten(str):
    def __repr__(self) -> str:
        return str(self)


class _Unresolved(config_parser.ParserDelegate):
    def configurable_reference(self, scoped_configurable_name: str, evaluate: bool) -> str:
        return _AsWritten(f"@{scoped_configurable_name}{'()' * evaluate}")

    def macro(self, macro_name: str) -> str:
        return _AsWritten(f"%{macro_name}")


def statements(text: str) -> Iterator[Any]:
    """Up to any error, which gin reports when it reads the text itself."""
    with contextlib.suppress(ValueError, SyntaxError, tokenize.TokenError):
        yield from config_parser.ConfigParser(text, _Unresolved())


def bindings(text: str) -> dict[str, config_parser.BindingStatement]:
    """By their names, such as `scope/FlowCritic.hidden`."""
    return {
        f"{x.scope}/{x.selector}.{x.arg_name}".lstrip("/"): x
        for x in statements(text)
        if isinstance(x, config_parser.BindingStatement) and x.arg_name
    }
