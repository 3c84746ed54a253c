"""Finds a module's weights, under the names that checkpoints store."""

import inspect
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from floq_tf._src.base.errors import InputError
from floq_tf._src.learning.parts import Module
from floq_tf._src.networks.mlp import MLP

Named = dict[str, keras.Variable]


def of_modules(modules: dict[str, Any]) -> Named:
    """An MLP's go by its name. Keras makes up other layers' names, so theirs go by attribute."""
    found: Named = {}
    for place, holder in _holders(modules, "", set()):
        own = [holder] if isinstance(holder, keras.Variable) else holder.weights
        named = holder.named_weights() if isinstance(holder, MLP) else {}
        for name, weight in [*named.items(), *((f"{place}{i}", w) for i, w in enumerate(own))]:
            if any(weight is known for known in found.values()):
                continue
            if found.setdefault(name, weight) is not weight:
                raise InputError(f"Two networks are named {holder.name!r}. Rename {place[:-1]}.")
    return found


def trained(weights: Named, module: Module) -> Named:
    """Those of `weights` that the loss of `module` moves."""
    own = {id(w) for w in of_modules({"": module}).values() if w.trainable}
    own -= {id(w) for target, _ in module.targets() for w in target.weights}
    return {name: weight for name, weight in weights.items() if id(weight) in own}


def hidden_kernels(modules: Any) -> list[str]:
    networks = [holder for _, holder in _holders(modules, "", set()) if isinstance(holder, MLP)]
    return [name for network in networks for name in network.hidden_kernels()]


def _holders(value: Any, place: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """The Keras layers and variables in lists, dicts and the attributes of plain objects."""
    for path, leaf in keras.tree.flatten_with_path(value):
        here = place + "".join(f"{key}/" for key in path)
        if id(leaf) in seen or inspect.isclass(leaf) or inspect.ismodule(leaf):
            continue
        seen.add(id(leaf))
        if isinstance(leaf, keras.Variable) or (isinstance(leaf, keras.Layer) and leaf.built):
            yield here, leaf
        elif isinstance(leaf, keras.Layer | tf.Variable | tf.Module):
            raise InputError(f"{here[:-1]} cannot be saved. Use a built Keras layer or variable.")
        elif hasattr(leaf, "__dict__") and not type(leaf).__module__.startswith("tensorflow"):
            yield from _holders(vars(leaf), here, seen)
