"""Frames from any source are the same frames, held once."""

import itertools
import tracemalloc
import warnings

import h5py
import minari
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from gymnasium.spaces import Box
from minari.data_collector import EpisodeBuffer

from floq_tf import Dataset, InputError
from floq_tf._src.data.tasks import column_order
from floq_tf._src.data.tasks.splitting import hold_out
from floq_tf._src.utils import memory
from floq_tf._src.utils.spec import Spec

ROWS = 60
LAST = np.arange(ROWS) % 20 == 19


def film(rows=ROWS, shape=(16, 20, 3)):
    """It brightens from frame to frame, and each pixel has an offset of its own."""
    offsets = np.random.default_rng(0).integers(100, size=shape)
    return np.uint8(offsets + np.arange(rows).reshape(-1, *[1] * len(shape)) % 150)


def log(observations, rows=ROWS):
    steps = np.linspace(-1, 1, rows)
    ends = np.arange(rows) % 20 == 19
    return {"observations": observations, "actions": steps, "rewards": steps, "timeouts": ends}


def assert_holds(data, frames):
    np.testing.assert_array_equal(data.observations, frames[~LAST], strict=True)
    np.testing.assert_array_equal(data.next_observations, frames[np.roll(~LAST, 1)], strict=True)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x / 255,
        lambda x: np.float16(x / 255),
        lambda x: np.int64(x),
        lambda x: np.moveaxis(x, -1, 1),
        lambda x: np.float32(np.moveaxis(x, -1, 1) / 255),
    ],
)
@pytest.mark.parametrize("channels", [1, 3])
def test_every_form_gives_the_clean_one(form, channels):
    frames = film(shape=(16, 20, channels))
    data = Dataset(**log(form(frames)))
    assert_holds(data, frames)
    assert data.fingerprint() == Dataset(**log(frames)).fingerprint()
    assert data.fingerprint() != Dataset(**log(frames[:, ::-1])).fingerprint()


@pytest.mark.parametrize("scale", [np.uint8(1), 1 / 255])
def test_grey_images_without_a_channel_axis(scale):
    frames = film(shape=(16, 20, 1))
    assert_holds(Dataset(**log(frames[..., 0] * scale)), frames)


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (np.float32(film()), "float32, with values from 0 to 158. Images must be"),
        (film() / 127 - 1, "from -1 to"),
        (np.full((ROWS, 16, 16), np.nan), "from nan to nan"),
        (np.uint16(film()) * 100, "integers from 0 to 255"),
        (film(shape=(3, 8, 8, 3)), "Pass single frames"),
    ],
)
def test_what_is_no_image_is_refused_with_the_cause(frames, message):
    with pytest.raises(InputError, match=message):
        Dataset(**log(frames))


def test_next_frames_that_the_next_row_holds_are_not_kept():
    frames, following = film(), film(ROWS + 1)[1:]
    following[LAST, 1, 1] += 1
    following[4, 15, 19, 2] += 1
    data = Dataset(**log(frames), next_observations=following)
    np.testing.assert_array_equal(data.next_observations, following)
    stream = data.streams()[0][1]
    assert np.shares_memory(stream.array, frames)
    assert len(stream.lasts) == 3 + 1


def test_a_dict_of_cameras_and_joints_in_shuffled_rows():
    order, joints = np.random.default_rng(0).permutation(ROWS), np.arange(ROWS) * 1.0
    seen = {"wrist": film(shape=(6, 6, 1)), "front": film(), "joints": joints[:, None]}
    columns = log({key: x[order] for key, x in seen.items()})
    columns |= {"timeouts": LAST[order], "episode": order // 20, "step": order % 20}
    data = Dataset(**columns)
    assert data.cameras == [("front", [16, 20, 3]), ("wrist", [6, 6, 1])]
    rows = data.observations["joints"][:, 0].astype(int)
    assert sorted(rows) == np.flatnonzero(~LAST).tolist()
    for key, values in seen.items():
        np.testing.assert_array_equal(data.observations[key], values[rows])
        np.testing.assert_array_equal(data.next_observations[key], values[rows + 1])
    held = hold_out(data, 1)
    np.testing.assert_array_equal(held.next_observations["front"], film()[rows[-19:] + 1])


def test_cameras_take_the_order_that_an_agent_was_trained_with():
    front, wrist = film(), film(shape=(6, 6, 1))
    data = Dataset(**log({"front": front, "wrist": wrist}))
    cameras = [("wrist", [6, 6, 1]), ("front", [16, 20, 3])]
    column_order.arrange(data, Spec([], [], [-1], [1], -1, 1, camera_layout=cameras))
    assert list(data.observations) == ["wrist", "front"]
    np.testing.assert_array_equal(data.observations["wrist"], wrist[~LAST])
    assert data.fingerprint() == Dataset(**log({"first": wrist, "second": front})).fingerprint()


def test_lists_and_arrays_in_a_table():
    frames = film(shape=(5, 6, 3))
    for table in pa.table(log(lists := frames.tolist())), pd.DataFrame(log(list(frames))):
        seen = Dataset.load(table).observations["observations"]
        np.testing.assert_array_equal(seen, frames[~LAST])
        np.testing.assert_array_equal(seen[..., ::-1], frames[~LAST][..., ::-1])
    lists[7].pop()
    with pytest.raises(InputError, match=r"has 4 values, and not 5 .* in row 7"):
        Dataset.load(pa.table(log(lists)))


def test_minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    frames, last = film(21, (8, 8, 3)), np.arange(20) == 19
    episode = EpisodeBuffer(
        observations=frames, actions=np.zeros((20, 1), np.float32), rewards=[0.0] * 20,
        terminations=list(last & False), truncations=list(last),
    )  # fmt: skip
    spaces = {
        "observation_space": Box(0, 255, (8, 8, 3), np.uint8),
        "action_space": Box(-1, 1, (1,)),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        minari.create_dataset_from_buffers("film-v0", [episode], **spaces)
    data = Dataset.load("film-v0")
    np.testing.assert_array_equal(data.observations, frames[:-1])
    np.testing.assert_array_equal(data.next_observations, frames[1:])


def test_several_environments():
    frames = film().reshape(3, 20, 16, 20, 3)
    grid = {key: x.reshape(3, 20).T for key, x in log(np.zeros(ROWS)).items()}
    assert_holds(Dataset.load(grid | {"observations": frames.swapaxes(0, 1)}, time_axis=0), film())


def write_hdf5(path, arrays, **options):
    with h5py.File(path := path.with_suffix(".h5"), "w") as file:
        for key, array in arrays.items():
            file.create_dataset(key, data=array, **options)
    return path


def write_demos(path, arrays):
    parts = {key: np.split(x, len(x) // 20) for key, x in arrays.items()}
    names = {"observations": "obs/camera", "actions": "actions", "rewards": "rewards"}
    demos = itertools.product(range(len(parts["actions"])), names)
    return write_hdf5(path, {f"data/demo_{i}/{names[key]}": parts[key][i] for i, key in demos})


def mapped(path, arrays):
    np.save(path := path.with_suffix(".npy"), arrays["observations"])
    return arrays | {"observations": np.load(path, mmap_mode="r")}


SOURCES = {
    "npz": (lambda path, arrays: np.savez(path, **arrays) or path, 0),
    "compressed npz": (lambda path, arrays: np.savez_compressed(path, **arrays) or path, 1),
    "HDF5": (write_hdf5, 0),
    "open HDF5": (lambda path, arrays: dict(h5py.File(write_hdf5(path, arrays))), 0),
    "chunked HDF5": (lambda path, arrays: write_hdf5(path, arrays, compression="lzf"), 1),
    "robomimic": (write_demos, 1),
    "mapped": (mapped, 0),
}


@pytest.mark.parametrize("source", SOURCES)
def test_what_is_too_large_stays_on_disk(source, empty_machine, monkeypatch, caplog):
    write, copies = SOURCES[source]
    frames = film(400, (128, 128, 3))
    written = write(empty_machine / "log.npz", log(frames, 400))
    monkeypatch.setattr(memory, "PIECE_BYTES", 2**19)
    monkeypatch.setattr(memory, "available", lambda: frames.nbytes)
    tracemalloc.start()
    data = Dataset.load(written)
    data.fingerprint()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames.nbytes / 4
    assert caplog.text.count("of data on disk") == copies
    seen = data.observations["camera"] if source == "robomimic" else data.observations
    np.testing.assert_array_equal(seen[-19:], frames[-20:-1])


def test_vectors_go_to_disk_too(empty_machine, monkeypatch):
    arrays = log(np.random.default_rng(0).normal(size=(ROWS, 5000)).cumsum(axis=0))
    usual = Dataset(**arrays)
    monkeypatch.setattr(memory, "PIECE_BYTES", 2**16)
    monkeypatch.setattr(memory, "available", lambda: 2**20)
    data = Dataset(**arrays)
    assert memory.is_mapped(data.observations)
    assert data.fingerprint() == usual.fingerprint()


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("4:memory:/slurm/job/step", "memory/slurm/job", "memory.limit_in_bytes", "total_rss"),
        ("0::/slurm/job/step", "slurm/job", "memory.max", "anon"),
        ("4:memory:/docker/abc", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_any_enclosing_cgroup_counts(line, folder, limit, used, tmp_path):
    for name, text in {
        "proc/self/cgroup": f"5:cpu,cpuacct:/other\n{line}\n",
        f"sys/fs/cgroup/{folder}/{limit}": "5000\n",
        f"sys/fs/cgroup/{folder}/memory.stat": f"cache 3000\n{used} 1000\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.available(tmp_path) == 4000
