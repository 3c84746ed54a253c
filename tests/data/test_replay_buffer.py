import collections
import os

import numpy as np
import pytest
import tensorflow as tf

from floq_tf import InputError, ReplayBuffer

SPEC = {"id": tf.TensorSpec([], tf.int32), "more": (tf.TensorSpec([2]), tf.TensorSpec([], tf.bool))}


def items(ids, last=False):
    ids = np.asarray(ids, np.int32)
    return {
        "id": ids,
        "more": (np.float32(np.stack([ids, -ids], -1)), np.broadcast_to(last, ids.shape)),
    }


@pytest.mark.parametrize("seed", range(12))
def test_random_operations_against_a_plain_model(seed):
    random = np.random.default_rng(seed)
    rows, length = int(random.integers(1, 4)), int(random.integers(1, 9))
    buffer = ReplayBuffer(SPEC, rows, length, is_last=lambda item: item["more"][1])
    model, count = [collections.deque(maxlen=length) for _ in range(rows)], 0
    for operation in random.choice(["one", "many", "clear"], 12, p=[0.55, 0.35, 0.1]):
        steps = {"one": 1, "many": int(random.integers(0, 2 * length)), "clear": 0}[operation]
        ids = count + np.arange(rows * steps).reshape(rows, steps)
        last, count = random.random(ids.shape) < 0.25, count + ids.size
        if operation == "one":
            buffer.add_batch(items(ids[:, 0], last[:, 0]))
        elif operation == "many":
            buffer.add_sequence(items(ids, last))
        else:
            buffer.clear()
        for row, new in zip(model, zip(ids, last, strict=True), strict=True):
            row.clear() if operation == "clear" else row.extend(zip(*new, strict=True))

        assert buffer.num_frames() == sum(map(len, model))
        assert buffer.gather_all()["id"].numpy().tolist() == [[i for i, _ in row] for row in model]
        span = int(random.integers(1, 4))
        runs = [list(row)[i : i + span] for row in model for i in range(len(row) - span + 1)]
        allowed = {tuple(i for i, _ in run) for run in runs if not any(end for _, end in run[:-1])}
        if allowed:
            windows, _ = buffer.get_next(500, span, seed=[seed, count])
            assert set(map(tuple, windows["id"].numpy())) == allowed  # All of them, and no others.
            np.testing.assert_array_equal(windows["more"][0][..., 1], -windows["id"])


def test_adding_and_sampling_windows_under_xla():
    buffer = ReplayBuffer(SPEC, max_length=6, is_last=lambda item: item["more"][1])

    @tf.function(jit_compile=True)
    def step(item):
        buffer.add_batch(item)
        return buffer.get_next(200, 2)[0]["id"]

    buffer.add_sequence(items([range(4)]))
    for i in range(4, 9):
        windows = step(tf.nest.map_structure(tf.constant, items([i], last=i == 5)))
    assert set(map(tuple, windows.numpy())) == {(3, 4), (4, 5), (6, 7), (7, 8)}
    assert step.experimental_get_tracing_count() == 1


def test_mistakes():
    buffer = ReplayBuffer(SPEC, 2, 4, is_last=lambda item: item["more"][1])
    with pytest.raises(tf.errors.InvalidArgumentError, match="holds no run of 1"):
        buffer.get_next()
    with pytest.raises(InputError, match="Expected shape"):
        buffer.add_batch(items([1]))
    with pytest.raises(InputError, match="structure"):
        buffer.add_batch({"id": [1, 2]})
    assert buffer.num_frames() == 0
    buffer.add_sequence(items([[0, 1], [2, 3]], last=True))
    with pytest.raises(tf.errors.InvalidArgumentError, match="Hardly any episode"):
        tf.function(buffer.get_next)(1, 2)


@pytest.fixture(scope="module")
def tf_agents():
    """Installed without its dependencies: see .ci/run. In CI, its absence is a failure."""
    return __import__("tf_agents") if os.environ.get("CI") else pytest.importorskip("tf_agents")


def test_the_same_operations_give_the_same_contents_as_tf_agents(tf_agents):
    theirs = tf_agents.replay_buffers.TFUniformReplayBuffer(SPEC, 2, 5)
    ours = ReplayBuffer(SPEC, 2, 5)

    def describe(nest):
        return tf.nest.map_structure(lambda x: x.dtype.name + str(x.shape), nest)

    assert ours.capacity == theirs.capacity
    for step in range(16):
        for buffer in (ours, theirs):
            if step == 3:
                buffer.clear()
            buffer.add_batch(tf.nest.map_structure(tf.constant, items([step, 100 + step])))
        assert ours.num_frames() == theirs.num_frames()
        np.testing.assert_equal(
            *(tf.nest.map_structure(np.array, b.gather_all()) for b in (ours, theirs))
        )
    for arguments in [(), (3,), (None, 2), (3, 2), (3, 2, False)]:
        results = [buffer.get_next(*arguments) for buffer in (ours, theirs)]
        assert describe(results[0][0]) == describe(results[1][0])
        assert describe(tuple(results[0][1])) == describe(tuple(results[1][1]))
        np.testing.assert_allclose(results[0][1].probabilities, results[1][1].probabilities)
    drawn = [next(iter(buffer.as_dataset(400, 3)))[0]["id"].numpy() for buffer in (ours, theirs)]
    assert set(map(tuple, drawn[0])) == set(map(tuple, drawn[1]))


def test_a_tf_agents_driver_fills_it(tf_agents):
    from tf_agents.drivers import dynamic_step_driver
    from tf_agents.environments import test_envs, tf_py_environment
    from tf_agents.policies import random_tf_policy

    env = tf_py_environment.TFPyEnvironment(test_envs.CountingEnv(steps_per_episode=4))
    policy = random_tf_policy.RandomTFPolicy(env.time_step_spec(), env.action_spec())
    theirs = tf_agents.replay_buffers.TFUniformReplayBuffer(policy.trajectory_spec, 1, 16)
    ours = ReplayBuffer(policy.trajectory_spec, 1, 16, is_last=lambda item: item.is_boundary())
    dynamic_step_driver.DynamicStepDriver(
        env, policy, [ours.add_batch, theirs.add_batch], num_steps=22
    ).run()

    assert ours.num_frames() == 16
    for a, b in zip(
        *(tf.nest.flatten(buffer.gather_all()) for buffer in (ours, theirs)), strict=True
    ):
        np.testing.assert_array_equal(a, b, strict=True)
    assert (np.diff(ours.get_next(200, 3)[0].observation) == 1).all()


def with_a_dataset(batch_size=1):
    """Items 0 to 3 are permanent, and of 10 to 14 the last three are kept. 1 ends an episode."""
    dataset = np.arange(4) + 100 * np.arange(batch_size)[:, None]
    buffer = ReplayBuffer(
        tf.TensorSpec([], tf.int64),
        batch_size,
        3,
        is_last=lambda x: x % 100 == 1,
        permanent=dataset,
    )
    buffer.add_sequence(10 + dataset)
    buffer.add_batch(14 + dataset[:, 0])
    return buffer


def test_permanent_items_outlast_the_ring_and_no_window_leaves_them():
    buffer = with_a_dataset(batch_size=2)
    assert (buffer.capacity, int(buffer.num_frames())) == (14, 14)
    assert buffer.gather_all()[1].numpy().tolist() == [100, 101, 102, 103, 112, 113, 114]
    windows = buffer.get_next(500, 2, seed=[0, 0])[0].numpy()
    assert set(map(tuple, windows % 100)) == {(0, 1), (2, 3), (12, 13), (13, 14)}
    buffer.clear()
    assert buffer.gather_all()[0].numpy().tolist() == [0, 1, 2, 3]


def test_windows_from_chosen_starts_repeat_their_last_item():
    windows, info = with_a_dataset().get_next(4, 3, starts=[0, 2, 4, 6])
    assert windows.numpy().tolist() == [[0, 1, 1], [2, 3, 3], [12, 13, 14], [14, 14, 14]]
    assert info.ids.numpy().tolist() == [[0, 1, 1], [2, 3, 3], [6, 7, 8], [8, 8, 8]]
    with pytest.raises(tf.errors.InvalidArgumentError, match="starts must"):
        with_a_dataset().get_next(1, starts=[-1])


def test_the_newest_items_can_be_replaced_but_no_permanent_ones():
    buffer = with_a_dataset()
    buffer.replace_newest([[7, 8]])
    assert buffer.gather_all().numpy().tolist() == [[0, 1, 2, 3, 12, 7, 8]]
    with pytest.raises(InputError, match="fewer than 4"):
        buffer.replace_newest([[7, 8, 9, 9]])
