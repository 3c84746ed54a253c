"""Independent seeds from one."""

import zlib

import numpy as np


def derive(seed: int, purpose: str, index: int = 0) -> int:
    """A 31-bit seed that depends on nothing else, so no stream disturbs another."""
    sequence = np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), index])
    return int(sequence.generate_state(1)[0] >> 1)
