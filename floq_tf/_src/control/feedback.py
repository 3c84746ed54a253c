"""The incumbent's feedback law, as a linear fit to its rows. A sound model must agree with it."""

import numpy as np

from floq_tf._src.control.linear import LinearModel
from floq_tf._src.data.tasks.histories import Histories

LENGTH = 3  # Steps of history, as many as a PID controller reads.
_MOST_ROWS = 100_000


class FeedbackLaw:
    """Maps states [..., length, O + A] to the incumbent's actions [..., A]."""

    def __init__(self, histories: Histories, actions: np.ndarray, is_incumbent: np.ndarray):
        rows = np.flatnonzero(is_incumbent)[-_MOST_ROWS:]
        known = histories.before(rows, LENGTH).reshape(len(rows), -1).astype(float)
        self._mean, self._usual = known.mean(axis=0), actions[rows].mean(axis=0, dtype=float)
        scale = np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), np.inf)
        fit = np.linalg.lstsq((known - self._mean) / scale, actions[rows] - self._usual, 1e-5)
        self._weights = fit[0] / scale[:, None]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        known = states[..., -LENGTH:, :].reshape(*states.shape[:-2], -1)
        return self._usual + (known - self._mean) @ self._weights

    def upsets(self, model: LinearModel, steps: int) -> np.ndarray:
        """[steps, A, O]: how far its loop around `model` is off after 1 is added to an action."""
        count, size = len(self._usual), len(model.moved)
        states, path = np.zeros((1, count, max(model.length, LENGTH), size + count)), []
        for step in range(steps):
            actions = self(states) - self(0 * states) + np.eye(count) * (step == 0)
            states = model.advanced(states, actions, np.array([0]))
            path.append(states[0, :, -1, :size])
        return np.array(path)

    def growth(self, model: LinearModel) -> float:
        """The spectral radius of its loop around `model`. Above 1, that loop is unstable."""
        is_free = np.append(model.moved, np.ones(len(self._usual), bool))
        is_free = np.tile(is_free, max(model.length, LENGTH))
        # No deviation, and then one in each number of the state.
        states = np.vstack([0 * is_free, np.eye(len(is_free))[is_free]])
        states = states.reshape(1, len(states), max(model.length, LENGTH), -1)
        following = model.advanced(states, self(states), np.array([0]))[0]
        jacobian = (following[1:] - following[0]).reshape(-1, len(is_free))[:, is_free]
        return float(np.abs(np.linalg.eigvals(jacobian)).max())
