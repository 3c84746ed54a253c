"""Tells an ordinary step from a reset, by how far the observation moves."""

import numpy as np

_SAMPLE, _PIECE = 20_000, 2**16
_FEWEST_STEPS = 12  # With fewer, nothing is ordinary yet.
_MOST_STREAMS = 256


class Motion:
    """Row i moves to its next observation or, where there are none, to the following row."""

    def __init__(self, observations: np.ndarray, following: np.ndarray | None, ends: np.ndarray):
        self._from = observations
        self._to = observations[1:] if following is None else following
        inner = np.flatnonzero(~ends)
        inner = np.random.default_rng(0).choice(inner, min(len(inner), _SAMPLE), replace=False)
        self._enough = len(inner) >= _FEWEST_STEPS
        self.is_smooth = False
        if self._enough:
            self._spread = observations[inner].std(axis=0, dtype=np.float64)
            self._usual = np.quantile(moves := self._moves(inner), 0.75, axis=0)
            self._fixed = ~moves.any(axis=0)  # Within an episode, as a goal is.
            # A column that seldom changes, or is all noise, shows nothing of a step's size.
            self._slow = (self._usual > 0) & (self._usual < self._spread / 2)
            self.is_smooth = bool(self._slow.any())
            self._ordinary = self._sizes(inner) if self.is_smooth else np.zeros(1)

    def are_resets(self, rows: np.ndarray) -> bool:
        """Whether most of these rows move much further than an ordinary step."""
        if not self.is_smooth or not len(rows := rows[rows < len(self._to)]):
            return False
        return bool(np.median(self._sizes(rows)) > 2.5 * np.quantile(self._ordinary, 0.75))

    def are_steps(self, rows: np.ndarray) -> bool:
        """Whether nearly all of these rows move no further than one, which is not far."""
        if not self.is_smooth:
            return False
        rows = rows[rows < len(self._to)]
        if not len(rows) or self._moves(rows)[:, self._fixed].any(axis=1).mean() > 0.5:
            return False
        return bool(np.quantile(self._sizes(rows), 0.9) <= 2 * np.quantile(self._ordinary, 0.9) < 1)

    def jumps(self) -> np.ndarray:
        """[N]: true where most slow columns at once move far, and much further than just before
        and after. A controller that starts fast and then settles makes no such move."""
        jumps = np.zeros(len(self._from), bool)
        if self.is_smooth:
            limits = np.maximum(4 * self._usual, self._spread / 3)
            limits = np.where(self._slow, limits, np.inf).astype(np.float32)
            for top in range(0, len(self._to), _PIECE):
                rows = np.arange(top - 1, min(top + _PIECE, len(self._to)) + 1)
                moves = self._moves(rows.clip(0, len(self._to) - 1))
                far = moves[1:-1] > np.maximum(limits, 2 * np.maximum(moves[:-2], moves[2:]))
                jumps[rows[1:-1]] = np.count_nonzero(far, axis=1) > self._slow.sum() / 2
        return jumps

    def is_scattered(self) -> bool:
        """Whether, in every column, many a row is as far from the next as from any other."""
        if not (self._enough and self._spread.any()):
            return False
        return bool((self._usual >= 0.75 * self._spread).all())

    def stride(self) -> int | None:
        """The distance at which rows do follow each other, if there is one."""
        head = self._from[:2000, :32].astype(np.float64)
        if len(head) < _FEWEST_STEPS or not (varying := head.std(axis=0) > 0).any():
            return None
        head = head[:, varying] / head[:, varying].std(axis=0)
        lags = range(1, min(_MOST_STREAMS, len(head) // 4) + 1)
        sizes = np.array([np.median(np.abs(head[k:] - head[:-k]).mean(axis=1)) for k in lags])
        return int(sizes.argmin()) + 1 if sizes.min() < sizes[0] / 3 else None

    def _moves(self, rows: np.ndarray | slice) -> np.ndarray:
        return np.abs(self._to[rows] - self._from[rows])

    def _sizes(self, rows: np.ndarray) -> np.ndarray:
        moves = self._moves(rows)[:, self._slow] / self._spread[self._slow]
        return np.sqrt(np.mean(moves * moves, axis=1))


def discontinuities(observations: np.ndarray, next_observations: np.ndarray) -> np.ndarray:
    """[N]: true where the next row does not start from this row's next observation."""
    following, reached = observations[1:], next_observations[:-1]
    apart = np.ones(len(observations), bool)
    for top in range(0, len(following), _PIECE):
        rows = slice(top, min(top + _PIECE, len(following)))
        # The two columns may have been stored at different precisions.
        apart[rows] = ~np.isclose(following[rows], reached[rows], rtol=2e-3, atol=1e-7).all(axis=1)
    return apart
