"""The global random generators that an environment may draw from, in place of its own."""

import contextlib
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np


class Generators:
    """NumPy's and Python's for one episode. The caller's own go on as if it had not been played."""

    def __init__(self, seed: int):
        self._numpy = np.random.PCG64(np.random.SeedSequence([seed, 2]))
        self._python = random.Random(seed).getstate()
        if torch := sys.modules.get("torch"):
            torch.manual_seed(seed)

    @contextlib.contextmanager
    def lent(self) -> Iterator[None]:
        callers = random.getstate()
        random.setstate(self._python)
        try:
            with global_generator(self._numpy):
                yield
        finally:
            self._python = random.getstate()
            random.setstate(callers)


@contextlib.contextmanager
def global_generator(generator: np.random.BitGenerator) -> Iterator[None]:
    """Lends `generator` to code that draws from `np.random`, as OGBench's mazes and oracles do."""
    module: Any = np.random  # NumPy's type stubs lack these two functions.
    previous = module.get_bit_generator()
    module.set_bit_generator(generator)
    try:
        yield
    finally:
        module.set_bit_generator(previous)
