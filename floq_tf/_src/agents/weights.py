"""Finds a module's weights, under the names that checkpoints store."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import keras
import tensorflow as tf

from floq_tf._src.base.errors import InputError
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


def trained(weights: Named, targets: Sequence[tuple[keras.Layer, keras.Layer]]) -> Named:
    """Those of `weights` that a loss moves."""
    following = {id(weight) for target, _ in targets for weight in target.weights}
    return {name: w for name, w in weights.items() if w.trainable and id(w) not in following}


def by_network(weights: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Grouped by an MLP's name, or else by a view's encoders or the attribute of a module."""
    networks: dict[str, dict[str, Any]] = {}
    for name, weight in weights.items():
        first, second, *_ = name.split("/")
        is_mlp = re.fullmatch(r"(dense|norm)_\d+", second)
        networks.setdefault(first if is_mlp else f"{first}/{second}", {})[name] = weight
    return networks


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
