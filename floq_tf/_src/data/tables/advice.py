"""What to do about a table that needs reshaping first. docs/own-data.md has the lines of pandas."""

import re
from collections.abc import Collection

_SEE = "See docs/own-data.md#reshaping-with-pandas."
RLLIB = (
    "Have RLlib write plain columns: with output_write_episodes=False and "
    "output_compress_columns=[], or on its old API stack with compress_columns=[]."
)
SPARSE = f"If that sensor is logged less often, fill the gaps first, as with ffill(). {_SEE}"


def for_missing(keys: Collection[str]) -> str:
    """From the keys of a table that lacks a column."""
    words = {re.sub(r"[\W_]", "", key.lower()) for key in keys}
    if (
        len(keys) <= 6
        and "value" in words
        and any(re.search("tag|name|signal|sensor|variable", x) for x in words)
    ):
        return f"It has a row for each tag and time, so pivot it to a column for each tag. {_SEE}"
    if "qpos" in keys:
        return "For an OGBench file, set Task.env_name to its task."
    if list(keys)[:2] == ["0", "1"]:
        return "It has no header, so name columns by position, as in {'observations': [0, 1]}."
    return RLLIB if words == {"item"} else ""


def for_text(cell: str, share: float) -> str:
    """For a cell that is no number, in a column of which so large a `share` is text."""
    if cell.startswith("BCJN"):  # LZ4's magic number, in base64.
        return f" It is packed, and is never opened. {RLLIB}"
    if share < 0.9:
        return f" If it marks a failed reading, make it NaN and set Task.drop_incomplete. {_SEE}"
    return (
        " To observe such a column, give each value a column of 0 and 1. If it says who was in "
        f"control, leave it out and name it in Task.incumbent. {_SEE}"
    )
