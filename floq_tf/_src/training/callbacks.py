"""The caller's own code in the training loop."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import gin
import keras

from floq_tf._src.training.agent import Agent
from floq_tf._src.training.folder import Row
from floq_tf._src.utils import gin_files
from floq_tf._src.utils.errors import InputError

BoundCallback = functools.partial
"""A callback's class with the arguments that gin binds for it."""


class Callback:
    """Subclass it to watch or stop training, as with `keras.callbacks.Callback`.

    Pass instances to `fit(callbacks=[...])`. Gin knows a subclass by its name, and binds the
    arguments of its constructor: `TrainingLoop.callbacks = [@StopWhenSolved()]`.

    Attributes:
      agent: the agent as it is now. A callback may act with it, copy it and save it, but not
        change it.
      history: the rows of metrics so far, with those from before a resume.
      stop_training: set it to True, and the run saves, exports and ends after this step.

    >>> class StopWhenSolved(floq_tf.Callback):
    ...     def on_evaluation(self, step, logs):
    ...         self.stop_training = logs["evaluation/success"] >= 0.95
    >>> callback = StopWhenSolved()
    >>> callback.on_evaluation(1000, {"evaluation/success": 1.0})
    >>> callback.stop_training
    True
    """

    agent: Agent
    history: list[Row]
    stop_training = False

    def __init_subclass__(cls) -> None:
        if not type(cls).__module__.startswith("gin."):  # Gin derives a wrapper as it registers.
            with gin.unlock_config(), gin.config.interactive_mode():
                gin.register(cls, module="floq_tf.callbacks")

    def on_train_begin(self) -> None:
        """Before the first update of this call, also where it resumes a run."""

    def on_log(self, step: int, logs: Row) -> None:
        """After each row of metrics is written. `logs` is that row: see docs/metrics.md."""

    def on_evaluation(self, step: int, logs: Row) -> None:
        """After `on_log`, if the row holds the results of evaluation episodes."""

    def on_train_end(self) -> None:
        """After the last checkpoint and export, unless training failed or was interrupted."""


AnyCallback: TypeAlias = Callback | keras.callbacks.Callback


def checked(callbacks: Any) -> list[AnyCallback]:
    listed = list(callbacks) if isinstance(callbacks, Sequence) else [callbacks]
    if others := [callback for callback in listed if not isinstance(callback, AnyCallback)]:
        raise InputError(
            "callbacks must be instances of floq_tf.Callback's subclasses or of Keras's callbacks, "
            f"not {others[0]!r}."
        )
    return listed


@gin.register("TrainingLoop", module="floq_tf")
def _training_loop(callbacks: Sequence[Callback] = (), init_from: str | None = None) -> None:
    """Only gives gin the names `TrainingLoop.callbacks` and `TrainingLoop.init_from`."""


def init_from_in_gin() -> str | None:
    return gin.get_bindings(_training_loop, resolve_references=False).get("init_from")


def bound_in_gin() -> list[BoundCallback]:
    """Not yet constructed, since a sweep reads them in another process than it trains in."""
    references = gin.get_bindings(_training_loop, resolve_references=False).get("callbacks", [])
    bound = []
    for reference in references if isinstance(references, Sequence) else [references]:
        cls = getattr(getattr(reference, "configurable", None), "wrapped", None)
        if not (isinstance(cls, type) and issubclass(cls, Callback)):
            raise InputError(
                "TrainingLoop.callbacks must be a list such as [@MyCallback()], of subclasses of "
                f"floq_tf.Callback, not {references!r}."
            )
        bound.append(functools.partial(cls, **gin.get_bindings(reference.scoped_selector)))
    return bound


def construct(bound: Sequence[BoundCallback]) -> list[Callback]:
    try:
        return [make() for make in bound]
    except TypeError as error:
        raise InputError(f"A callback lacks a binding: {error}") from None


def text(bound: Sequence[BoundCallback]) -> str:
    """As a gin file. Each has a scope, in case two are of one class."""
    lines, references = [], []
    for number, make in enumerate(bound):
        name = f"callback{number}/floq_tf.callbacks.{make.func.__name__}"
        lines.append(f"import {make.func.__module__}\n")
        references.append(f"@{name}()")
        for argument, value in make.keywords.items():
            gin_files.check_literal(f"{make.func.__name__}.{argument}", repr(value))
            lines.append(f"{name}.{argument} = {value!r}\n")
    return "".join(lines) + f"TrainingLoop.callbacks = [{', '.join(references)}]\n" * bool(bound)
