"""Figures without pyplot, so that they need no display and leave no global state."""

import functools
import io
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_DEFAULT_FONT = "DejaVu Sans"  # It comes with matplotlib.


def new_figure(
    rows: int, columns: int, size: tuple[float, float] = (3.6, 2.9)
) -> tuple[Figure, Any]:
    """A figure and its axes [rows, columns], each of `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
        axis.ticklabel_format(useOffset=False)  # With one, 19,999 reads as 9.
    return figure, axes


def to_png(figure: Figure) -> bytes:
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            _make_legible(text)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def plain(text: str) -> str:
    """Keeps matplotlib from reading a user's $...$ as mathematics, or hiding a leading _."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def _make_legible(text: Text) -> None:
    """Falls back on installed fonts that have its characters. Others become their code points."""
    fonts = {character: _font_with(character) for character in text.get_text()}
    text.set_text("".join(x if fonts[x] else f"<U+{ord(x):04X}>" for x in text.get_text()))
    text.set_fontfamily(list(dict.fromkeys([_DEFAULT_FONT, *filter(None, fonts.values())])))


@functools.cache
def _font_with(character: str) -> str | None:
    for name in _DEFAULT_FONT, *sorted(font_manager.fontManager.get_font_names()):
        font = font_manager.get_font(
            font_manager.findfont(font_manager.FontProperties(family=[name]))
        )
        # The last resort has a box for every character.
        if character.isascii() or (font.get_char_index(ord(character)) and "Last" not in name):
            return name
    return None
