"""Other libraries' formats: from files written here, and from the samples in FLOQ_LOGS_DIR."""

import json
import zlib

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import tensorflow as tf

from floq_tf import Dataset, InputError
from floq_tf._src.data.tasks.ogbench_data import OGBench
from floq_tf._src.data.tasks.task import Task
from floq_tf._src.envs.make import make_env
from tests.conftest import folder_from
from tests.logs.episodes import ENDS, EPISODE, FULL, STEP, assert_right, pick

EPISODES = [pick(FULL, number == EPISODE) for number in range(12)]
PATHS = [np.vstack([one["observations"], one["next_observations"][-1:]]) for one in EPISODES]


@pytest.mark.parametrize("mode", [0, 2])
def test_robomimic(mode, tmp_path):
    right = FULL | {"rewards": 1.0 * FULL["terminals"]}
    with h5py.File(tmp_path / "demos", "w") as file:
        file["mask/train"] = [b"demo_0"]
        for number, one in enumerate(EPISODES):
            demo = file.create_group(f"data/demo_{number}")
            demo["actions"], demo["rewards"] = one["actions"], 1.0 * one["terminals"]
            demo["dones"] = one["terminals"] | (one["timeouts"] & (mode == 2))
            demo["states"] = one["actions"]
            for name, key in ("obs", "observations"), ("next_obs", "next_observations"):
                demo[f"{name}/joints"], demo[f"{name}/cube"] = one[key][:, :2], one[key][:, 2:]
                demo[f"{name}/camera"] = np.zeros((len(one[key]), 16, 16, 3), np.uint8)
    assert set(Dataset.load(tmp_path / "demos").observations) == {"camera", "cube", "joints"}
    dataset = Dataset.load(tmp_path / "demos", {"observations": ["joints", "obs/cube"]})
    assert_right(dataset, True, right)
    assert dataset.layout == [("joints", 2), ("cube", 1)]


def test_imitation(tmp_path):
    terminal = [one["terminals"][-1] for one in EPISODES]
    np.savez(
        tmp_path / "a.npz", obs=np.vstack(PATHS), acts=FULL["actions"], rews=FULL["rewards"],
        infos=np.array([{}] * len(ENDS)), terminal=terminal, indices=np.flatnonzero(STEP == 0)[1:],
    )  # fmt: skip
    assert_right(Dataset.load(tmp_path / "a.npz"), True)

    columns = {"obs": [path.tolist() for path in PATHS], "terminal": terminal}
    for name, key in ("acts", "actions"), ("rews", "rewards"):
        columns[name] = [one[key].tolist() for one in EPISODES]
    (tmp_path / "new").mkdir()
    with pa.ipc.new_stream(tmp_path / "new/data.arrow", pa.table(columns).schema) as writer:
        writer.write(pa.table(columns))
    assert_right(Dataset.load(tmp_path / "new"), True)


def test_rllib(tmp_path):
    names = {"next_observations": "new_obs", "terminals": "terminateds", "timeouts": "truncateds"}
    columns = {names.get(k, k): x for k, x in FULL.items()} | {"eps_id": EPISODE, "t": STEP}
    columns["prev_actions"] = FULL["actions"]
    batches = [
        {k: x[top : top + 10].tolist() for k, x in columns.items()} for top in range(0, 84, 10)
    ]
    lines = [{"type": "MultiAgentBatch", "policy_batches": {"a": batch}} for batch in batches]
    (tmp_path / "a.json").write_text("\n".join(map(json.dumps, lines)))
    assert_right(Dataset.load(tmp_path), True)
    (tmp_path / "a.json").write_text(json.dumps({"type": "SampleBatch", "new_obs": "BCJN"}))
    with pytest.raises(InputError, match=r"'new_obs' in line 1 .* compress_columns=\[\]"):
        Dataset.load(tmp_path)


def test_lerobot(tmp_path, warnings):
    table = pd.DataFrame(
        {
            "observation.state": list(FULL["observations"][:, 1:]),
            "observation.environment_state": list(FULL["observations"][:, :1]),
            "action": list(FULL["actions"]),
            "next.reward": FULL["rewards"],
            "next.done": ENDS,
            "next.success": FULL["terminals"],
            "episode_index": EPISODE,
            "frame_index": STEP,
        }
    )
    (tmp_path / "meta").mkdir()
    (tmp_path / "data/chunk-000").mkdir(parents=True)
    for number, part in table.groupby(EPISODE // 5):
        part.to_parquet(tmp_path / f"data/chunk-000/file-{number:03}.parquet", index=False)
    features = {name: {"dtype": "float32"} for name in table} | {
        "observation.top": {"dtype": "video"}
    }
    (tmp_path / "meta/info.json").write_text(json.dumps({"features": features, "total_frames": 99}))
    assert_right(Dataset.load(tmp_path), False)
    warnings.match("images are ignored: observation.top")
    warnings.match("84 frames are read, but meta/info.json counts 99")


def test_rlds_with_dicts_and_encoded_tensors(tmp_path):
    def tensor(dtype, *shape, encoding="none"):
        return {"tensor": {"dtype": dtype, "encoding": encoding, "shape": {"dimensions": shape}}}

    def group(**features):
        return {"featuresDict": {"features": features}}

    step = group(
        observation=group(state=tensor("float64", 3, encoding="zlib"), camera={"image": {}}),
        action=group(arm=tensor("float32", 1), grip=tensor("float32")),
        reward=tensor("float32"), is_first=tensor("bool"), is_terminal=tensor("bool"),
    )  # fmt: skip
    (folder := tmp_path / "1.0.0").mkdir()
    (folder / "features.json").write_text(json.dumps(group(steps={"sequence": {"feature": step}})))
    splits = [{"name": "test"}, {"name": "train", "shardLengths": ["12"]}]
    (folder / "dataset_info.json").write_text(json.dumps({"splits": splits}))
    with tf.io.TFRecordWriter(str(shard := folder / "a-train.tfrecord-00000-of-00001")) as writer:
        for one, path in zip(EPISODES, PATHS, strict=True):
            example = tf.train.Example()
            stored = example.features.feature
            stored["steps/observation/state"].bytes_list.value.extend(map(zlib.compress, path))
            floats = {"action/arm": one["actions"][:, 0], "action/grip": one["actions"][:, 1]}
            for key, values in (floats | {"reward": one["rewards"]}).items():
                stored[f"steps/{key}"].float_list.value.extend([*values, 9])
            stored["steps/is_first"].int64_list.value.extend([1] + [0] * (len(path) - 1))
            stored["steps/is_terminal"].int64_list.value.extend([0, *map(int, one["terminals"])])
            writer.write(example.SerializeToString())
    assert_right(dataset := Dataset.load(tmp_path), True)
    assert dataset.action_layout == [("arm", 1), ("grip", 1)]
    shard.write_bytes(shard.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged"):
        Dataset.load(tmp_path)


WHOLE = [
    "steps-full.csv",
    "steps.parquet",
    "rllib.json",
    "rllib-keys.npz",
    "robomimic.hdf5",
    "imitation.npz",
    "rlds",
    "vector-env.npz",
    "sb3-dones-timeouts.npz",
    "sb3-buffer-unfilled.npz",
]
WITHOUT_LAST = [
    "steps-interleaved.csv",
    "episode-ids.npz",
    "episode-ids-interleaved.npz",
    "d3rlpy-v1-keys.npz",
    "lerobot-v2",
    "lerobot-v3",
]


@pytest.mark.parametrize("name", WHOLE + WITHOUT_LAST)
def test_samples(name):
    folder = folder_from("FLOQ_LOGS_DIR")
    assert_right(Dataset.load(folder / name), name in WHOLE, dict(np.load(folder / "expected.npz")))


def test_samples_with_other_results(warnings):
    folder = folder_from("FLOQ_LOGS_DIR")
    counts = {
        "antmaze.hdf5": (48, 12),
        "sb-expert.npz": (36, 0),
    }
    for name, expected in counts.items():
        dataset = Dataset.load(folder / name)
        assert (len(dataset), (dataset.masks == 0).sum(), dataset.num_episodes) == (*expected, 6)
    for mode, rows in ("next_step", 42), ("same_step", 39):
        path = folder / f"{mode.replace('_', '-')}-autoreset.npz"
        with pytest.raises(InputError, match=r"Task\.autoreset"):
            Dataset.load(path)
        assert len(Dataset.load(path, autoreset=mode)) == rows
    Dataset.load(folder / "vector-env-flattened.npz")
    warnings.match("do not follow each other")
    with pytest.raises(InputError, match="compress_columns"):
        Dataset.load(folder / "rllib-packed.json")


def test_isaac_lab_mimics_annotations_are_not_observed(tmp_path, caplog):
    with h5py.File(tmp_path / "annotated.hdf5", "w") as file:
        for number, one in enumerate(EPISODES):
            demo = file.create_group(f"data/demo_{number}")
            demo["obs/joints"], demo["dones"] = one["observations"], one["terminals"]
            demo["actions"], demo["rewards"] = one["actions"], one["rewards"]
            demo["obs/datagen_info/target_eef_pose/arm"] = one["actions"]
    assert_right(Dataset.load(tmp_path / "annotated.hdf5"), False)
    assert not caplog.text


def test_a_bare_minari_file_and_an_empty_recording_say_what_they_are(tmp_path):
    for keys, message in (["episode_0/terminations"], "Minari dataset. Name"), ([], "is empty"):
        with h5py.File(tmp_path / "log.hdf5", "w") as file:
            file.create_group("data")
            file.update(dict.fromkeys(keys, (0, 1)))
        with pytest.raises(InputError, match=message):
            Dataset.load(tmp_path / "log.hdf5")


def test_lerobots_evaluation_adds_a_row_for_the_last_observation(tmp_path, caplog):
    rows = np.insert(np.arange(len(ENDS)), np.flatnonzero(ENDS), np.flatnonzero(ENDS))
    columns = {"action": list(FULL["actions"]), "episode_index": EPISODE, "frame_index": STEP}
    columns |= {"next.reward": FULL["rewards"], "next.done": ENDS}
    table = pd.DataFrame(columns | {"next.success": FULL["terminals"]}).iloc[rows]
    table["observation.state"] = list(np.vstack(PATHS))
    table.to_parquet(tmp_path / "eval.parquet", index=False)
    assert_right(Dataset.load(tmp_path / "eval.parquet"), True)
    assert not caplog.text


def test_a_torchrl_buffer_on_disk_up_to_its_length(tmp_path):
    def write(folder, arrays):
        folder.mkdir(parents=True)
        about = {"shape": [100], "_type": "<class 'tensordict._td.TensorDict'>"}
        for key, x in arrays.items():
            if isinstance(x, dict):
                write(folder / key, x)
                about[key] = {"type": "TensorDict"}
            else:
                x = np.resize(x, (100, x[0].size))
                x.tofile(folder / f"{key}.memmap")
                about[key] = {"shape": x.shape, "dtype": f"torch.{x.dtype}", "device": "cpu"}
        (folder / "meta.json").write_text(json.dumps(about))

    outcome = {"observation": FULL["next_observations"], "reward": FULL["rewards"]}
    outcome |= {"done": ENDS, "terminated": FULL["terminals"]}
    arrays = {"observation": FULL["observations"], "action": FULL["actions"], "next": outcome}
    write(tmp_path / "storage", arrays)
    (tmp_path / "storage/storage_metadata.json").write_text(json.dumps({"len": len(ENDS)}))
    assert_right(Dataset.load(tmp_path), True)


def test_rllibs_actions_are_clipped_and_scaled_back_or_refused(tmp_path):
    columns = {"obs": list(FULL["observations"]), "new_obs": list(FULL["next_observations"])}
    columns |= {"actions": 1.5 * FULL["actions"][:, 0], "rewards": FULL["rewards"]}
    pd.DataFrame(columns | {"eps_id": EPISODE, "module_id": None}).to_parquet(
        tmp_path / "a.parquet"
    )

    def actions(env=None, **settings):
        task = Task(dataset=str(tmp_path), validation_fraction=0, **settings)
        return task.load(env, OGBench()).training.actions[:, 0]

    scaled = columns["actions"].clip(-1, 1)
    np.testing.assert_allclose(actions(make_env("Pendulum-v1")), 2 * scaled, atol=1e-6)
    np.testing.assert_allclose(actions(action_low=0, action_high=10), 5 + 5 * scaled, atol=1e-5)
    np.testing.assert_allclose(actions(scaled_actions=False), columns["actions"], atol=1e-6)
    with pytest.raises(InputError, match=r"Task\.scaled_actions"):
        actions()
