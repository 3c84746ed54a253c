"""The compiled train step: draw a batch on the device, update, repeat."""

from collections.abc import Sequence

import tensorflow as tf

from floq_tf._src.agents import features, losses, metrics, train_step
from floq_tf._src.agents.model import Model
from floq_tf._src.base import hardware, seeds
from floq_tf._src.base.graphs import repeat, reset_names, traced
from floq_tf._src.base.noise import Noise
from floq_tf._src.base.observations import Observation
from floq_tf._src.data.prefetcher import Prefetcher
from floq_tf._src.data.replay import MixedReplay, Sample
from floq_tf._src.learning.parts import Batch, Metrics
from floq_tf._src.networks import kernels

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

    def __init__(self, model: Model, replay: MixedReplay, validation: MixedReplay | None = None):
        self._model, self.replay, self._validation = model, replay, validation
        self._on_gpu, self._has_images = bool(hardware.gpus()), bool(model.encoders.shapes.images)
        # A call costs the host as much as a small update, so it makes several. On a GPU, a loop
        # reports to the host on each turn unless its count is constant: `block`, or else 1. On a
        # CPU, convolutions are slow inside any loop.
        self._counts_freely = not (self._on_gpu or self._has_images)
        self.block = _GPU_BLOCK if self._on_gpu and replay.on_device else 1
        self.bfloat16, self.tf32 = model.settings.rounding()
        self._measuring_seed = seeds.derive(model.settings.seed, "metrics")
        self._loss_names: list[str] = []
        # The first update with a non-finite loss, and which. Kept on the device, to avoid a wait.
        self._fault = tf.Variable([0, 0], dtype=tf.int64, trainable=False)
        self.step = traced(self._updates, xla=True)
        # It runs too seldom to repay seconds of compiling.
        self._measure = traced(self._measure_batch)
        self._prefetcher: Prefetcher | None = None
        if not replay.on_device:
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
        sources = {"": self.replay, "validation/": self._validation}
        updates = self._model.updates.read_value()
        with features.explaining_checks():
            return {
                prefix + name: float(value)
                for prefix, source in sources.items()
                if source
                for name, value in self._measure(self._measured(source, updates), updates).items()
            }

    def fixed_batch(self) -> Batch:
        """The same transitions at every call: of the validation data, if there is some."""
        source = self._validation or self.replay.dataset_only
        return self._measured(source, tf.constant(0, tf.int64))

    def _call(self, count: int, fetched: Sequence[tf.Tensor]) -> None:
        if not self.is_compiled:
            reset_names()
        with hardware.tf32(self.tf32):
            if self._counts_freely:
                self.step(tf.constant(count), fetched)
                return
            done = 0
            while done < count:
                size = self.block if count - done >= self.block else 1
                self.step(size, [x[done : done + size] for x in fetched])
                done += size

    def _updates(self, count: int | tf.Tensor, fetched: Sequence[tf.Tensor]) -> None:
        repeat(lambda i: self._update([x[i] for x in fetched]), count)

    def _update(self, fetched: Sequence[tf.Tensor]) -> None:
        updates = self._model.updates.read_value()
        noise = Noise(self._model.settings.seed, updates)
        with kernels.tuned(bfloat16=self.bfloat16, xla_cpu=not self._on_gpu):
            logged = train_step.update(self._model, self._batch(noise, fetched), noise)
        self._loss_names = [name for name in logged if name.endswith("loss")]
        bad = ~tf.math.is_finite(tf.stack([logged[name] for name in self._loss_names]))
        fault = tf.stack([updates + 1, tf.argmax(tf.cast(bad, tf.int32))])
        is_first = tf.reduce_any(bad) & (self._fault[0] == 0)
        self._fault.assign(tf.where(is_first, fault, self._fault), read_value=False)

    def _measure_batch(self, batch: Batch, updates: tf.Tensor) -> Metrics:
        return metrics.measure(self._model, batch, Noise(self._measuring_seed, updates))

    def _measured(self, source: MixedReplay, updates: tf.Tensor) -> Batch:
        """Drawn op by op, which is quicker than compiling it."""
        noise = Noise(self._measuring_seed, updates)
        sample = self._model.sample(source, noise)
        fetched = () if source.on_device else source.fetch(sample.observation_ids.numpy())
        return self._assembled(sample, source.observe(sample.observation_ids, fetched), noise)

    def _observation_ids(self, updates: tf.Tensor) -> tf.Tensor:
        noise = Noise(self._model.settings.seed, updates)
        return self._model.sample(self.replay, noise).observation_ids

    def _batch(self, noise: Noise, fetched: Sequence[tf.Tensor]) -> Batch:
        sample = self._model.sample(self.replay, noise)
        # Fused with the draw, the update would round differently for each kind of storage.
        drawn = kernels.barrier((sample, self.replay.observe(sample.observation_ids, fetched)))
        return self._assembled(*drawn, noise)

    def _assembled(
        self, sample: Sample, observations: Sequence[Observation], noise: Noise
    ) -> Batch:
        batch = self._model.batch(sample, observations, noise)
        if len(self._model.settings.horizons()) == 1:
            return batch
        longer = self._model.batch(sample, observations, noise, horizon=1)
        n_step_floors = losses.target_of(self._model, longer, noise)
        return batch._replace(floors=tf.maximum(batch.floors, n_step_floors))
