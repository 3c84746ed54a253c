"""The memory limit of a container or a Slurm job, which the machine's own figures do not show."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

_MEMORY = (  # The controller, its limit, and what of its use cannot give way.
    ("", "memory.max", "anon"),
    ("memory", "memory.limit_in_bytes", "total_rss"),
)
_NO_LIMIT = OSError, ValueError, KeyError  # There is no such group, or it says "max".


def free_bytes(root: Path = Path("/")) -> Iterator[int]:
    """Within each group that holds this process."""
    for controller, limit, used in _MEMORY:
        for folder in _folders(root, controller):
            with contextlib.suppress(*_NO_LIMIT):
                usage = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield int((folder / limit).read_text()) - int(usage[used])


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """Version 2 names no controller. Slurm runs each task in a group below the job's."""
    group = Path()
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/")) if controller in controllers.split(",") else group
    return (root / "sys/fs/cgroup" / controller / path for path in (group, *group.parents))
