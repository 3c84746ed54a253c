"""Formats that say what they are, and keys that are not asked for."""

import itertools
import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

from floq_tf import Dataset, InputError
from floq_tf._src.data.tasks import inspection
from tests.conftest import folder_from
from tests.logs.episodes import ENDS, EPISODE, FULL, PLAIN, STEP, assert_right, frame, pick, without

EPISODES = [pick(FULL, number == EPISODE) for number in np.unique(EPISODE)]


def path_of(episode):
    return np.vstack([episode["observations"], episode["next_observations"][-1:]])


def trajectories(episodes):
    """As TF-Agents' drivers write them, with a boundary row after each episode."""
    kinds = np.concatenate([[0, *[1] * (len(one["rewards"]) - 1), 2] for one in episodes])
    return {
        "step_type": kinds,
        "next_step_type": np.roll(kinds, -1),
        "observation": np.vstack([path_of(one) for one in episodes]),
        "action": np.vstack([np.vstack([one["actions"], [[9, 9]]]) for one in episodes]),
        "reward": np.hstack([np.append(one["rewards"], 0) for one in episodes]),
        "discount": np.hstack([np.append(1.0 - one["terminals"], 1) for one in episodes]),
    }


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_tf_agents(axis, caplog):
    halves = trajectories(EPISODES[:6]), trajectories(EPISODES[6:])
    stacked = {key: np.stack([x[key] for x in halves], axis or 0) for key in halves[0]}
    assert_right(Dataset.load(trajectories(EPISODES) if axis is None else stacked), True)
    assert "WARNING" not in caplog.text


def test_what_tf_agents_own_driver_writes():
    pytest.importorskip("tf_agents")
    from tf_agents.trajectories import policy_step, time_step, trajectory

    one = np.ones(1, "f4")
    steps = [
        time_step.restart(0 * one), time_step.transition(one, 1.0),
        time_step.truncation(2 * one, 2.0), time_step.restart(5 * one),
        time_step.termination(6 * one, 3.0), time_step.restart(9 * one),
    ]  # fmt: skip
    act = policy_step.PolicyStep(0.5 * one)
    rows = [trajectory.from_transition(x, act, y) for x, y in itertools.pairwise(steps)]
    data = Dataset.load({key: [row._asdict()[key] for row in rows] for key in rows[0]._fields})
    found = np.c_[data.observations, data.next_observations, data.rewards, data.masks, data.ends]
    assert found.tolist() == [[0, 1, 1, 1, 0], [1, 2, 2, 1, 1], [5, 6, 3, 0, 1]]


@pytest.mark.parametrize("separator", "/.")
@pytest.mark.parametrize("shape", [(84,), (2, 42)])
def test_torchrl(shape, separator, caplog):
    rows = {key: x.reshape(*shape, -1) for key, x in (FULL | {"done": ENDS}).items()}
    outcome = {"observation": rows["next_observations"], "reward": rows["rewards"]}
    outcome |= {
        "done": rows["done"],
        "terminated": rows["terminals"],
        "truncated": rows["timeouts"],
    }
    never = dict.fromkeys(["done", "terminated", "truncated"], 0 * rows["done"])
    tensors = {"observation": rows["observations"], "action": rows["actions"]}
    tensors |= {f"next{separator}{key}": x for key, x in outcome.items()}
    assert_right(Dataset.load(tensors | never), True)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("prefix", ["collector/", ""])
def test_torchrl_padding(prefix, caplog):
    """A collector that was stopped early leaves old steps there, and not zeros."""
    rows = np.zeros((EPISODE.max() + 1, STEP.max() + 1), int)
    mask = np.zeros(rows.shape, bool)
    rows[EPISODE, STEP], mask[EPISODE, STEP] = np.arange(len(STEP)), True
    columns = {
        "observation": FULL["observations"], "action": FULL["actions"],
        "next/observation": FULL["next_observations"], "next/reward": FULL["rewards"][:, None],
        "next/terminated": FULL["terminals"][:, None], "next/done": FULL["terminals"][:, None],
        f"{prefix}traj_ids": EPISODE,
    }  # fmt: skip
    assert_right(Dataset.load(pick(columns, rows) | {f"{prefix}mask": mask}), True)
    assert "WARNING" not in caplog.text


def test_exorl(tmp_path, caplog):
    for number, one in enumerate(EPISODES):
        np.savez(
            tmp_path / f"episode_{number}.npz", observation=path_of(one), physics=path_of(one),
            action=np.vstack([[0, 0], one["actions"]]), reward=np.append(0, one["rewards"]),
            discount=np.append(1, 1.0 - one["terminals"])[:, None],
        )  # fmt: skip
    with pytest.raises(InputError, match="ExORL computes a task's rewards from `physics`"):
        Dataset.load(tmp_path)
    assert_right(Dataset.load(tmp_path, {"rewards": "reward"}), True)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("is_tuple", [False, True])
def test_d3rlpy_2(is_tuple, tmp_path):
    with h5py.File(tmp_path / "dump.h5", "w") as file:
        file["columns"], file["num_episodes"] = (
            ["observations", "actions", "rewards", "terminated"],
            12,
        )
        for i, one in enumerate(EPISODES):
            parts = {"_0": slice(1), "_1": slice(1, 3)} if is_tuple else {"": slice(3)}
            for suffix, columns in parts.items():
                file[f"observations_{i}{suffix}"] = one["observations"][:, columns]
            file[f"actions_{i}"], file[f"rewards_{i}"] = one["actions"], one["rewards"][:, None]
            file[f"terminated_{i}"] = one["terminals"].any()
    assert_right(Dataset.load(tmp_path / "dump.h5"), False)


@pytest.mark.parametrize("has_truncated", [False, True])
def test_lerobots_recorder_flags_time_limits_as_done(has_truncated, tmp_path):
    columns = {"observation.state": list(FULL["observations"]), "action": list(FULL["actions"])}
    columns |= {"next.done": ENDS, "episode_index": EPISODE, "frame_index": STEP}
    rewards = FULL["rewards"] if has_truncated else 1.0 * FULL["terminals"]
    columns |= {"next.reward": rewards} | (
        {"next.truncated": FULL["timeouts"]} if has_truncated else {}
    )
    for folder in "meta", "data/chunk-000":
        (tmp_path / folder).mkdir(parents=True)
    pd.DataFrame(columns).to_parquet(tmp_path / "data/chunk-000/file-000.parquet")
    about = {"features": {name: {"dtype": "float32"} for name in columns}}
    (tmp_path / "meta/info.json").write_text(json.dumps(about))
    assert_right(Dataset.load(tmp_path), False, FULL | {"rewards": rewards})


def test_tfds_folders_with_a_config(tmp_path):
    source = folder_from("FLOQ_LOGS_DIR") / "rlds"
    shutil.copytree(source, tmp_path / "expert", copy_function=shutil.copyfile)
    assert len(Dataset.load(tmp_path)) == 42
    shutil.copytree(source, tmp_path / "medium", copy_function=shutil.copyfile)
    with pytest.raises(InputError, match="Name one of: expert, medium"):
        Dataset.load(tmp_path)


@pytest.mark.parametrize(
    "key",
    [
        "discount",
        "step_type",
        "infos/TimeLimit.truncated",
        "log/isDone",
        "obs_goal",
        "next_obsevations",
    ],
)
def test_an_ignored_key_that_could_matter_is_named(key, warnings):
    Dataset.load(PLAIN | {key: FULL["rewards"]})
    warnings.match(f"'{key}' is ignored")


def test_ignored_keys_that_cannot_matter_are_not(caplog):
    names = "action_log_prob", "preset", "abandoned", "states", "actor", "observer", "infos/goal"
    Dataset.load(PLAIN | dict.fromkeys(names, FULL["rewards"]) | {"discount": 0.99})
    assert "WARNING" not in caplog.text


def test_sensors_may_have_any_name():
    names = {"obs_0": "obs_probe_temp", "obs_1": "obs_mean_pressure", "obs_2": "obs_p"}
    assert Dataset.load(frame().rename(columns=names)).observations.shape[1] == 3


def test_a_column_that_a_pattern_loses_to_the_reward_is_named(warnings):
    Dataset.load(frame(), {"observations": "obs_*", "rewards": "obs_1"})
    warnings.match("'obs_1' is the reward")


def test_what_is_not_asked_for_refuses_nothing(tmp_path):
    ragged = [[0] * (i % 3) for i in EPISODE]
    nested = without(PLAIN, "observations") | {"obs": {"x": FULL["observations"], "y": ragged}}
    assert_right(Dataset.load(nested, {"observations": "obs/x"}), False)
    with pytest.raises(InputError, match="'obs/y' has rows that differ"):
        Dataset.load(nested)
    assert_right(Dataset.load(pd.concat([frame(note="a"), frame(note="b")["note"]], axis=1)), False)
    with h5py.File(tmp_path / "demos.hdf5", "w") as file:
        for i, one in enumerate(EPISODES):
            own = {
                "actions": one["actions"],
                "obs/x": one["observations"],
                "rewards": one["rewards"],
            }
            for key, values in (
                own | {"dones": one["terminals"], "a_start": np.ones((1, i + 1))}
            ).items():
                file[f"data/demo_{i}/{key}"] = values
    assert_right(Dataset.load(tmp_path / "demos.hdf5"), False)
    with pytest.raises(InputError, match="'a_start' is missing in demo_0, or has another shape"):
        Dataset.load(tmp_path / "demos.hdf5", {"observations": "a_start"})


def test_flags_that_mean_something_else(warnings):
    steps, base = np.tile(np.arange(12), 7), without(PLAIN, "terminals", "timeouts")
    Dataset.load(base | {"masks": ENDS})
    warnings.match("'masks' is mostly 0")
    limits = (steps == 11) & (np.arange(84) > 11)
    Dataset.load(base | {"terminal": limits, "done": (steps == 11) | (np.arange(84) == 5)})
    warnings.match("'terminal' ends 6 episodes after exactly 12 steps")


def test_a_copy_of_a_log_is_not_zipped_into_it(tmp_path, warnings):
    for name in "log.csv", "log (1).csv":
        frame().to_csv(tmp_path / name, index=False)
    assert_right(Dataset.load(tmp_path), False)
    warnings.match("is a copy of")
    assert_right(Dataset.load(pd.concat([frame(), frame()])), False)


def test_transitions_are_taken_as_given(caplog):
    arrays = {key: np.concatenate([x, 0 * x[:9]]) for key, x in FULL.items()}  # Like padding.
    arrays["next_observations"] = np.roll(arrays["observations"], -1, axis=0)  # Like resets.
    arrays["actions"][3] = 1000  # Like a glitch.
    data = Dataset.from_transitions(**arrays)
    for name in "observations", "actions", "rewards", "next_observations":
        np.testing.assert_array_equal(getattr(data, name), np.float32(arrays[name]))
    np.testing.assert_array_equal(1 - data.masks, arrays["terminals"])
    assert inspection.inspect([data], None, None, None, None).action_high == [1000, 1000]
    assert "WARNING" not in caplog.text


def test_a_controller_that_settles_makes_no_jumps_but_its_resets_do(caplog):
    random = np.random.default_rng(0)
    path = np.vstack([np.outer(0.7 ** np.arange(100), random.uniform(1, 3, 2)) for _ in range(9)])
    path += random.normal(0, 1e-3, path.shape)
    arrays = {"obs": path, "act": -path, "rew": -path[:, 0]}
    Dataset.load(arrays | {"timeouts": np.arange(900) % 100 == 99})
    assert "WARNING" not in caplog.text
    Dataset.load(arrays)
    assert "the observation jumps, with no end marked, after row 99, row 199" in caplog.text


def test_no_clean_file_draws_a_warning(caplog):
    logs = folder_from("FLOQ_LOGS_DIR")
    faulty = "README", "rllib-packed", "vector-env-flat", "next-step", "same-step"
    paths = [path for path in logs.iterdir() if not path.name.startswith(faulty)]
    for path in [*paths, *logs.parent.glob("neorl2/*.npz")]:
        inspection.inspect([Dataset.load(path)], None, None, None, None)
    assert len(paths) > 15
    assert [record.getMessage() for record in caplog.records if record.levelname == "WARNING"] == []
