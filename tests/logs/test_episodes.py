"""Whatever way a log marks its episodes, it gives the right transitions or a word of doubt."""

import numpy as np
import pytest
import scipy.signal

from floq_tf import Dataset, InputError
from floq_tf._src.data.tasks.random_data import random_dataset
from floq_tf._src.envs.make import make_env
from tests.logs.episodes import (
    ENDS,
    EPISODE,
    FULL,
    INTERLEAVED,
    PLAIN,
    SECONDS,
    STEP,
    assert_right,
    pick,
    without,
)

ROWS = np.arange(len(ENDS))
UNMARKED = without(PLAIN, "timeouts")
SHUFFLED = np.random.default_rng(0).permutation(ROWS)
STREAMS = ROWS.reshape(2, 42).T  # [T, N]
SB3 = without(FULL, "terminals") | {"dones": ENDS.astype(np.float32)}


def padded(arrays, name, fill):
    """Two more rows after each episode, which `name` marks with 0."""
    after = np.repeat(np.flatnonzero(ENDS) + 1, 2)
    grown = {key: np.insert(array, after, fill, axis=0) for key, array in arrays.items()}
    return grown | {name: np.insert(np.ones(len(ENDS)), after, 0)}


def with_reset_rows():
    last = np.flatnonzero(ENDS)[:-1]
    reset = dict.fromkeys(FULL, 0) | {"actions": 0.5}
    reset["observations"] = FULL["next_observations"][last]
    reset["next_observations"] = FULL["observations"][last + 1]
    return {key: np.insert(array, last + 1, reset[key], axis=0) for key, array in FULL.items()}


def unfilled(arrays):
    return {k: np.concatenate([x, np.zeros((9, *x.shape[1:]), x.dtype)]) for k, x in arrays.items()}


QUIET = {
    "plain": PLAIN,
    "ids": UNMARKED | {"episode_id": 1000 - EPISODE},
    "text ids": UNMARKED | {"Episode": np.array([f"run {i}" for i in EPISODE])},
    "interleaved": pick(UNMARKED | {"eps_id": EPISODE}, INTERLEAVED),
    "shuffled, with steps": pick(UNMARKED | {"episode": EPISODE, "t": STEP}, SHUFFLED),
    "shuffled, with times": pick(UNMARKED | {"episode": EPISODE, "time": SECONDS}, SHUFFLED),
    "newest first": pick(PLAIN | {"timestamp": 1e9 + ROWS}, ROWS[::-1]),
    "shuffled, with dates": pick(PLAIN | {"timestamp": 1e9 + ROWS}, SHUFFLED),
    "two rows swapped": pick(PLAIN | {"step": ROWS}, [0, 2, 1, *ROWS[3:]]),
    "steps that start again": UNMARKED | {"step": STEP},
    "times that start again": UNMARKED | {"time": STEP + EPISODE / 100},
    "ids used twice": pick(
        UNMARKED | {"env_id": EPISODE // 6, "episode": EPISODE % 6}, STREAMS.ravel()
    ),
    "environments": pick(PLAIN | {"env": EPISODE // 6}, STREAMS.ravel()),
    "d3rlpy": UNMARKED | {"episode_terminals": ENDS},
    "starts": UNMARKED | {"episode_starts": STEP == 0},
    "dones at time limits": SB3,
    "a mask of ones": PLAIN | {"mask": np.ones(len(ENDS))},
    "a name that only looks like a clock": PLAIN | {"steps": np.int64(84)},
    "names that only look like a buffer": PLAIN | {"pos": STEP, "full": ENDS},
    "another next_obs": PLAIN | {"next_obs_normalized": FULL["actions"]},
    "runs and their episodes": UNMARKED | {"run_id": EPISODE // 6, "episode": EPISODE % 6},
    "huge ids": UNMARKED | {"episode": np.uint64(2**63) + EPISODE.astype(np.uint64)},
    "minutes": PLAIN | {"timestamp": ROWS.astype("datetime64[m]")},
    "packed dates": PLAIN | {"timestamp": 20250301080000 + ROWS // 60 * 100 + ROWS % 60},
    "[T, N]": pick(FULL, STREAMS),
    "[N, T]": pick(FULL, STREAMS.T),
    "an unfilled buffer": pick(unfilled(SB3), np.s_[:, None]) | {"pos": 84, "full": False},
    "a full buffer": pick(SB3, np.roll(ROWS, 10)) | {"pos": 10, "full": True},
}
MENDED = {
    "rows logged twice": (
        pick(PLAIN | {"episode": EPISODE, "step": STEP}, np.append(SHUFFLED, [3, 40])),
        "row 84, row 85 left out: logged twice",
    ),
    "ends as indices": (
        PLAIN | {"episode_ends": np.flatnonzero(ENDS)},
        "'episode_ends' is ignored",
    ),
}


@pytest.mark.parametrize("form", QUIET)
def test_read_rightly_without_a_warning(form, caplog):
    assert_right(Dataset.load(QUIET[form]), "next_observations" in QUIET[form])
    assert not caplog.text


@pytest.mark.parametrize("form", MENDED)
def test_read_rightly_with_a_warning(form, warnings):
    arrays, warning = MENDED[form]
    assert_right(Dataset(**arrays), "next_observations" in arrays)
    warnings.match(warning)


DURATIONS = np.random.default_rng(0).random(len(ENDS))
SAME_STEP = pick(FULL | {"next_observations": np.roll(FULL["observations"], -1, 0)}, np.s_[:-7])
# A log, what its refusal says, and the setting with which it is read rightly.
TWO_READINGS = {
    "padding": (padded(PLAIN, "mask", 0), "as 'filled'", {"columns": {"filled": "mask"}}),
    "in the plural": (padded(FULL, "masks", 0), "as 'filled'", {"columns": {"filled": "masks"}}),
    "padded with ones": (padded(FULL, "Mask", 1), "as 'filled'", {"columns": {"filled": "mask"}}),
    "a mask for bootstrapping": (
        without(SB3, "timeouts") | {"mask": ~FULL["terminals"]},
        "as 'masks'",
        {"columns": {"masks": "mask"}},
    ),
    "[T, N]": (pick(PLAIN, STREAMS), "Task.time_axis", {"time_axis": 0}),
    "[N, T]": (pick(PLAIN, STREAMS.T), "Task.time_axis", {"time_axis": 1}),
    "next-step resets": (with_reset_rows(), "row 6, row 12.*autoreset", {"autoreset": "next_step"}),
    "durations": (PLAIN | {"timestep": DURATIONS}, "'step' to None", {"columns": {"step": None}}),
    "shuffled seconds": (
        pick(PLAIN | {"time": ROWS / 2}, SHUFFLED),
        "To sort by it, name it as 'time'",
        {"columns": {"time": "time"}},
    ),
    "two machines": (
        PLAIN | {"time": 1e9 + 1000 * (ROWS % 42), "line": ROWS // 42, "timeouts": None},
        "any 'episode' or 'stream'",
        None,
    ),
}


@pytest.mark.parametrize("form", TWO_READINGS)
def test_where_there_are_two_readings_the_user_chooses(form, caplog):
    arrays, message, choice = TWO_READINGS[form]
    with pytest.raises(InputError, match=message):
        Dataset.load(arrays)
    if choice:
        assert_right(Dataset.load(arrays, **choice), "next_observations" in arrays)
        assert not caplog.text


def test_the_end_of_summer_time_ends_an_episode_and_moves_no_row():
    seconds = 1.7e9 + 600 * np.arange(400) - 3600 * (np.arange(400) >= 200)
    dataset = Dataset(**walk(400)[1], timestamp=seconds.astype("datetime64[s]"))
    assert dataset.origins.tolist() == [*range(199), *range(200, 399)]


def test_a_system_at_rest_keeps_its_rows_and_an_unfilled_buffer_is_named(caplog):
    x = np.maximum(70 - np.arange(100.0), 0)
    assert len(Dataset(obs=x, act=-np.sign(x), rew=-x, time=np.arange(100) // 10)) == 99
    assert not caplog.text
    assert len(Dataset(**unfilled(SB3))) == 84 + 9
    assert "from row 84 on, there are only zeros" in caplog.text


@pytest.mark.parametrize("period", [1, 2, 3, 7, 40])
@pytest.mark.parametrize("lag", [0.0, 0.9])
def test_a_controller_that_chatters_draws_no_warning(period, lag, caplog):
    random, valve = np.random.default_rng(0), np.arange(1200) // period % 2
    flow = scipy.signal.lfilter([0, 1 - lag], [1, -lag], valve) + random.normal(0, 0.01, 1200)
    for flags in {}, {"timeouts": np.arange(1200) % 200 == 199}:
        Dataset(obs=flow, act=valve, rew=-flow, **flags)
    assert not caplog.text


@pytest.mark.parametrize("length", [2, 3, 8])
def test_short_episodes_of_one_length_draw_no_warning(length, caplog):
    step = np.arange(1200) % length
    side = np.random.default_rng(0).random(1200).round() * (step == length - 1)
    Dataset(obs=np.c_[step, side], act=side, rew=side, terminals=step == length - 1)
    assert "interleaved" not in caplog.text


def test_an_id_that_comes_back_with_its_steps_is_another_episode():
    dataset = Dataset(**UNMARKED, episode=EPISODE % 3, step=STEP)
    assert (len(dataset), dataset.num_episodes) == (78, 12)


def test_own_names_for_several_environments():
    arrays = pick(without(PLAIN, "rewards") | {"profit": PLAIN["rewards"]}, STREAMS)
    assert_right(Dataset.load(arrays, {"rewards": "profit"}, time_axis=0), False)


def test_reset_rows_supply_the_last_observations():
    assert_right(
        Dataset.load(
            pick(without(with_reset_rows(), "next_observations"), np.s_[:-7]), autoreset="next_step"
        ),
        True,
        pick(FULL, np.s_[:-7]),
    )


def test_a_reset_in_the_same_step():
    with pytest.raises(InputError, match="'same_step' if"):
        Dataset.load(SAME_STEP)
    assert_right(Dataset.load(SAME_STEP, autoreset="same_step"), False, pick(FULL, np.s_[:-7]))


def walk(rows):
    path = np.random.default_rng(1).normal(size=(rows + 1, 2)).cumsum(axis=0)
    return path, {"obs": path[:-1], "actions": path[1:] - path[:-1], "rewards": path[1:, 0]}


def test_time_limits_that_reset_nothing_lose_nothing(caplog):
    path, arrays = walk(400)
    arrays |= {"next_obs": path[1:], "timeouts": np.arange(400) % 50 == 49}
    dataset = Dataset.load(arrays, autoreset="disabled")
    assert (len(dataset), dataset.num_episodes, caplog.text) == (400, 8, "")


@pytest.mark.parametrize("run", [2, 4])
def test_the_recording_may_go_on_after_a_success(run):
    path, arrays = walk(400)
    terminals = (np.arange(400) % 50 >= 20) & (np.arange(400) % 50 < 20 + run)
    dataset = Dataset(**arrays, terminals=terminals, timeouts=np.arange(400) % 100 == 99)
    assert (len(dataset), dataset.num_episodes, (dataset.masks == 0).sum()) == (396, 4, 8 * run)
    np.testing.assert_array_equal(dataset.next_observations[20], np.float32(path[21]))


def test_a_log_without_episodes_is_split_at_its_gaps():
    _, arrays = walk(400)
    seconds = 60 * np.arange(400) + np.random.default_rng(0).uniform(0, 5, 400)
    seconds[100:] += 60  # One row is missing,
    seconds[300:] += 86_400  # and later a day.
    assert Dataset(**arrays).num_episodes == 1
    dataset = Dataset(**arrays, timestamp=seconds, step=np.arange(400))
    assert dataset.origins[dataset.ends == 1].tolist() == [98, 298, 398]
    assert dataset.masks.all()


LATE = {key: np.roll(PLAIN[key], 1) for key in ("terminals", "timeouts")}
SUSPICIOUS = {
    "unmarked ends": (UNMARKED, r"jumps, with no end marked, after row 11, row 26, row 41"),
    "late flags": (PLAIN | LATE, "one row late.* row 7, row 12"),
    "late flags beside ids": (PLAIN | LATE | {"episode": EPISODE}, "one row late"),
    "late flags beside next observations": (FULL | LATE, "one row late"),
    "flattened": (pick(PLAIN, STREAMS.ravel()), "as if 2 environments"),
    "flattened, with next observations": (pick(FULL, STREAMS.ravel()), "those 2 apart do"),
    "unmarked ends beside noise": (
        UNMARKED | {"observations": np.column_stack([PLAIN["observations"], *[SHUFFLED] * 4])},
        "jumps, with no end marked, after row 11",
    ),
    "one array twice": (FULL | {"next_observations": FULL["observations"]}, "observation itself"),
    "a pause": (PLAIN | {"time": ROWS + 50.0 * (ROWS > 2)}, "gap after row 2, within an episode"),
    "a mistyped id": (UNMARKED | {"episode": np.where(ROWS == 3, 99, EPISODE)}, "one row.* row 3"),
    "epoch seconds": (
        PLAIN | {"observations": np.column_stack([PLAIN["observations"], 1.7e9 + STEP])},
        "'observations', column 3, varies by 8 around 1.7e.09",
    ),
    "a done at the time limit": (
        walk(400)[1] | {"done": np.arange(400) % 50 == 49},
        "'done' ends 8 episodes after exactly 50 steps",
    ),
    "rewards that would be lost": (
        without(UNMARKED, "terminals") | {"rewards": 1.0 * ENDS, "episode": EPISODE},
        "only the last rows of episodes have a higher reward",
    ),
}


@pytest.mark.parametrize("form", SUSPICIOUS)
def test_sanity_checks_name_the_row(form, warnings):
    arrays, warning = SUSPICIOUS[form]
    Dataset(**arrays)
    warnings.match(warning)


@pytest.mark.parametrize("name", ["Pendulum-v1", "Hopper-v5", "MountainCarContinuous-v0"])
def test_real_episodes_draw_no_warning(name, caplog):
    real = random_dataset(make_env(name), 12)
    arrays = {key: getattr(real, key) for key in ("observations", "actions", "rewards")}
    arrays |= {"terminals": real.masks == 0, "timeouts": real.ends * real.masks}
    assert Dataset(**arrays).num_episodes == 12
    whole = Dataset(**arrays, next_observations=real.next_observations)
    assert (whole.fingerprint(), caplog.text) == (real.fingerprint(), "")


def test_incomplete_rows_stop_the_read_or_split_the_episode():
    arrays = PLAIN | {"rewards": np.where(ROWS == 3, np.nan, PLAIN["rewards"])}
    with pytest.raises(InputError, match=r"'rewards' is nan in row 3.*Task.drop_incomplete"):
        Dataset.load(arrays)
    dataset = Dataset.load(arrays, drop_incomplete=True)
    assert dataset.origins[:5].tolist() == [0, 1, 4, 5, 6]
    assert dataset.ends[:5].tolist() == [0, 1, 0, 0, 1]


@pytest.mark.parametrize("seed", range(20))
def test_any_interleaving_gives_the_same_transitions(seed):
    merged = np.random.default_rng(seed).permutation(EPISODE)
    rows = np.argsort(np.argsort(merged, kind="stable"))  # Each episode keeps its own order.
    dataset = Dataset(**pick(UNMARKED | {"episode": EPISODE}, rows))
    sources = rows[dataset.origins]
    assert sorted(sources) == np.flatnonzero(~FULL["timeouts"]).tolist()
    needed = dataset.masks == 1
    expected = np.float32(FULL["next_observations"][sources])
    np.testing.assert_array_equal(dataset.next_observations[needed], expected[needed])
