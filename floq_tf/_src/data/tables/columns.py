"""The columns of one or more files by role, as far as their names and shapes tell."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from floq_tf._src.data.tables import advice, roles
from floq_tf._src.data.tables.cells import Cells
from floq_tf._src.data.tables.load_report import LoadReport, listed
from floq_tf._src.data.tables.steps import Picks, Steps, StoredArray, Unreadable
from floq_tf._src.utils import images, layouts, memory
from floq_tf._src.utils.images import Cameras
from floq_tf._src.utils.spec import Layout

_BYTES_PER_ROW = 100  # Of rewards, flags, and the indices that order the rows.
MOST_COLUMNS = 20_000


class Columns:
    """No value is read, so what is too large or of the wrong shape is refused at once."""

    def __init__(
        self, files: Sequence[Steps], name: str, picks: Picks | None = None, rewarded: bool = True
    ):
        self._files, self.picks = files, {**files[0].picks, **roles.checked(picks)}
        self.env_name, self.reference_returns = files[0].env_name, files[0].reference_returns
        self.scaled_actions = files[0].scaled_actions
        self.certain = all(file.certain for file in files)
        self.report = report = LoadReport(name)
        report.notes = list(dict.fromkeys(note for file in files for note in file.notes))[:5]
        for warning in list(dict.fromkeys(text for file in files for text in file.warnings))[:5]:
            report.warn(warning)
        self._shapes = {k: tuple(x.shape) for file in files[::-1] for k, x in file.columns.items()}
        if len(self._shapes) > MOST_COLUMNS:
            report.fail(f"there are {len(self._shapes):,} columns, and may be {MOST_COLUMNS:,}.")
        report.roles = self.roles = roles.assign(self._shapes, self.picks, report)
        self._require("observations", "actions", *["rewards"] * rewarded)
        self.rows = 0
        for file in files:
            report.files.append((file.name, self.rows, file.lines))
            self.rows += self._check_shapes(file)
        self._list_ignored(roles.checked(picks))
        self._check_next_observations()
        self._check_memory()

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    @property
    def keys(self) -> list[str]:
        return list(self._shapes)

    @property
    def has_streams(self) -> bool:
        return "stream" in self or any(file.stream_length for file in self._files)

    def name(self, role: str) -> str:
        return repr(self.roles[role][0].partition("/")[0])

    def layout(self, role: str) -> Layout | None:
        """Of all but the images. One plain array has none."""
        names = self._own_names(role)
        return [(names[key], self._width(key)) for key in self.split(role)[0] if names[key]] or None

    def cameras(self) -> Cameras | None:
        names = self._own_names("observations")
        return [
            (names[key], images.frame_shape(self._shapes[key][1:], repr(key)))
            for key in self.split("observations")[1]
        ] or None

    def split(self, role: str) -> tuple[list[str], list[str]]:
        """A role's keys: those of numbers, and those of images."""
        images = [key for key in self.roles[role] if self._is_image(key, role)]
        return [key for key in self.roles[role] if not self._is_image(key, role)], images

    def _own_names(self, role: str) -> dict[str, str]:
        """A dict's keys go without the dict's name, and one plain array without any."""
        keys = self.roles[role]
        heads = {key.partition("/")[0] for key in keys}
        if len(heads) == 1 and all("/" in key for key in keys) and roles.canonical(min(heads)):
            return {key: key.partition("/")[2] for key in keys}
        is_plain = len(keys) == 1 and roles.canonical(keys[0]) and not self._is_cells(keys[0])
        return {key: "" if is_plain else key for key in keys}

    def ignore(self, role: str, reason: str | None, key: str | None = None) -> None:
        """Takes a role from one of its columns, or from all."""
        keys = [key] if key else self.roles[role]
        self.report.ignored += keys
        self.roles[role] = [other for other in self.roles[role] if other not in keys]
        if not self.roles[role]:
            del self.roles[role]
        if reason:
            self.report.warn(f"{keys[0]!r} is ignored: {reason}.")

    def check_column(self, key: str) -> None:
        """For one that has no role."""
        arrays = [file.columns.get(key, np.zeros(0)) for file in self._files]
        is_pickled = any(isinstance(x, StoredArray) and x.dtype.kind == "O" for x in arrays)
        if is_pickled or sum((*x.shape, 0)[0] for x in arrays) != self.rows:
            self.report.fail(f"{key!r} has no value that can be read for each row.")

    def _require(self, *required: str) -> None:
        if missing := [role for role in required if role not in self]:
            example = dict.fromkeys(missing, "...")
            hint = f"Name yours in Task.columns, or columns= in Dataset.load: {example}."
            if missing == ["rewards"]:
                hint += " Or compute it from the columns: see docs/own-data.md#your-own-reward."
            self.report.fail(
                f"there is no key for {' or '.join(missing)}. Keys found: "
                f"{listed(self._shapes, 30)}. {advice.for_missing(self._shapes) or hint} "
                f"{' '.join(self.report.notes)}".strip()
            )

    def _check_shapes(self, file: Steps) -> int:
        fail, first = self.report.fail, self.roles["observations"][0]
        where = f" in {file.name}" * (len(self._files) > 1)
        rows = (*getattr(file.columns.get(first), "shape", ()), 0)[0]
        for role, keys in list(self.roles.items()):
            for key in keys:
                if (array := file.columns.get(key)) is None:
                    fail(f"{file.name} has no column {key!r}, which other files have.")
                shape, pickled = tuple(array.shape), array.dtype.kind == "O"
                pickled &= role not in roles.PLACES or isinstance(array, StoredArray)
                is_optional = role in (*roles.PLACES, "ends", "starts") and role not in self.picks
                if is_optional and (pickled or shape[:1] != (rows,) or math.prod(shape) != rows):
                    reason = "it is pickled" if pickled else "it has no value for each row"
                    self.ignore(role, reason if shape[:1] > (1,) else None, key)
                    continue
                if isinstance(array, Unreadable):
                    fail(f"{key!r}{where} {array.problem}")
                if role not in roles.PLACES and array.dtype.kind not in "biufO":
                    fail(f"{key!r} has type {array.dtype}, not real numbers.")
                if pickled:
                    fail(f"{key!r} holds pickled Python objects. Save it as a numeric array.")
                if not shape or 0 in shape:
                    fail(f"{key!r} is empty{where}: its shape is {shape}.")
                if shape[0] != rows:
                    fail(
                        f"{key!r} has {shape[0]} rows but {first!r} has {rows}{where}: row "
                        f"{min(shape[0], rows)} is the first without a partner."
                    )
                if math.prod(shape[1:]) != self._width(key) or (
                    self._is_image(key, role) and shape[1:] != self._shapes[key][1:]
                ):
                    fail(f"{key!r} has shape {shape}{where}, but {self._shapes[key]} before.")
                if role not in roles.VECTORS and (
                    self._width(key) != 1 or (len(keys) > 1 and role not in roles.PLACES)
                ):
                    fail(f"{key!r} has shape {shape}, but {role} must be one [N] or [N, 1].")
        return rows

    def _list_ignored(self, named: Picks) -> None:
        """Warns of those that look as if they mattered, unless the user has `named` their role."""
        used = {key for keys in (*self.roles.values(), self.report.ignored) for key in keys}
        self.report.ignored += (ignored := [key for key in self._shapes if key not in used])
        settled = {*named, *["an ending"] * bool(set(named) & set(roles.FLAGS))}
        settled |= {"next_observations"} if "observations" in named else set()
        alike: dict[str | None, list[str]] = {}
        for key in ignored:
            is_due = key not in self._files[0].known and math.prod(self._shapes[key]) > 1
            kind = roles.resembled(key) if is_due else None
            alike.setdefault(None if kind in settled else kind, []).append(key)
        self.report.unused = alike.pop(None, [])
        for kind, keys in alike.items():
            self.report.misnamed += keys
            role = "'terminals', 'timeouts' or 'masks'" if kind == "an ending" else repr(kind)
            self.report.warn(
                f"{listed(map(repr, keys), 4)} is ignored. To use it, name it in columns as {role}."
            )

    def _check_next_observations(self) -> None:
        if "next_observations" in self:
            now, then = (self.roles[role] for role in roles.VECTORS[:2])
            widths = [sum(map(self._width, keys)) for keys in (now, then)]
            names = [[roles.suffix(key) for key in keys] for keys in (now, then)]
            unpaired = names[0] != names[1] and not set(self.picks) & set(roles.VECTORS[:2])
            images = [[self._shapes[key] for key in self.split(r)[1]] for r in roles.VECTORS[:2]]
            if (
                widths[0] != widths[1]
                or images[0] != images[1]
                or (unpaired and all(map(all, names)))
            ):
                name = self.name("next_observations")
                self.report.fail(f"{name} is not shaped like the observations.")

    def _check_memory(self) -> None:
        # Observations may stay on disk. The rest is held twice on its way to the device.
        needed = self.rows * (8 * sum(map(self._width, self.roles["actions"])) + _BYTES_PER_ROW)
        if needed > (available := memory.available()):
            self.report.fail(
                f"the {self.rows:,} rows of {self.name('observations')} need {needed / 1e9:,.1f} "
                f"GB of memory, and {available / 1e9:,.1f} GB is available. Use fewer rows."
            )

    def _is_cells(self, key: str) -> bool:
        return isinstance(self._files[0].columns.get(key), Cells)

    def _is_image(self, key: str, role: str) -> bool:
        dtype = self._files[0].columns.get(key, np.zeros(0)).dtype
        return role.endswith("observations") and images.is_image(self._shapes[key][1:], dtype)

    def _width(self, key: str) -> int:
        return math.prod(self._shapes[key][1:])


def as_columns(arrays: Any) -> dict[str, Any]:
    """From a dict that may hold dicts, lists and None."""
    columns: dict[str, Any] = {}
    for key, array in layouts.leaves(arrays).items():
        try:
            if array is not None:
                columns[key] = array if isinstance(array, StoredArray) else np.asarray(array)
        except ValueError:
            columns[key] = Unreadable(
                "has rows that differ in length. Put several arrays in a dict."
            )
    return columns
