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
    "next-step-autoreset.npz",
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
        "same-step-autoreset.npz": (40, 3),
        "sb-expert.npz": (36, 0),
    }
    for name, expected in counts.items():
        dataset = Dataset.load(folder / name)
        assert (len(dataset), (dataset.masks == 0).sum(), dataset.num_episodes) == (*expected, 6)
    Dataset.load(folder / "vector-env-flattened.npz")
    warnings.match("do not follow each other")
    with pytest.raises(InputError, match="compress_columns"):
        Dataset.load(folder / "rllib-packed.json")
