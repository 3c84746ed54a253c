"""An oven with a dead time, a rate-limited burner and a fan, and the log of its slow controller."""

import numpy as np
import pandas as pd

import floq_tf

COLUMNS = {"observations": ["heat", "target", "weather"], "actions": ["burner", "fan"]}
INCUMBENT, RATE, DELAY = "mode == 'AUTO'", 5.0, 2


def control(gain, heat, target, burner):
    """Towards the burner that holds the target, and further by `gain` for each degree of error."""
    wanted = np.clip(target - 20 + gain * (target - heat), 0, 100)
    return np.clip(wanted, burner - RATE, burner + RATE)


def log(rows=12_000, gain=0.0, overrides=True, seed=0):
    """The weather and the targets depend on the seed alone."""
    random, operator = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    heat, target, weather, burners, manual, found = 60.0, 60.0, 0.0, [40.0] * DELAY, 0, []
    for _ in range(rows):
        burner, fan = control(gain, heat, target, burners[-1]), 0.0
        manual = manual or 12 * (overrides and operator.random() < 0.01)
        if manual:
            burner = np.clip(burners[-1] + operator.uniform(-RATE, RATE), 0, 100)
            fan = float(operator.random() < 0.5)
        seen, mode, manual = (
            (heat, target, weather),
            "MAN" if manual else "AUTO",
            max(manual - 1, 0),
        )
        arrived, *burners = *burners, burner
        heat += 0.1 * (20 + weather + arrived - 10 * fan - heat) + random.normal(0, 0.02)
        found.append((*seen, burner, fan, mode, -abs(heat - target)))
        weather = 0.995 * weather + random.normal(0, 0.2)
        choice, is_due = random.choice([50.0, 60.0, 70.0]), random.random() < 0.02
        target = choice if is_due else target
    names = [*COLUMNS["observations"], *COLUMNS["actions"], "mode", "reward"]
    return pd.DataFrame(found, columns=names)


def dataset(rows=12_000, **options):
    return floq_tf.Dataset.load(log(rows), COLUMNS, **options)
