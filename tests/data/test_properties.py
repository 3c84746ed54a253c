"""What must hold for any episodes, on seeded random ones."""

import numpy as np
import pandas as pd
import pytest

from floq_tf import Dataset
from floq_tf._src.data.replay.sampler import Sampler
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.spec import Transition
from tests import helpers


def episodes(random, count):
    """Random walks of random lengths, of which some end the task. Each reward is its row."""
    lengths, width = random.integers(2, 12, count), random.integers(1, 4)
    paths = [
        random.normal(0, 9, width) + random.normal(size=(n + 1, width)).cumsum(0) for n in lengths
    ]
    ends = np.isin(rows := np.arange(lengths.sum()), lengths.cumsum() - 1)
    masks = ~(ends & (random.random(len(rows)) < 0.5))
    now, then = np.vstack([x[:-1] for x in paths]), np.vstack([x[1:] for x in paths])
    actions = random.uniform(-1, 1, (len(rows), 2))
    return Transition(*map(np.float32, (now, actions, rows, masks, then, ends)))


@pytest.mark.parametrize("seed", range(24))
def test_shuffled_steps_give_their_episodes_back(seed, tmp_path):
    random = np.random.default_rng(seed)
    true = episodes(random, random.integers(1, 9))
    episode = np.cumsum(true.ends) - true.ends
    columns = {"episode": episode, "step": true.rewards - np.searchsorted(episode, episode)}
    columns |= {"reward": true.rewards, "terminal": true.masks == 0}
    vectors = {"obs": true.observations, "action": true.actions}
    vectors |= {"next_obs": true.next_observations} if (has_next := seed % 2) else {}
    columns |= {
        f"{name}_{i}": x for name, values in vectors.items() for i, x in enumerate(values.T)
    }
    table = pd.DataFrame(columns).sample(frac=1, random_state=seed)
    write = [table.to_csv, table.to_parquet, table.to_json][seed % 3]
    options = {"orient": "records", "lines": True, "double_precision": 15} if seed % 3 == 2 else {}
    write(tmp_path / "log", index=False, **options)

    data = Dataset.load(tmp_path / "log")
    rows = data.rewards.astype(int)
    usable = has_next | (true.ends == 0) | (true.masks == 0)
    assert sorted(rows) == np.flatnonzero(usable).tolist()
    np.testing.assert_array_equal(data.ends[:-1] == 1, np.diff(episode[rows]) != 0)
    assert (np.diff(rows)[data.ends[:-1] == 0] == 1).all()
    for name in ("observations", "actions", "masks"):
        np.testing.assert_array_equal(getattr(data, name), getattr(true, name)[rows])
    needed = (data.masks == 1) | bool(has_next)
    np.testing.assert_array_equal(
        data.next_observations[needed], true.next_observations[rows][needed]
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_window_is_a_run_of_one_episode_that_the_ring_still_holds(seed):
    random = np.random.default_rng(seed)
    true, capacity, steps = episodes(random, 8), random.integers(1, 20), random.integers(1, 5)
    cut = np.flatnonzero(true.ends)[1] + 1
    size = random.integers(cut + 1, len(true.ends) + 1)
    offline, online = (Transition(*(x[own] for x in true)) for own in np.s_[:cut, cut:size])
    source = helpers.experience(offline, online, capacity=capacity)

    batch = Sampler(source, 2000, 1, [int(steps)]).batch(Noise(seed, 0))
    rows = batch["rewards"].numpy().astype(int)
    assert set(rows[:, 0]) == {*range(cut), *range(max(cut, size - capacity), size)}
    stops = np.append(np.flatnonzero(true.ends[:size]), size - 1)
    last = stops[np.searchsorted(stops, rows[:, :1])]
    np.testing.assert_array_equal(rows, np.minimum(rows[:, :1] + np.arange(steps), last))
    now, then = batch["observations"].vector, batch["next_observations"].vector
    np.testing.assert_array_equal(now, true.observations[rows[:, 0]])
    np.testing.assert_array_equal(then, true.next_observations[rows[:, -1]])
