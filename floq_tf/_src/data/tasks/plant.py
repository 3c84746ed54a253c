"""What an engineer knows of a plant, and asks of its next controller."""

from typing import Annotated, Literal

from floq_tf._src.utils.changes import ALWAYS
from floq_tf._src.utils.settings import Finite, Positive, Settings


class Plant(Settings):
    """What is known of the plant behind a log. Estimates and tuning read it.

    Columns have the names that `python -m floq_tf.describe` shows. See docs/control.md.

    Args:
      set_points: the observed columns that act on the plant only through its controller. With None,
        they are those that seldom change and that another column follows.
      unconfounded: declares that the logged actions were random, or chosen from the logged columns
        alone, so that all their variation counts as evidence. None is True for a simulator's data.
      signs: the direction in which an action moves a column in the long run, as in
        `{'valve': {'temperature': 1}}`. A model that disagrees gets no say.
      limits: the lowest and the highest value of a column, as in `{'temperature': (None, 83)}`.
      travel: the most that an action may move in a step, on average, as in `{'valve': 0.5}`.

    >>> tank = floq_tf.Plant(signs={"valve": {"temperature": 1}}, travel={"valve": 0.5})
    """

    set_points: Annotated[str | tuple[str, ...] | None, ALWAYS] = None
    unconfounded: Annotated[bool | None, ALWAYS] = None
    signs: Annotated[dict[str, dict[str, Literal[-1, 1]]] | None, ALWAYS] = None
    limits: Annotated[dict[str, tuple[Finite | None, Finite | None]] | None, ALWAYS] = None
    travel: Annotated[dict[str, Positive] | None, ALWAYS] = None
