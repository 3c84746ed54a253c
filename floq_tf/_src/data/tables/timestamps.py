"""A column of times as numbers that grow with time, however it was written."""

import contextlib
import datetime
import re
import warnings
from typing import Any

import dateutil.parser
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from floq_tf._src.data.tables.cells import BadCell, Cells, is_text

_CLOCK = (
    r"^(?P<before>.*?)T?(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"[\s\x{202f}]*(?P<half>(?i:[ap]\.?m\.?)?)(?P<after>.*)$"
)
_YEAR_LAST = re.compile(r"(?<![\d./-])(\d\d?)([./-])(\d\d?)[./-](\d+)")
_EPOCH = datetime.datetime(1970, 1, 1)


def read(cells: Cells) -> np.ndarray:
    """[rows] of float64, with NaN for an empty cell. Dates are in seconds."""
    if pa.types.is_timestamp(kind := cells.values.type) or pa.types.is_date(kind):
        return _seconds(cells.values.cast(pa.timestamp("us"), safe=False))
    if pa.types.is_temporal(kind):
        return _floats(cells.values.cast(pa.int64() if kind.bit_width == 64 else pa.int32()))
    try:
        return _unpacked(cells.numbers()[:, 0].astype(np.float64))
    except BadCell:
        if not is_text(kind):
            raise
    text = cells.text()
    for zone in ("UTC", None):
        with contextlib.suppress(pa.ArrowInvalid):  # ISO 8601, the quick way.
            return _seconds(
                text.cast(pa.timestamp("ns", zone)).cast(pa.timestamp("us"), safe=False)
            )
    return _any_spelling(text)


def _unpacked(numbers: np.ndarray) -> np.ndarray:
    """Seconds, if they are dates such as 20250301080000. Else as they are."""
    for digits, spelling in (14, "%Y%m%d%H%M%S"), (12, "%Y%m%d%H%M"), (8, "%Y%m%d"):
        if ((numbers > 1.99 * 10 ** (digits - 1)) & (numbers < 2.1 * 10 ** (digits - 1))).all():
            with contextlib.suppress(pa.ArrowInvalid):
                text = pa.array(numbers).cast(pa.int64()).cast(pa.string())
                return _floats(pc.strptime(text, spelling, "s").cast(pa.int64()))
    return numbers


def _any_spelling(text: Any) -> np.ndarray:
    """Arrow reads the time of day. What remains takes few values, which dateutil can read."""
    timed = pc.match_substring_regex(text, r"\d:\d\d")
    text = pc.if_else(timed, text, pc.binary_join_element_wise(text, "00:00", " "))
    found = pc.extract_regex(text, _CLOCK)
    before, hour, minute, second, half, after = (pc.struct_field(found, i) for i in range(6))
    second = pc.replace_substring(pc.utf8_lpad(second, 1, "0"), ",", ".")
    hours = _floats(hour)
    for letter, start in ("a", 0), ("p", 12):
        is_half = pc.starts_with(half, letter, ignore_case=True).fill_null(False)
        hours = np.where(is_half, hours % 12 + start, hours)
    seconds = 3600 * hours + 60 * _floats(minute) + _floats(second)

    days = pc.binary_join_element_wise(before, "00:00", after, " ")
    spellings = pc.unique(days).drop_null()
    if spellings.to_pylist() == [" 00:00 "]:  # With no date, most of a day back is midnight.
        known = ~np.isnan(seconds)
        seconds[known] = np.unwrap(seconds[known], period=86_400)
    index = pc.index_in(days, spellings).fill_null(0).to_numpy()
    readings = []
    for order in _orders(spellings.to_pylist()):
        midnights = np.array([_midnight(day, order) for day in spellings.to_pylist()])
        if np.isnan(midnights).any():
            row = int(np.isnan(midnights)[index].argmax())
            raise BadCell(row, f"is {text[row].as_py().removesuffix(' 00:00')[:40]!r}, no time,")
        readings.append(midnights[index] + seconds)
    if (differs := np.abs(np.diff(readings[0] - readings[-1])) > 1).any():
        row = int(differs.argmax()) + 1
        raise BadCell(
            row,
            f"is {text[row].as_py()[:40]!r}, where the day, the month or the year may come first "
            "(write dates as 2025-03-01),",
        )
    return readings[0]


def _orders(days: list[str]) -> list[str]:
    """What may come first, as far as these dates show it."""
    found = [match for day in days if (match := _YEAR_LAST.search(day))]
    if any(int(match[1]) > 12 or match[2] == "." for match in found):
        return ["day", "year"] if found[0][2] == "-" and len(found[0][4]) == 2 else ["day"]
    return (
        ["month"] if not found or any(int(match[3]) > 12 for match in found) else ["month", "day"]
    )


def _midnight(day: str, order: str) -> float:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of a zone's name that it does not know.
            moment = dateutil.parser.parse(
                day[:100], default=_EPOCH, dayfirst=order == "day", yearfirst=order == "year"
            )
    except (ValueError, OverflowError):
        return np.nan
    return moment.replace(tzinfo=moment.tzinfo or datetime.timezone.utc).timestamp()


def _seconds(microseconds: Any) -> np.ndarray:
    return _floats(microseconds.cast(pa.int64())) / 1e6


def _floats(values: Any) -> np.ndarray:
    return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
