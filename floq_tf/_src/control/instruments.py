"""Regression by instrumental variables, with a choice of inputs and a bootstrap."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

DRAWS = 64  # The first is the estimate, and the others are the bootstrap's.
_BLOCKS = 48
_FULLER, _RIDGE = 4, 1e-10
_WORTHWHILE = (
    5e-4  # The share of a response that one more input must explain, however long the log.
)


class Moments:
    """Of a table [N, C], and of its projection on `instruments` [N, K]. Both are centred.

    Attributes:
      responses: [C, C], the covariance that the instruments explain beyond chance.
    """

    def __init__(self, table: np.ndarray, instruments: np.ndarray):
        self._table, (self._rows, self.count) = table, instruments.shape
        gram = instruments.T @ instruments + 1e-8 * self._rows * np.eye(self.count)
        self._fitted = instruments @ np.linalg.solve(gram, instruments.T @ table)
        self._explained, self._whole = (x.T @ table / self._rows for x in (self._fitted, table))
        self.responses = self._explained - self.count / self._rows * self._whole

    def f_statistic(self, column: int, beside: Sequence[int] = ()) -> float:
        """Of the part of a column's response that those of the columns `beside` do not explain."""
        rest, others = np.eye(len(self._whole))[column], list(beside)
        gram, moments = self._explained[np.ix_(others, others)], self._explained[others, column]
        rest[others] = -np.linalg.lstsq(gram, moments)[0]
        explained, whole = (rest @ x @ rest for x in (self._explained, self._whole))
        return float(explained / (whole - explained + _RIDGE) * self._rows / self.count)

    def regress(self, column: int, choices: Sequence[list[int]]) -> np.ndarray:
        """[DRAWS, C]: the weights that turn a row into this column's error.

        Of the `choices` of inputs, it takes the one that the Bayesian information criterion picks.
        """
        fits = [self._liml(column, inputs) for inputs in choices]
        # The share alone would favour huge weights, which lower it just by adding noise.
        noise = min(error @ self._whole @ error for error, *_ in fits) + _RIDGE
        price = max(
            np.log(self._rows) / self._rows, _WORTHWHILE * self.responses[column, column] / noise
        )
        costs = [
            max(share, error @ self._explained @ error / noise) + price * len(inputs)
            for (error, _, share), inputs in zip(fits, choices, strict=True)
        ]
        (error, gram, _), inputs = fits[best := int(np.argmin(costs))], choices[best]

        # The wild bootstrap, over blocks of rows, since errors last.
        scores = self._fitted[:, inputs] * (self._table @ error)[:, None] / self._rows
        scores = np.add.reduceat(scores, np.arange(_BLOCKS) * self._rows // _BLOCKS)
        signs = np.random.default_rng(0).normal(size=(DRAWS - 1, _BLOCKS))
        draws = np.tile(error, (DRAWS, 1))
        draws[1:, inputs] += signs @ np.linalg.solve(gram, scores.T).T
        return draws

    def _liml(self, column: int, inputs: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
        """The weights, their normal matrix, and the share of the errors that is explained.

        This is limited-information maximum likelihood, with Fuller's correction. Two-stage least
        squares would drift towards plain least squares where the instruments are weak.
        """
        own = np.ix_([column, *inputs], [column, *inputs])
        explained, whole, ridge = self._explained[own], self._whole[own], np.eye(len(inputs) + 1)
        share = scipy.linalg.eigvalsh(explained, whole + _RIDGE * ridge, subset_by_index=[0, 0])[0]
        gram = explained - (share - _FULLER / self._rows) * whole + _RIDGE * ridge
        error = np.eye(len(self._whole))[column]
        error[inputs] = -np.linalg.solve(gram[1:, 1:], gram[1:, 0])
        return error, gram[1:, 1:], share
