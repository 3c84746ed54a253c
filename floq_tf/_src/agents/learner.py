"""The compiled train step: draw a batch on the device, update, repeat."""

import functools
from collections.abc import Sequence

import tensorflow as tf

from floq_tf._src.agents import features, metrics, train_step
from floq_tf._src.agents.model import Model
from floq_tf._src.base import hardware, seeds
from floq_tf._src.base.graphs import traced
from floq_tf._src.base.noise import Noise
from floq_tf._src.data.prefetcher import Prefetcher
from floq_tf._src.data.replay import MixedReplay
from floq_tf._src.learning.parts import Batch, Metrics
from floq_tf._src.networks import kernels

# Each call maps its scratch memory anew, which takes 0.1 s at the paper's size. Much longer calls
# would be slow to answer a signal.
SECONDS_PER_CALL = 3.0


class NonFiniteLoss(Exception):
    def __init__(self, name: str, updates_ago: int):
        super().__init__(name)
        self.name, self.updates_ago = name, updates_ago


class Learner:
    """Update n depends only on the seed, n and the data: not on how calls group the updates."""

    def __init__(self, model: Model, replay: MixedReplay, validation: MixedReplay | None = None):
        self._model, self.replay, self._validation = model, replay, validation
        self._on_gpu, self._has_images = bool(hardware.gpus()), bool(model.encoders.shapes.images)
        # On a CPU a call costs as much as a small update, but a loop's convolutions are slow. On a
        # GPU calls queue up, while a loop would report to the host each turn.
        self._loops = not (self._on_gpu or self._has_images)
        self.bfloat16, self.tf32 = model.settings.rounding()
        self._measuring_seed = seeds.derive(model.settings.seed, "metrics")
        self._loss_names: list[str] = []
        # The first update with a non-finite loss, and which. Kept on the device, to avoid a wait.
        self._fault = tf.Variable([0, 0], dtype=tf.int64, trainable=False)
        self.step = traced(self._updates if self._loops else self._update, xla=True)
        # It runs too seldom to repay seconds of compiling.
        self._measure = traced(self._measure_batch)
        self._draw = traced(self._draw_for_measuring, xla=True)
        self._observation_ids = traced(self._ids_of, xla=True)
        self._prefetcher: Prefetcher | None = None
        if not replay.on_device:
            ids = functools.partial(self._observation_ids, replay, seed=model.settings.seed)
            self._prefetcher = Prefetcher(replay, ids, ahead=replay.capacity == 1)

    @property
    def is_compiled(self) -> bool:
        return bool(self._loss_names)

    def train(self, updates: int) -> None:
        if self._has_images and not self.is_compiled:
            self.metrics()  # For its checks, which XLA would skip.
        while updates:
            count, block = updates, []
            if self._prefetcher:
                count = min(updates, self._prefetcher.updates)
                block = self._prefetcher.block(int(self._model.updates), count)
            with hardware.tf32(self.tf32):
                if self._loops:
                    fault = self.step(tf.constant(count), block)
                else:
                    for i in range(count):
                        fault = self.step([x[i] for x in block])
            updates -= count
            update, which = fault.numpy()
            if update:
                updates_ago = int(self._model.updates.numpy() + updates - update)
                raise NonFiniteLoss(self._loss_names[which], updates_ago)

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

    def _updates(self, count: tf.Tensor, block: Sequence[tf.Tensor]) -> tf.Tensor:
        def body(done: tf.Tensor) -> list[tf.Tensor]:
            self._update([x[done] for x in block])
            return [done + 1]

        tf.while_loop(lambda done: done < count, body, [0])
        return self._fault.read_value()

    def _update(self, fetched: Sequence[tf.Tensor]) -> tf.Tensor:
        updates = self._model.updates.read_value()
        noise = Noise(self._model.settings.seed, updates)
        with kernels.tuned(bfloat16=self.bfloat16, xla_cpu=not self._on_gpu):
            logged = train_step.update(self._model, self._batch(self.replay, noise, fetched), noise)
        self._loss_names = [name for name in logged if name.endswith("loss")]
        bad = ~tf.math.is_finite(tf.stack([logged[name] for name in self._loss_names]))
        fault = tf.stack([updates + 1, tf.argmax(tf.cast(bad, tf.int32))])
        is_first = tf.reduce_any(bad) & (self._fault[0] == 0)
        return self._fault.assign(tf.where(is_first, fault, self._fault))

    def _measure_batch(self, batch: Batch, updates: tf.Tensor) -> Metrics:
        return metrics.measure(self._model, batch, Noise(self._measuring_seed, updates))

    def _measured(self, source: MixedReplay, updates: tf.Tensor) -> Batch:
        if source.on_device:
            return self._draw(source, updates, [])
        ids = self._observation_ids(source, updates, self._measuring_seed).numpy()
        return self._draw(source, updates, source.fetch(ids))

    def _draw_for_measuring(self, source: MixedReplay, updates: tf.Tensor, fetched: list) -> Batch:
        return self._batch(source, Noise(self._measuring_seed, updates), fetched)

    def _ids_of(self, source: MixedReplay, updates: tf.Tensor, seed: int) -> tf.Tensor:
        return self._model.sample(source, Noise(seed, updates)).observation_ids

    def _batch(self, source: MixedReplay, noise: Noise, fetched: Sequence[tf.Tensor]) -> Batch:
        sample = self._model.sample(source, noise)
        # Fused with the draw, the update would round differently for each kind of storage.
        drawn = kernels.barrier((sample, source.observe(sample.observation_ids, fetched)))
        return self._model.batch(*drawn, noise)
