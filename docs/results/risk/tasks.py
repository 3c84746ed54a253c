"""Two risky tasks, for many episodes at once, each with its best possible CVaR.

    python docs/results/risk/tasks.py

The best CVaR at level r is the most of b - E[(b - return)+] / r over b (Rockafellar and Uryasev
2000). Dynamic programming finds that expectation, with what is left of b as part of the state.
"""

import numpy as np
from scipy import stats

import floq_tf

LEVELS = 0.1, 0.25


class PointMass:
    """CODAC's (Ma et al. 2021): the short way to the goal crosses a disc where steps are risky."""

    horizon, chance, penalty = 30, 0.03, 10.0

    def starts(self, count, random, for_data=False):
        return random.uniform(*((0.05, 0.95) if for_data else (0.8, 0.85)), (count, 2))

    def step(self, states, actions, random):
        distance = np.linalg.norm(states - 0.1, axis=1)
        hit = self.is_risky(states) & (random.random(len(states)) < self.chance)
        rewards = -distance - 0.1 - self.penalty * hit
        return np.clip(states + 0.1 * actions, 0, 1), rewards, distance < 0.05

    def behave(self, states, random):
        """A third of the data's actions head for the goal, which random ones would seldom find."""
        heads = random.random((len(states), 1)) < 1 / 3
        actions = np.where(heads, 1 - 10 * states, 0) + np.where(heads, 0.3, 1) * random.uniform(
            -1, 1, states.shape
        )
        return np.clip(actions, -1, 1)

    def is_risky(self, states):
        return np.linalg.norm(states - 0.5, axis=-1) <= 0.3 + 1e-9

    def shortfalls(self):
        """Thresholds b, and the least E[(b - return)+] of each, on a grid of 0.025."""
        b, axis = np.arange(-40, 0.01, 0.05), np.linspace(0, 1, 41)
        states = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
        distance = np.linalg.norm(states - 0.1, axis=-1)
        chances, least = self.chance * self.is_risky(states), np.zeros((41, 41, len(b))) + b + 99
        for _ in range(self.horizon):
            for side in (0, 1):  # An action reaches any point within four cells on each axis.
                moves = [np.clip(np.arange(41) + move, 0, 40) for move in range(-4, 5)]
                least = np.min([least.take(move, side) for move in moves], axis=0)
            least[distance < 0.05 - 1e-9] = 0
            for cell in np.ndindex(41, 41):
                left = b + distance[cell] + 0.1 + np.array([[0], [self.penalty]])
                after = np.interp(np.minimum(left, 0), b, least[cell]) + np.maximum(left, 0)
                least[cell] = np.array([1 - chances[cell], chances[cell]]) @ after
        weights = np.array([0.25, 0.5, 0.25])
        return b, np.einsum("i,j,ijb->b", weights, weights, least[32:35, 32:35])


class Currency:
    """1R2R's (Rigter et al. 2023): sell a holding within 20 steps, at a rate that drifts up.

    A state is the step, the holding and the rate. The holding starts at 1, where theirs is 100.
    Actions from -1 to 1 sell from none to all of it. Theirs sell none anywhere below 0.
    """

    horizon = 20

    def starts(self, count, random, for_data=False):
        if for_data:  # Random selling never has much left near the end.
            steps = random.integers(self.horizon, size=count)
            return np.column_stack([steps, *random.uniform([0, 0.3], [1, 2.5], (count, 2)).T])
        return np.column_stack([np.zeros(count), np.ones(count), random.normal(1, 0.05, count)])

    def step(self, states, actions, random):
        step, holding, rate = states.T
        sold = holding * (actions[:, 0] + 1) / 2
        next_rate = np.clip(self.drifted(rate) + random.normal(0, 0.2, len(rate)), 0, 5)
        ended = (step + 1 == self.horizon) | (holding - sold < 0.001)
        return np.column_stack([step + 1, holding - sold, next_rate]), sold * rate, ended

    def behave(self, states, random):
        """Half of the data's actions sell nothing, and the others a uniformly random share."""
        return np.maximum(random.uniform(-3, 1, (len(states), 1)), -1)

    def drifted(self, rate):
        return rate + 0.05 * (1.5 - rate)

    def shortfalls(self):
        """A shortfall is proportional to the holding, so b is kept for each unit of that."""
        b, rates = np.linspace(0, 8, 641), np.linspace(0, 5, 201)
        edges = np.concatenate([[-np.inf], (rates[1:] + rates[:-1]) / 2, [np.inf]])
        moves = np.diff(stats.norm.cdf(edges, self.drifted(rates)[:, None], 0.2))
        least, kept = np.tile(b, (len(rates), 1)), np.linspace(0.05, 1, 20)[:, None]
        for _ in range(self.horizon):
            for i, (rate, later) in enumerate(zip(rates, moves @ least, strict=True)):
                left = (b - (1 - kept) * rate) / kept
                some_kept = kept * (np.interp(left, b, later) + np.maximum(left - b[-1], 0))
                least[i] = np.minimum(some_kept.min(axis=0), np.maximum(b - rate, 0))
        return b, np.diff(stats.norm.cdf(edges, 1, 0.05)) @ least


TASKS = {"point-mass": PointMass(), "currency": Currency()}


def play(task, policy, count, random, for_data=False):
    """Each step's episodes, states, actions, rewards, next states and ends."""
    episodes, states = np.arange(count), task.starts(count, random, for_data)
    for _ in range(task.horizon):
        actions = policy(states)
        next_states, rewards, ended = task.step(states, actions, random)
        yield episodes, states, actions, rewards, next_states, ended
        episodes, states = episodes[~ended], next_states[~ended]
        if not len(episodes):
            return


def random_data(task, seed, rows=200_000):
    """Transitions of the task's own random behaviour."""
    random = np.random.default_rng(seed)
    steps = play(task, lambda states: task.behave(states, random), 40_000, random, for_data=True)
    columns = [np.concatenate(x) for x in zip(*steps, strict=True)]
    picks = random.choice(len(columns[0]), rows, replace=False)
    _, states, actions, rewards, next_states, ended = (x[picks] for x in columns)
    return floq_tf.Dataset.from_transitions(states, actions, rewards, next_states, ended)


def scores(task, policy, seed, episodes=10_000):
    """The mean and the CVaRs of the undiscounted returns."""
    returns = np.zeros(episodes)
    for ids, _, _, rewards, _, _ in play(task, policy, episodes, np.random.default_rng([seed, 1])):
        returns[ids] += rewards
    returns.sort()
    tails = {f"cvar_{level}": returns[: int(level * episodes)].mean() for level in LEVELS}
    return {"mean": returns.mean()} | tails


def best_scores(task):
    b, shortfalls = task.shortfalls()
    tails = {f"cvar_{level}": np.max(b - shortfalls / level) for level in LEVELS}
    return {"mean": np.max(b - shortfalls)} | tails


if __name__ == "__main__":
    print("task,mean," + ",".join(f"cvar_{level}" for level in LEVELS))
    for name, task in TASKS.items():
        print(name, *(f"{score:.3f}" for score in best_scores(task).values()), sep=",")
