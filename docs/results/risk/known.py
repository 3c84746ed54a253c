"""Learns distributions of returns that are known exactly, and appends the errors to a CSV file.

python docs/results/risk/known.py known.csv flow 3,4,5,6,7 [rate [updates [name=value ...]]]
"""

import ast
import dataclasses
import sys
import time
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
from scipy import stats

import floq_tf
from floq_tf import extend

HORIZON, ROWS, BATCH = 10, 200_000, 256
LEVELS = (np.arange(500) + 0.5) / 500
STATES = np.array([(left, x) for left in (1, 4, 7, 10) for x in (0.25, 0.5, 0.9)])
WIDTHS = (64, 64, 64)
CRITICS = {  # With the rate and the updates of the study.
    "flow": (
        floq_tf.FlowCritic(
            distributional=True, hidden=WIDTHS, distilled_hidden=WIDTHS, members=1,
            noise_samples=1, time_embedding="scalar",
        ), 1e-2, 4000,
    ),
    "quantile": (floq_tf.QuantileCritic(hidden=WIDTHS, members=1), 1e-2, 1400),
}  # fmt: skip


class Crashes:
    """A step pays 1 ± 0.2. With a chance of 0.04 x, it also costs 10 and ends the episode."""

    def draw(self, x, random):
        crashed = random.random(len(x)) < 0.04 * x
        return random.normal(1, 0.2, len(x)) - 10 * crashed, crashed

    def quantiles(self, left, x):
        steps, chance = np.arange(1, left + 1), 0.04 * x
        weights = np.append((1 - chance) ** (steps - 1) * chance, (1 - chance) ** left)
        means, counts = np.append(steps - 10, left), np.append(steps, left)
        grid = np.linspace(-12, 14, 10_000)
        below = stats.norm.cdf(grid[:, None], means, 0.2 * np.sqrt(counts)) @ weights
        return np.interp(LEVELS, below, grid)


class Delays:
    """A step costs an exponential time with a mean of 2 x, so a return has a gamma distribution."""

    def draw(self, x, random):
        return -random.exponential(2 * x), np.zeros(len(x), bool)

    def quantiles(self, left, x):
        return -stats.gamma.isf(LEVELS, left, scale=2 * x)


def observe(left, x):
    return np.stack([(left - 5) / 3, 3 * x - 1.5], axis=1)


def transitions(task, seed):
    """Rows of the observation, the reward, the discount and the next observation."""
    random = np.random.default_rng(seed)
    left, x = random.integers(1, HORIZON + 1, ROWS), random.random(ROWS)
    rewards, ended = task.draw(x, random)
    columns = observe(left, x), rewards, ~ended & (left > 1), observe(left - 1, x)
    return np.column_stack(columns).astype(np.float32)


def trainer(settings, rate, updates):
    """A function from a table and a seed to a trained critic. It compiles once."""
    problem = extend.Problem(2, 1, 1, reward_min=-10, reward_max=2, discount=0.9, seed=0)
    critic = settings.build(problem)
    adam = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(rate, updates))
    adam.build(critic.trainable_weights)

    def update(table, step):
        noise, action = extend.Noise(0, step), tf.zeros([BATCH, 1])
        rows = tf.gather(table, tf.cast(ROWS * noise.uniform("rows", [BATCH]), tf.int32))
        with tf.GradientTape() as tape:
            loss = critic.td_loss(
                rows[:, :2], action, rows[:, 2], rows[:, 3], rows[:, 4:], action, noise
            )
        adam.apply(tape.gradient(loss, critic.trainable_weights), critic.trainable_weights)
        critic.update_targets(0.05)
        return [step + 1]

    @tf.function(jit_compile=True, autograph=False)
    def learn(table, first, count):
        tf.while_loop(lambda i: i < first + count, lambda i: update(table, i), [first])

    def train(table, seed):
        learn(table, tf.constant(0), tf.constant(1))  # So that compiling is not timed.
        critic.set_weights(settings.build(dataclasses.replace(problem, seed=seed)).get_weights())
        adam.set_weights([0 * x for x in map(np.array, adam.variables)])
        started = time.process_time()
        learn(table, tf.constant(seed * updates), tf.constant(updates))
        return critic, time.process_time() - started

    return train


def errors(critic, task, num_steps):
    exact = np.array([task.quantiles(int(left), x) for left, x in STATES])
    inputs = observe(*STATES.T), np.zeros([len(STATES), 1]), np.tile(LEVELS, [len(STATES), 1])
    found = critic.quantiles(*(tf.constant(x, tf.float32) for x in inputs), num_steps)
    gaps = np.mean(found, axis=0) - exact
    return {
        "wasserstein": np.abs(gaps).mean(),
        "worst_tenth": np.abs(gaps[:, LEVELS < 0.1].mean(axis=1)).mean(),
    }


def main(path, name, seeds, rate=None, updates=None, *changes):
    settings, own_rate, own_updates = CRITICS[name]
    rate, updates = float(rate or own_rate), int(updates or own_updates)
    pairs = (change.split("=") for change in changes)
    train = trainer(settings.copy(**{k: ast.literal_eval(v) for k, v in pairs}), rate, updates)
    for task in (Crashes(), Delays()):
        for seed in map(int, seeds.split(",")):
            critic, seconds = train(transitions(task, seed), seed)
            run = {"critic": name, "changes": " ".join(changes), "rate": rate, "updates": updates}
            run |= {"task": type(task).__name__.lower(), "seed": seed, "core_seconds": seconds}
            counts = (1, 2, 4, 8, 16, 32) if name == "flow" else (1,)
            rows = pd.DataFrame(run | {"steps": k} | errors(critic, task, k) for k in counts)
            rows.round(4).to_csv(path, mode="a", header=not Path(path).exists(), index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
