"""A small network that walks the ant in a given direction: see docs/paper.md#the-data.

It stands in for OGBench's expert, which the benchmark does not ship.
"""

from pathlib import Path

import numpy as np

RESTING_JOINTS = np.array([0, 0.87, 0, -0.87, 0, -0.87, 0, 0.87])
RESTING_HEIGHT = 0.55


class AntWalker:
    def __init__(self) -> None:
        with np.load(Path(__file__).with_suffix(".npz")) as weights:
            self._layers = [(weights[f"kernel_{i}"], weights[f"bias_{i}"]) for i in range(3)]

    def __call__(self, observation: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """The action [8] for the ant's `observation` [29] and a unit vector `heading` [2]."""
        x = _in_own_frame(observation, heading)
        for kernel, bias in self._layers[:-1]:
            x = np.maximum(x @ kernel + bias, 0)
        kernel, bias = self._layers[-1]
        return np.tanh(x @ kernel + bias)


def _in_own_frame(observation: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """The network's inputs. They are of about unit size, and the same wherever the ant faces."""
    _, height, orientation, joints, velocity, rates, joint_rates = np.split(
        observation, [2, 3, 7, 15, 17, 21]
    )
    w, x, y, z = orientation
    undo_yaw = np.exp(-1j * np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)))
    heading, velocity = complex(*heading) * undo_yaw, complex(*velocity) * undo_yaw
    return np.concatenate([
        8 * (height - RESTING_HEIGHT),
        [6 * (x * z - w * y), 6 * (y * z + w * x)],  # The tilt.
        [velocity.real, velocity.imag, 2 * heading.real, 2 * heading.imag],
        2.5 * (joints - RESTING_JOINTS),
        rates,
        joint_rates / 3,
    ])  # fmt: skip
