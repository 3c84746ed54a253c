"""The compiled train step: draw a batch on the device, update, repeat."""

import dataclasses
from collections.abc import Mapping, Sequence

import tensorflow as tf

from floq_tf._src.data.replay.experience import Experience
from floq_tf._src.data.replay.prefetcher import Prefetcher
from floq_tf._src.data.replay.sampler import Sampler
from floq_tf._src.models.agent import features
from floq_tf._src.models.model import Model
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.parts import Batch, Metrics
from floq_tf._src.utils import hardware, seeds
from floq_tf._src.utils.graphs import repeat, traced
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.programs import Program

# Each call maps its scratch memory anew, which takes 0.1 s at the paper's size. Much longer calls
# would be slow to answer a signal.
SECONDS_PER_CALL = 3.0
_GPU_BLOCK = 20  # It divides the usual intervals, so that those need no call of one update.


class NonFiniteLoss(Exception):
    def __init__(self, name: str, updates_ago: int):
        super().__init__(name)
        self.name, self.updates_ago = name, updates_ago


class Learner:
    """Update n depends only on the seed, n and the data: not on how calls group the updates."""

    def __init__(self, model: Model, replay: Experience, validation: Experience | None = None):
        self._model, self.replay, agent = model, replay, model.settings
        shape = agent.batch_size, agent.chunk_length, agent.horizons(), agent.focus
        self.sampler = Sampler(replay, *shape)
        self._validation = Sampler(validation, *shape) if validation else None
        self._on_gpu, self._has_images = bool(hardware.gpus()), bool(model.encoders.shapes.images)
        # A call costs the host as much as a small update, so it makes several. On a GPU, a loop
        # reports to the host on each turn unless its count is constant: `block`, or else 1. On a
        # CPU, convolutions are slow inside any loop.
        self._counts_freely = not (self._on_gpu or self._has_images)
        self.block = _GPU_BLOCK if self._on_gpu and replay.observations.on_device else 1
        self.bfloat16, self.tf32 = model.settings.rounding()
        self._measuring_seed = seeds.derive(model.settings.seed, "metrics")
        self._loss_names: list[str] = []
        self._has_run = False
        self.purpose: object = None  # The data and the replay that it was made for.
        # The first update with a non-finite loss, and which. Kept on the device, to avoid a wait.
        self._fault = tf.Variable([0, 0], dtype=tf.int64, trainable=False)
        self.step = Program(self._updates)
        # It runs too seldom to repay seconds of compiling.
        self._measure = traced(self._test_step)
        self._prefetcher: Prefetcher | None = None
        if not replay.observations.on_device:
            ids = traced(self._observation_ids, xla=True)
            self._prefetcher = Prefetcher(replay, ids, ahead=replay.capacity == 1)

    @property
    def is_compiled(self) -> bool:
        return bool(self._loss_names)

    def train(self, updates: int) -> None:
        if self._has_images and not self.is_compiled:
            self.metrics()  # For its checks, which XLA would skip.
        number = int(self._model.updates)
        end = number + updates
        while number < end:
            count, fetched = end - number, []
            if self._prefetcher:
                count = min(count, self._prefetcher.updates)
                fetched = self._prefetcher.block(number, count)
            self._call(count, fetched)
            number += count
        update, which = self._fault.numpy()
        if update:
            raise NonFiniteLoss(self._loss_names[which], end - update)

    def metrics(self) -> dict[str, float]:
        """Measured apart from the updates, which therefore compute nothing for the log."""
        sources = {"": self.sampler, "validation/": self._validation}
        updates = self._model.updates.read_value()
        with features.explaining_checks(), hardware.explaining_memory():
            return {
                prefix + name: float(value)
                for prefix, source in sources.items()
                if source
                for name, value in self._measure(self._measured(source, updates), updates).items()
            }

    def fixed_batch(self) -> Batch:
        """The same transitions at every call: of the validation data, if there is some."""
        source = self._validation or dataclasses.replace(self.sampler, focus=0, dataset_only=True)
        batch = self._measured(source, tf.constant(0, tf.int64))
        return self._model.preprocess(batch, Noise(self._measuring_seed, 0))

    def _call(self, count: int, fetched: Sequence[tf.Tensor]) -> None:
        untried = [] if self._has_run else [*self._model.state().values(), self._fault]
        with hardware.tf32(self.tf32), hardware.explaining_memory(untried):
            done = 0
            if self._counts_freely:
                self.step(tf.constant(done := count), fetched)
            while done < count:
                size = self.block if count - done >= self.block else 1
                self.step(size, [x[done : done + size] for x in fetched])
                done += size
        self._has_run = True

    def _updates(self, count: int | tf.Tensor, fetched: Sequence[tf.Tensor]) -> None:
        repeat(lambda i: self._update([x[i] for x in fetched]), count)

    def _update(self, fetched: Sequence[tf.Tensor]) -> None:
        updates = self._model.updates.read_value()
        with kernels.tuned(bfloat16=self.bfloat16, xla_cpu=not self._on_gpu):
            batch = self.sampler.batch(Noise(self._model.settings.seed, updates), fetched)
            # Fused with the draw, the update would round differently for each kind of storage.
            logged = self._model.train_step(kernels.barrier(batch))
        self._loss_names = [name for name in logged if name.endswith("loss")]
        bad = ~tf.math.is_finite(tf.stack([logged[name] for name in self._loss_names]))
        fault = tf.stack([updates + 1, tf.argmax(tf.cast(bad, tf.int32))])
        is_first = tf.reduce_any(bad) & (self._fault[0] == 0)
        self._fault.assign(tf.where(is_first, fault, self._fault), read_value=False)

    def _test_step(self, batch: Mapping, updates: tf.Tensor) -> Metrics:
        return self._model.test_step(batch, Noise(self._measuring_seed, updates))

    def _measured(self, source: Sampler, updates: tf.Tensor) -> Mapping:
        """Drawn op by op, which is quicker than compiling it."""
        noise, stored = Noise(self._measuring_seed, updates), source.experience.observations
        fetched = () if stored.on_device else stored.fetch(source.observation_ids(noise).numpy())
        return source.batch(noise, fetched)

    def _observation_ids(self, updates: tf.Tensor) -> tf.Tensor:
        return self.sampler.observation_ids(Noise(self._model.settings.seed, updates))
