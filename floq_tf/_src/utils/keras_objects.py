"""Keras models and optimisers as settings: literals that a config.gin can hold."""

import contextlib
import inspect
import json
import random
import sys
from collections.abc import Iterator
from typing import Annotated, Any, TypeAlias

import pydantic

from floq_tf._src.utils import user_code
from floq_tf._src.utils.errors import InputError

Description: TypeAlias = str | dict[str, Any]
"""A name, or what `keras.saving.serialize_keras_object` gives."""

_GIVEN_CLASSES: dict[str, type] = {}  # Those of models from Python, which may be local ones.
_OF_A_LAYER = {"trainable", "batch_shape", "inbound_nodes"}
_OF_ONE_INSTANCE = "shared_object_id", "compile_config", "build_config"


def _describe_network(value: Any) -> Any:
    import keras  # Sweeps and reports read settings without TensorFlow.

    if isinstance(value, keras.Model):
        if any(layer.weights and not layer.trainable for layer in value._flatten_layers()):
            raise ValueError(
                "a copy gets new weights, so its frozen layers would stay random. Pass a function "
                "that makes the model and loads them"
            )
        _GIVEN_CLASSES.update({type(x).__name__: type(x) for x in value._flatten_layers()})
        description = _serialized(value)
        # Keras's config silently lacks the arguments of a subclass that has no `get_config`.
        has_no_config = type(value).get_config is keras.Model.get_config
        if has_no_config and not _are_alike(value, _deserialized(description)):
            raise ValueError("its class needs a get_config, or pass a function that makes it")
        return description
    if callable(value):
        is_plain = inspect.isfunction(value) and not hasattr(value, "__wrapped__")
        if not (is_plain and value.__qualname__.isidentifier()):
            raise ValueError("pass a keras.Model, or a plain function from the top of a module")
        return f"{value.__module__}:{value.__qualname__}"
    return value


def _describe_optimizer(value: Any) -> Any:
    import keras

    if isinstance(value, keras.optimizers.Optimizer):
        _GIVEN_CLASSES[type(value).__name__] = type(value)
        return _serialized(value)
    return value


def _unless_literal(describe: Any) -> pydantic.BeforeValidator:
    return pydantic.BeforeValidator(
        lambda value: value if isinstance(value, str | dict | None) else describe(value)
    )


# To a type checker these are Any, since they take objects and hold descriptions.
NetworkSetting: Any = Annotated[str | dict | None, _unless_literal(_describe_network)]
OptimizerSetting: Any = Annotated[str | dict | None, _unless_literal(_describe_optimizer)]


def make_network(description: Description, inputs: int, outputs: int) -> Any:
    """A new `keras.Model`, with new weights."""
    if isinstance(description, str):
        return user_code.function(description, "network")(inputs, outputs)
    return _deserialized(description)


def make_optimizer(description: Description, learning_rate: float) -> Any:
    """A new Keras optimiser. Only one that is given by its name takes `learning_rate`."""
    import keras

    if isinstance(description, dict):
        return _deserialized(description)
    try:
        return type(keras.optimizers.get(description))(learning_rate=learning_rate)
    except ValueError:
        raise InputError(f"Agent.optimizer = {description!r}: Keras has no such one.") from None


def modules(value: Any) -> set[str]:
    """Those that a setting's value needs, beyond Keras's own."""
    return {module for module, _ in _classes(value)}


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Layers without a seed draw one from Python's generator. It is left as it was."""
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)


def _serialized(value: Any) -> dict[str, Any]:
    """The same for equal objects: Keras numbers layers by how many the process has made."""
    import keras

    names: dict[str, str] = {}

    def without_identity(entry: dict[str, Any]) -> dict[str, Any]:
        if "name" in entry and entry.keys() & _OF_A_LAYER:
            names.setdefault(entry["name"], f"layer_{len(names)}")
        if "learning_rate" in entry:
            entry.pop("name", None)
        return {key: x for key, x in entry.items() if key not in _OF_ONE_INSTANCE}

    def renamed(x: Any, is_name: bool = False) -> Any:
        if isinstance(x, dict):
            return {key: renamed(item, key == "name") for key, item in x.items()}
        if isinstance(x, list):  # A reference to a layer is [name, node, tensor].
            return [renamed(item, i == 0 and len(x) == 3) for i, item in enumerate(x)]
        return names.get(x, x) if is_name else x

    text = json.dumps(keras.saving.serialize_keras_object(value))
    return renamed(json.loads(text, object_hook=without_identity))


def _are_alike(model: Any, copy: Any) -> bool:
    """In the plain attributes of their layers, as far as both have made those yet."""

    def plain(layer: Any) -> dict[str, Any]:
        found = {k: getattr(x, "__name__", x) for k, x in vars(layer).items() if k[0] != "_"}
        kept = found.keys() - {"name", "built"}
        return {k: found[k] for k in kept if isinstance(found[k], int | float | str)}

    ours, theirs = (list(map(plain, x._flatten_layers())) for x in (model, copy))
    return ours[0] == theirs[0] if model.built and len(ours) > len(theirs) else ours == theirs


def _deserialized(description: dict[str, Any]) -> Any:
    import keras

    own = {
        name: getattr(sys.modules.get(module), name, _GIVEN_CLASSES.get(name))
        for module, name in _classes(description)
    }
    try:
        found = {name: cls for name, cls in own.items() if cls}
        return keras.saving.deserialize_keras_object(json.loads(json.dumps(description)), found)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(
            f"Keras cannot make a {description.get('class_name')} again from its config. Define "
            "its classes first, or give a network as a function that makes it. Keras says: "
            + str(error).strip().splitlines()[-1][:300]
        ) from error


def _classes(value: Any) -> Iterator[tuple[str, str]]:
    """The module and the name of each class of the user's in a description."""
    if isinstance(value, dict):
        module = value.get("module", "keras") or "__main__"
        if "class_name" in value and module.partition(".")[0] not in ("keras", "builtins"):
            yield module, value["class_name"]
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _classes(item)
