import numpy as np
import pytest

from floq_tf import ReplayBuffer
from floq_tf._src.data.replay.sampler import Sampler
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.spec import Transition
from tests import helpers


def transitions(ids, masks=1.0, ends=0.0):
    ids = np.float32(ids)
    fields = ids[:, None], ids[:, None], ids, masks + 0 * ids, ids[:, None], ends + 0 * ids
    return Transition(*map(np.float32, fields))


def experience(online, offline=None, **replay):
    offline = offline or transitions(range(6))
    return helpers.experience(offline, transitions(100 + np.arange(online)), **replay)


def drawn(source, length=1):
    """The rows of each window, and which of them are valid."""
    batch = Sampler(source, 8000, length, [length]).batch(Noise(0, 0))
    rows = np.hstack([batch["actions"], batch["next_actions"]])[..., 0]
    return rows.astype(int), batch["valid"].numpy()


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
    values, counts = np.unique(drawn(experience(online, **replay))[0][:, 0], return_counts=True)
    assert values.tolist() == list(expected)
    np.testing.assert_allclose(counts, counts.mean(), rtol=0.12)


def test_balanced_batches_are_half_and_half():
    ids = drawn(experience(2, balanced=True))[0][:, 0]
    assert (set(ids[:4000]), set(ids[4000:])) == (set(range(6)), {100, 101})


def test_windows_stop_at_the_datasets_end_and_at_the_write_pointer():
    windows, valid = drawn(experience(5, capacity=3))
    assert set(map(tuple, windows[valid[:, 1]])) == {
        *((i, i + 1) for i in range(5)),
        (102, 103),
        (103, 104),
    }
    assert set(map(tuple, windows[~valid[:, 1]])) == {(5, 5), (104, 104)}


def test_chunks_avoid_time_limits_but_not_the_ends_of_tasks():
    index = np.arange(20)
    data = transitions(index, masks=index != 9, ends=index % 10 == 9)
    assert set(drawn(experience(0, data), length=3)[0][:, 0]) == set(range(18))


@pytest.mark.parametrize("online", range(1, 8))
def test_a_dataset_larger_than_the_ring_ages_out_row_by_row(online):
    source = experience(online, capacity=2, overwrite_offline=True)
    resumed = experience(0, capacity=2, overwrite_offline=True)
    resumed.restore(source.newest(2), collected=online)
    for each in (source, resumed):
        assert {row for row in drawn(each)[0][:, 0] if row < 100} == set(range(online, 6))


def test_a_stored_dataset_holds_an_observation_once_and_reads_back_exactly():
    data = transitions(range(100), ends=np.arange(100) % 25 == 24)
    data = data._replace(next_observations=data.observations + 1 + data.ends[:, None])
    data.next_observations[7] += 1e-6
    source = helpers.experience(data)
    assert source.observations._dataset.streams[0].numpy()[:105, 0].tolist() == [
        *range(100), *data.next_observations[[7, 24, 49, 74, 99], 0],
    ]  # fmt: skip
    batch = Sampler(source, 2000).batch(Noise(0, 0))
    rows = batch["rewards"].numpy()[:, 0].astype(int)
    assert set(rows) == set(range(100))
    for name in "observations", "next_observations":
        np.testing.assert_array_equal(batch[name].vector, getattr(data, name)[rows])


def test_training_draws_from_the_public_buffer(monkeypatch):
    source, get_next = experience(3), ReplayBuffer.get_next
    assert type(source.buffer) is ReplayBuffer

    def without_rewards(buffer, *arguments, **options):
        items, info = get_next(buffer, *arguments, **options)
        return items | {"rewards": 0 * items["rewards"]} if buffer is source.buffer else items, info

    monkeypatch.setattr(ReplayBuffer, "get_next", without_rewards)
    assert not Sampler(source, 50).batch(Noise(0, 0))["rewards"].numpy().any()
