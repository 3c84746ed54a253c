"""The Keras model that a critic's or a policy's settings build."""

import dataclasses
import functools
import inspect
import json
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import keras
import tensorflow as tf

from floq_tf._src.models import update, weights
from floq_tf._src.models.parts import Batch, Part, Problem, Signature
from floq_tf._src.utils.settings import from_plain, to_plain
from floq_tf._src.utils.summaries import Report

P = TypeVar("P", bound=Part)


class Module(weights.Owner, Generic[P]):
    """A part with its networks, complete once it is constructed.

    Each Keras layer or variable among its attributes is saved, and trained unless it is a target.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        keras.saving.register_keras_serializable("floq_tf")(cls)
        cls.__init__ = _then_finish(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, settings: P, problem: Problem, name: str | None = None):
        super().__init__(name or type(settings).__name__)
        object.__delattr__(self, "loss")  # Keras keeps what `compile` gets there. Ours is a method.
        self.settings, self.problem = settings, problem

    @property
    def num_steps(self) -> int | None:
        """The steps that it iterates in training, which callers may vary. None if it does not."""
        return getattr(self.settings, "num_steps", None)

    def targets(self) -> Sequence[tuple[keras.Layer, keras.Layer]]:
        """Pairs of a target network and the online one, which it follows at `target_rate`."""
        return []

    def update_targets(self, rate: float | tf.Tensor) -> None:
        """Moves each target network this share of the way to its online one."""
        update.polyak_update(self.targets(), rate)

    def signatures(self) -> Sequence[Signature]:
        """Functions to export, beside those of every critic or policy: see docs/extending.md."""
        return []

    def diagnostics(self, batch: Batch) -> Report:
        """What to log at each evaluation. The batch is the same every time."""
        return Report()

    def get_config(self) -> dict[str, str]:
        problem = dataclasses.replace(self.problem, critic=to_plain(self.problem.critic))
        parts = {"settings": to_plain(self.settings), "problem": vars(problem)}
        return {name: json.dumps(part) for name, part in parts.items()}  # Keras leaves text alone.

    @classmethod
    def from_config(cls, config: dict[str, str]) -> "Module":
        settings, problem = arguments_of(config)
        return settings.build(problem)


def arguments_of(config: dict[str, str]) -> tuple[Any, Problem]:
    """The settings and the problem in a module's config."""
    problem = json.loads(config["problem"])
    problem["critic"] = from_plain(problem["critic"])
    return from_plain(json.loads(config["settings"])), Problem(**problem)


def _then_finish(construct: Callable[..., None]) -> Any:
    """After the last constructor of a chain, when the module has all of its networks."""

    @functools.wraps(construct)
    def constructor(module: Module, *arguments: Any, **options: Any) -> None:
        construct(module, *arguments, **options)
        if type(module).__init__ is constructor:
            module.track_weights()
            weights.start_targets(module.targets())

    constructor.__signature__ = inspect.signature(construct)  # type: ignore[attr-defined]
    return constructor
