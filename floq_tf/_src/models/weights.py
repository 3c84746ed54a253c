"""Finds a module's weights, under the names that checkpoints store."""

import inspect
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import keras
import tensorflow as tf

from floq_tf._src.models.networks.base import Network
from floq_tf._src.utils.errors import InputError

Named = dict[str, keras.Variable]


class Owner(keras.Model):
    """A model whose weights are named by the attributes that hold them."""

    def __init__(self, name: str):
        super().__init__(name=name, dtype="float32")
        self.built = True
        self._of_keras = " ".join([*vars(self), "_of_keras", "_tracked_too"])

    def own_attributes(self) -> dict[str, Any]:
        """Without those of Keras, and without TensorFlow's tracking, which it adds later."""
        theirs = self._of_keras.split()
        return {k: x for k, x in vars(self).items() if not (k in theirs or k.startswith("_self_"))}

    def track_weights(self) -> None:
        """Shows Keras those inside helper objects, which it would neither list nor save."""
        tracked = {id(weight) for weight in self.weights}
        found = (holder for _, holder in _holders(self, self.name + "/", set()))
        self._tracked_too = [x for x in found if not tracked.issuperset(map(id, _own(x)))]


def of_modules(modules: dict[str, Any]) -> Named:
    """A network's go by its name. Keras makes up other layers' names, so theirs go by attribute."""
    found: Named = {}
    for place, holder in _holders(modules, "", set()):
        own = _own(holder)
        named = holder.named_weights() if isinstance(holder, Network) else {}
        for name, weight in [*named.items(), *((f"{place}{i}", w) for i, w in enumerate(own))]:
            if any(weight is known for known in found.values()):
                continue
            if found.setdefault(name, weight) is not weight:
                raise InputError(f"Two networks are named {holder.name!r}. Rename {place[:-1]}.")
    return found


def start_targets(pairs: Sequence[tuple[keras.Layer, keras.Layer]]) -> None:
    """Each target network starts equal to its online one, and no loss trains it."""
    for target, online in pairs:
        target.set_weights(online.get_weights())
        target.trainable = False


def missing_networks(wanted: Named, saved: Collection[str]) -> dict[str, str]:
    """Each weight's network, where that was not saved. One saved with more layers is refused."""
    ours, theirs = {name: network_of(name) for name in wanted}, set(map(network_of, saved))
    for name in saved:
        if name not in ours and network_of(name) in ours.values():
            raise InputError(f"The saved weights do not fit the settings: see {name}.")
    return {name: network for name, network in ours.items() if network not in theirs}


def is_users(name: str) -> bool:
    """Whether the weight of this name is in a Keras model that was given as a `network`."""
    return "/member_" in name


def hidden_kernels(modules: Any) -> list[str]:
    networks = [holder for _, holder in _holders(modules, "", set()) if isinstance(holder, Network)]
    return [name for network in networks for name in network.hidden_kernels()]


def network_of(name: str) -> str:
    """A network's name, or else the attribute of a module, or the encoders of one of its inputs."""
    first, second, *_ = name.split("/")
    return first if re.fullmatch(r"(dense|norm|member)_\d+", second) else f"{first}/{second}"


def _own(holder: keras.Layer | keras.Variable) -> list[keras.Variable]:
    return [holder] if isinstance(holder, keras.Variable) else holder.weights


def _holders(value: Any, place: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """The Keras layers and variables in lists, dicts and the attributes of plain objects."""
    for path, leaf in keras.tree.flatten_with_path(value):
        here = place + "".join(f"{key}/" for key in path)
        if id(leaf) in seen or inspect.isclass(leaf) or inspect.ismodule(leaf):
            continue
        seen.add(id(leaf))
        if isinstance(leaf, Owner):
            yield from _holders(leaf.own_attributes(), here, seen)
        elif isinstance(leaf, keras.Variable) or (isinstance(leaf, keras.Layer) and leaf.built):
            yield here, leaf
        elif isinstance(leaf, keras.Layer):
            raise InputError(f"{here[:-1]} is not built. Call it once in `__init__`.")
        elif isinstance(leaf, tf.Variable | tf.Module):
            raise InputError(f"{here[:-1]} cannot be saved. Use a built Keras layer or variable.")
        elif hasattr(leaf, "__dict__") and not type(leaf).__module__.startswith("tensorflow"):
            yield from _holders(vars(leaf), here, seen)
