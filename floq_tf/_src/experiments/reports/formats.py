"""Markdown and CSV in which a user's names stay text: never markup, a link or a formula."""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import Any

from floq_tf._src.utils.errors import one_line


def escape(text: str) -> str:
    """For Markdown. Entities work in every renderer, where backslashes do not."""
    markup = r"[\\`*\[\]<>|&$~@#{}]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.|^[-+](?= )"
    return re.sub(markup, lambda match: f"&#{ord(match[0])};", one_line(text), flags=re.IGNORECASE)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(map(escape, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


def csv_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(_cell, row) for row in rows)])
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.7g}"
    if isinstance(value, str):  # A spreadsheet would run what starts like a formula.
        return re.sub(r"^(?=\s*[=+\-@])", "'", one_line(value))
    return value
