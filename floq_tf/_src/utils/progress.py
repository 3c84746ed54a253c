"""Progress bars for work that is usually too quick to need one."""

from tqdm import tqdm


def bar(task: str, total: int, unit: str) -> tqdm:
    """It shows on a terminal, after half a second, and leaves no trace."""
    return tqdm(
        desc=task, total=total, unit=unit, unit_scale=True, disable=None, delay=0.5, leave=False
    )
