"""Stacks, shifts, encoders, and where the observations are kept."""

import operator

import keras
import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf import Agent, Dataset, InputError, Replay, extend
from floq_tf._src.data.replay import placement
from floq_tf._src.data.replay.experience import Experience
from floq_tf._src.data.replay.observations import DatasetObservations
from floq_tf._src.data.replay.sampler import Sampler
from floq_tf._src.experiments.benchmarks import flops
from floq_tf._src.models.agent import encoders, features
from floq_tf._src.models.model import Model
from floq_tf._src.utils import hardware
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.observations import History, Observation
from floq_tf._src.utils.spec import Spec, Transition

SPEC = Spec([0], [1], [-1, -1], [1, 1], -1, 0, [("x", 1)], camera_layout=[("eye", [8, 8, 1])])


def numbered():
    """Episodes of five steps. Each frame shows its number, which the reward repeats."""
    numbers = np.arange(24)
    frames = np.broadcast_to(np.uint8(numbers)[:, None, None, None], (24, 2, 2, 1))
    return Dataset(observations=frames, actions=numbers, rewards=numbers, timeouts=numbers % 6 == 5)


@pytest.mark.parametrize("td_steps", [1, 3])
@pytest.mark.parametrize("online", [0, 10])
def test_no_stack_crosses_an_episodes_start(td_steps, online):
    stored = DatasetObservations(numbered().streams()[0], on_device=not online)
    source = Experience(numbered(), Replay(), online, history=History(images=3), stored=stored)
    for number in [n for n in range(24, 36) if n % 6 < 5][:online]:
        frames = tuple([np.full((2, 2, 1), n, np.uint8)] for n in (number, number + 1))
        source.add(Transition([], [0], number, 1, [], number % 6 == 4), frames)
    sampler, noise = Sampler(source, 400, 1, [td_steps]), Noise(0, 0)
    fetched = source.observations.fetch(sampler.observation_ids(noise).numpy()) if online else ()
    batch = sampler.batch(noise, fetched)
    now, then = (batch[x].images[0].numpy()[:, 0, 0] for x in ("observations", "next_observations"))
    rows = batch["rewards"].numpy()[:, :1]
    first = rows // 6 * 6
    assert len(set(rows[:, 0])) == 20 + online
    np.testing.assert_array_equal(now, np.maximum(rows + np.arange(-2, 1), first))
    reached = np.minimum(rows + td_steps, first + 5)
    np.testing.assert_array_equal(then, np.maximum(reached + np.arange(-2, 1), first))


def batch_of(images):
    size = len(images)
    seen, ones = Observation(tf.ones([size, 1]), (tf.constant(images),)), tf.ones([size])
    actions = tf.ones([size, 2]) / 2
    return extend.Batch(seen, actions, 2 * actions, -ones, ones, seen, actions, ones, -99 * ones)


def test_shifts_are_crops_of_the_image_padded_with_its_edges():
    image = np.arange(64, dtype=np.uint8).reshape(8, 8, 1)
    moved = encoders.shifted(batch_of(np.stack([image] * 2000)), 3, Noise(0, 0))
    np.testing.assert_array_equal(moved.observations.images[0], moved.next_observations.images[0])
    padded = np.pad(image, [(3, 3), (3, 3), (0, 0)], "edge")
    crops = {padded[y : y + 8, x : x + 8].tobytes() for y in range(7) for x in range(7)}
    found = [x.tobytes() for x in moved.observations.images[0].numpy()]
    assert set(found) == crops
    assert found.count(image.tobytes()) / 2000 == pytest.approx(0.51, abs=0.04)


class Wide(extend.Encoder):
    """So costly that its passes can be counted."""

    width: int = 100_000

    def build(self, shape, seed):
        sizes = keras.layers.Dense(self.width), keras.layers.Dense(3)
        return keras.Sequential([keras.layers.Flatten(), *sizes])


SMALL = {"hidden": (4,)}
FLOW = floq_tf.FlowCritic(**SMALL, distilled_hidden=(4,))
PASS = 2 * 100_000 * (64 + 3)  # Of one image. The weights' gradients take about as much again.


@pytest.mark.parametrize(
    ("critic", "policy", "passes"),
    [
        (FLOW, floq_tf.FlowPolicy(**SMALL), 8),  # Three encoders learn, and two see s'.
        (floq_tf.QuantileCritic(**SMALL), floq_tf.FlowPolicy(**SMALL, averaged=True), 8),
        (floq_tf.MonolithicCritic(**SMALL), floq_tf.SORLPolicy(**SMALL, num_steps=2), 6),
        (FLOW, floq_tf.DSRLPolicy(**SMALL, noise_critic_hidden=(4,)), 6),
        (floq_tf.MonolithicCritic(**SMALL), floq_tf.ReBRACPolicy(**SMALL), 6),
        (None, floq_tf.GaussianPolicy(**SMALL), 2),
    ],
)
def test_an_update_encodes_each_observation_once(critic, policy, passes):
    model = Model(Agent(critic=critic, policy=policy, encoder=Wide()), SPEC)
    batch = batch_of(np.ones((2, 8, 8, 1), np.uint8))
    assert flops.per_update(model, batch) / (2 * PASS) == pytest.approx(passes, abs=0.3)


def test_best_of_n_encodes_once_for_the_policy_and_once_for_the_critic():
    choice = floq_tf.BestOfN(num_candidates=8, proposal="flow")
    agent = Agent(critic=FLOW, policy=floq_tf.FlowPolicy(**SMALL), encoder=Wide(), best_of_n=choice)
    inference, seen = Model(agent, SPEC).inference, batch_of(np.ones((1, 8, 8, 1), np.uint8))[0]
    act = tf.function(lambda: inference.actions(seen, tf.ones([1, 8, 2])), autograph=False)
    assert flops.count(act.get_concrete_function().graph) / PASS == pytest.approx(2, abs=0.3)


def test_impala_has_the_size_of_fqls():
    convolutions = [(9, 16), *[(16, 16)] * 2, (16, 32), *[(32, 32)] * 5]
    expected = sum(9 * a * b + b for a, b in convolutions) + (8 * 8 * 32 + 1) * 512
    assert floq_tf.ImpalaEncoder().build((64, 64, 9), 0).count_params() == expected


def test_image_settings_need_images():
    with pytest.raises(InputError, match="are for images"):
        Model(Agent(frame_stack=3), Spec([0], [1], [-1], [1], -1, 0))


def test_a_gpu_without_room_leaves_the_data_on_the_host(monkeypatch, caplog):
    monkeypatch.setattr(hardware, "gpus", lambda: ["a GPU"])
    parts = [numbered()]  # 24 frames of 4 bytes.
    for free, fits in (200, True), (190, False):
        monkeypatch.setattr(hardware, "free_gpu_memory", lambda free=free: free)
        assert placement.on_device(parts, "auto", goes_online=False) == fits
    assert "stay in host memory" in caplog.text
    assert placement.on_device(parts, "device", goes_online=False)
    monkeypatch.setattr(hardware, "free_gpu_memory", lambda: 90)
    with pytest.raises(InputError, match="exceed the"):
        placement.on_device(parts, "device", goes_online=False)


def test_a_history_of_vectors_is_sampled_as_an_environment_stacks_it():
    numbers, history = np.arange(24.0), History(vector=3)
    data = Dataset(
        observations=numbers, actions=numbers, rewards=numbers, timeouts=numbers % 6 == 5
    )
    batch = Sampler(Experience(data, Replay(), history=history), 50).batch(Noise(0, 0))
    now, then = batch["observations"], batch["next_observations"]
    for i, row in enumerate(batch["rewards"].numpy()[:, 0]):
        episode = [Observation(np.float32([x])) for x in np.arange(row // 6 * 6, row + 2)]
        np.testing.assert_array_equal(now.vector[i], history.stack(episode[:-1]).vector)
        np.testing.assert_array_equal(then.vector[i], history.stack(episode).vector)


def test_a_policy_gets_q_of_the_observations_that_it_passes_or_a_refusal():
    critic, policy = floq_tf.MonolithicCritic(**SMALL), floq_tf.FlowPolicy(**SMALL)
    model = Model(Agent(critic=critic, policy=policy), SPEC)
    now, then = map(batch_of, np.random.default_rng(0).integers(0, 255, (2, 4, 8, 8, 1), np.uint8))
    batch = now._replace(next_observations=then.observations)

    def q_of(pick):
        model.policy.loss = lambda rows, q, noise: (0.0, {"q": q(pick(rows), rows.actions)})
        with features.explaining_checks():
            return model.test_step(batch, Noise(0, 0))["policy/q"]

    for name in ("observations", "next_observations"):
        expected = model.critic.q(
            model.encoders.encode("critic", getattr(batch, name)), now.actions
        )
        np.testing.assert_array_equal(q_of(operator.attrgetter(name)), expected)
    for pick in (
        lambda rows: rows.observations["flow"][::-1],
        lambda rows: rows.observations["flow"][:3],
        lambda rows: rows.next_observations["flow"] + 0,
    ):
        with pytest.raises(InputError, match="only its batch's observations"):
            q_of(pick)
