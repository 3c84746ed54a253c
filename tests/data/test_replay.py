import numpy as np
import pytest

from floq_tf import Replay
from floq_tf._src.data.replay.mixed import MixedReplay
from floq_tf._src.data.replay.storage import StoredDataset
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.spec import Transition
from floq_tf._src.utils.trajectories import Trajectories


def transitions(ids, masks=1.0, ends=0.0):
    ids = np.float32(ids)
    fields = ids[:, None], ids[:, None], ids, masks + 0 * ids, ids[:, None], ends + 0 * ids
    return Transition(*map(np.float32, fields))


def mixed_replay(online, offline=None, **replay):
    offline = offline or transitions(range(6))
    result = MixedReplay(StoredDataset(Trajectories.of(offline)), Replay(**replay), 100)
    for transition in zip(*transitions(100 + np.arange(online)), strict=True):
        result.add(Transition(*transition))
    return result


def drawn(source, length=1):
    window, valid, *_ = source.sample(Noise(0, 0), 8000, length)
    return window.rewards.numpy().astype(int), valid.numpy()


@pytest.mark.parametrize(
    ("online", "replay", "expected"),
    [
        (0, {}, range(6)),
        (0, {"balanced": True}, range(6)),
        (3, {}, [*range(6), 100, 101, 102]),
        (5, {"capacity": 2}, [*range(6), 103, 104]),
        (4, {"capacity": 8, "overwrite_offline": True}, [2, 3, 4, 5, 100, 101, 102, 103]),
        (9, {"capacity": 7, "overwrite_offline": True}, range(102, 109)),
        (9, {"capacity": 7, "overwrite_offline": True, "balanced": True}, range(102, 109)),
    ],
)
def test_sampling_is_uniform_over_what_is_kept(online, replay, expected):
    values, counts = np.unique(drawn(mixed_replay(online, **replay))[0][:, 0], return_counts=True)
    assert values.tolist() == list(expected)
    np.testing.assert_allclose(counts, counts.mean(), rtol=0.12)


def test_balanced_batches_are_half_and_half():
    ids = drawn(mixed_replay(2, balanced=True))[0][:, 0]
    assert (set(ids[:4000]), set(ids[4000:])) == (set(range(6)), {100, 101})


def test_windows_stop_at_the_datasets_end_and_at_the_write_pointer():
    windows, valid = drawn(mixed_replay(5, capacity=3))
    assert set(map(tuple, windows[valid[:, 1]])) == {
        *((i, i + 1) for i in range(5)),
        (102, 103),
        (103, 104),
    }
    assert set(map(tuple, windows[~valid[:, 1]])) == {(5, 5), (104, 104)}


def test_chunks_avoid_time_limits_but_not_the_ends_of_tasks():
    index = np.arange(20)
    data = transitions(index, masks=index != 9, ends=index % 10 == 9)
    assert set(drawn(mixed_replay(0, data), length=3)[0][:, 0]) == set(range(18))


@pytest.mark.parametrize("online", range(1, 8))
def test_a_dataset_larger_than_the_ring_ages_out_row_by_row(online):
    source = mixed_replay(online, capacity=2, overwrite_offline=True)
    resumed = mixed_replay(0, capacity=2, overwrite_offline=True)
    resumed.restore(source.newest(2), forgotten=max(online - 2, 0))
    for each in (source, resumed):
        assert {row for row in drawn(each)[0][:, 0] if row < 100} == set(range(online, 6))


def test_a_stored_dataset_holds_an_observation_once_and_reads_back_exactly():
    data = transitions(range(100), ends=np.arange(100) % 25 == 24)
    data = data._replace(next_observations=data.observations + 1 + data.ends[:, None])
    data.next_observations[7] += 1e-6
    stored = StoredDataset(steps := Trajectories.of(data))
    assert steps.streams[0].shape[0] == 100 + 4 + 1
    rows = stored.read(np.arange(100))
    for ids, expected in zip(rows[::4], data[::4], strict=True):  # Observations, and the next.
        np.testing.assert_array_equal(stored.observe([np.array(ids)])[0], expected)
